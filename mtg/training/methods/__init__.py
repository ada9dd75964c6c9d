"""The methods, one per file. `--method stch-set` names the class `StchSet`."""

from mtg.training.method import Method
from mtg.training.methods.dmtg import Dmtg
from mtg.training.methods.embedding import Embedding
from mtg.training.methods.ensemble import Ensemble
from mtg.training.methods.famo import Famo
from mtg.training.methods.fixed import Fixed
from mtg.training.methods.forest import Forest
from mtg.training.methods.hoa import Hoa
from mtg.training.methods.mmoe import Mmoe
from mtg.training.methods.mtl import Mtl
from mtg.training.methods.pcgrad import Pcgrad
from mtg.training.methods.random import Random
from mtg.training.methods.som import Som
from mtg.training.methods.stch_set import StchSet
from mtg.training.methods.stch_set_paper import StchSetPaper
from mtg.training.methods.stl import Stl
from mtg.training.methods.tag import Tag
from mtg.training.methods.tch_set import TchSet
from mtg.training.methods.uncertainty import Uncertainty
from mtg.training.methods.wide import Wide

__all__ = [
    "Dmtg",
    "Embedding",
    "Ensemble",
    "Famo",
    "Fixed",
    "Forest",
    "Hoa",
    "Method",
    "Mmoe",
    "Mtl",
    "Pcgrad",
    "Random",
    "Som",
    "StchSet",
    "StchSetPaper",
    "Stl",
    "Tag",
    "TchSet",
    "Uncertainty",
    "Wide",
]
