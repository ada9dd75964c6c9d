"""K naive MTL models, averaged."""

from typing import cast

import torch

from mtg.models import ModelSet
from mtg.models.description import _without_pretraining
from mtg.models.ensemble import SideBySide
from mtg.training.method import Search
from mtg.training.methods.equal_cost import Cost, EqualCost, Networks
from mtg.training.methods.mtl import Mtl

_SEEDS_APART = 1_000_003  # so that the ensembles of a study's seeds share no member


class Ensemble(EqualCost):
    """Trains naive MTL from K seeds, each to its own best epoch, and averages their logits or values."""

    awaits_search = True
    trains_after_search = False

    def networks(self, given: Networks, groups: int, cost: Cost, maps: bool) -> Networks:
        backbone, stem = map(_without_pretraining, given)  # the members' trained weights replace them
        arguments = {"backbones": [backbone] * groups, "stems": stem and [stem] * groups, "maps": maps}
        return Networks({"class_path": "mtg.models.ensemble.SideBySide", "init_args": arguments}, None)

    def search(self, search: Search, models: ModelSet) -> None:
        joined, heads = cast(SideBySide, models.backbones[0]), []
        for number, (stem, backbone) in enumerate(zip(joined.stems, joined.backbones, strict=True)):
            member = search.train("mtl", Mtl(), 1, search.seed + number * _SEEDS_APART).models
            stem.load_state_dict(member.stem.state_dict())
            backbone.load_state_dict(member.backbones[0].state_dict())
            heads.append(member.heads[0])
        weight = torch.cat([head.weight for head in heads], dim=1) / len(heads)
        models.heads[0].load_state_dict(
            {"weight": weight, "bias": torch.stack([head.bias for head in heads]).mean(0)}
        )
        self.awaits_search = False
