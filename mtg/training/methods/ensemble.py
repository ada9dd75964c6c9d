"""K naive MTL models, averaged."""

from typing import Any

import torch
from torch import Tensor, nn

from mtg.models import ModelSet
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
    _needs = "the models' outputs, to average them"

    def networks(self, given: Networks, groups: int, cost: Cost, maps: bool) -> Networks:
        self._member, count = _members(given, groups, cost)
        self._is_given = self._member == given
        backbone, stem, frozen = self._member.frozen_apart()
        self._copies_stems = stem is not None
        if not frozen:  # trained weights replace them all, but for those that an adapter shares with its stem
            backbone, stem = without_pretraining([backbone, stem])
        arguments = {"backbones": [backbone] * count, "stems": stem and [stem] * count, "maps": maps}
        return Networks({"class_path": "mtg.models.ensemble.SideBySide", "init_args": arguments}, frozen)

    def search(self, search: Search, models: ModelSet) -> None:
        side_by_side: Any = models.backbones[0]
        size = sum(weight.numel() for weight in side_by_side.backbones[0].parameters())
        name = "mtl" if self._is_given else f"member-of-{size}-weights"
        heads = []
        for number, backbone in enumerate(side_by_side.backbones):
            member = search.train(name, Mtl(), 1, search.seed + number * _SEEDS_APART, self._member).models
            if self._copies_stems:
                side_by_side.stems[number].load_state_dict(member.stem.state_dict())
            backbone.load_state_dict(member.backbones[0].state_dict())
            heads.append(member.heads[0])
            models.linear_path = member.linear_path
        models.heads[0].load_state_dict(_averaging_head(heads))
        self.awaits_search = False


def _members(given: Networks, groups: int, cost: Cost) -> tuple[Networks, int]:
    """Choose a member's networks and the number of members, so that they cost what K models do."""
    if not (given.trunk or given.stem):
        return given, groups
    member_cost = cost(given, 1)
    target = cost(given, groups)
    if groups * member_cost <= (1 + TOLERANCE) * target:
        return given, groups
    if given.has_width:
        return nearest_width(given, target / groups, lambda narrower: cost(narrower, 1), 0.0, 1.0), groups
    count = max(round(target / member_cost), 1)
    warn_if_unequal(count * member_cost / target)
    return given, count


def _averaging_head(heads: list[nn.Module]) -> dict[str, Tensor]:
    """Give the state of a head that reads the members' features side by side, and averages their outputs."""
    state = {}
    for name in heads[0].state_dict():
        parts = [head.state_dict()[name] for head in heads]
        if name.endswith("weight"):
            state[name] = torch.cat(parts, dim=-1) / len(parts)
        else:
            state[name] = torch.stack(parts).mean(0)
    return state
