"""K naive MTL models, averaged."""

from typing import cast

import torch

from mtg.models import ModelSet
from mtg.models.ensemble import SideBySide
from mtg.models.frozen import FrozenStem
from mtg.models.networks import Networks, without_pretraining
from mtg.training.method import Cost, Search
from mtg.training.methods.equal_cost import TOLERANCE, EqualCost, nearest_width, warn_if_unequal
from mtg.training.methods.mtl import Mtl

_SEEDS_APART = 1_000_003  # so that the ensembles of a study's seeds share no member


class Ensemble(EqualCost):
    """Trains naive MTL from K seeds, each to its own best epoch, and averages their logits or values.

    Members share nothing that trains. So where the K models share a trunk or a stem, the members are made narrower
    to cost the same, or else fewer.

    Example:
        mtg.fit(method="ensemble")
    """

    awaits_search = True
    trains_after_search = False

    def networks(self, given: Networks, groups: int, cost: Cost, maps: bool) -> Networks:
        self._member, is_shared = given, bool(given.trunk or given.stem)
        if is_shared and groups * cost(given, 1) > (1 + TOLERANCE) * (target := cost(given, groups)):
            if given.has_width:
                self._member = nearest_width(
                    given, target / groups, lambda narrower: cost(narrower, 1), 0.0, 1.0
                )
            else:
                groups = max(round(target / cost(given, 1)), 1)
                warn_if_unequal(groups * cost(given, 1) / target)
        self._is_given = self._member == given
        backbone, stem, frozen = self._member.frozen_apart()
        if not frozen:  # trained weights replace them all, but for those that an adapter shares with its stem
            backbone, stem = without_pretraining([backbone, stem])
        arguments = {"backbones": [backbone] * groups, "stems": stem and [stem] * groups, "maps": maps}
        return Networks({"class_path": "mtg.models.ensemble.SideBySide", "init_args": arguments}, frozen)

    def search(self, search: Search, models: ModelSet) -> None:
        joined, heads = cast(SideBySide, models.backbones[0]), []
        size = sum(weight.numel() for weight in joined.backbones[0].parameters())
        name = "mtl" if self._is_given else f"member-of-{size}-weights"
        for number, (stem, backbone) in enumerate(zip(joined.stems, joined.backbones, strict=True)):
            member = search.train(name, Mtl(), 1, search.seed + number * _SEEDS_APART, self._member).models
            if not isinstance(member.stem, FrozenStem):
                stem.load_state_dict(member.stem.state_dict())
            backbone.load_state_dict(member.backbones[0].state_dict())
            heads.append(member.heads[0])
            models.linear_path = member.linear_path
        by_name = {name: [head.state_dict()[name] for head in heads] for name in heads[0].state_dict()}
        models.heads[0].load_state_dict(
            {
                name: torch.cat(parts, dim=-1) / len(parts)
                if name.endswith("weight")
                else torch.stack(parts).mean(0)
                for name, parts in by_name.items()
            }
        )
        self.awaits_search = False
