"""Which runs a study consists of."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mtg.classes import parameters_of
from mtg.config import Config
from mtg.config.schema import method_class
from mtg.errors import unknown
from mtg.grouping.sources import GroupingSources, labelled_groupings
from mtg.models.networks import Networks
from mtg.runs.rivals import FURTHER_RIVALS

_ONE_MODEL_AT_K_1 = ("stch-set", "random", "wide", "ensemble")


@dataclass(frozen=True)
class MethodPlan:
    """What the tables compare: a label, and the config of its runs but for the seed."""

    label: str
    config: Config
    is_further_rival: bool = False

    def as_one_model(self) -> "MethodPlan":
        """Give naive MTL in place of a method that at K = 1 is no more than that."""
        if self.config["groups"] > 1 or self.config["method"] not in _ONE_MODEL_AT_K_1:
            return self
        return MethodPlan("mtl", self.config.updated(method="mtl", method_args={}))


def default_entries(
    config: Config, groups: Sequence[int], method_args: Mapping[str, Any]
) -> list[MethodPlan]:
    """Plan the default method and the rivals that a user has. A further rival is kept only if it suits the data."""
    networks = Networks.of(config.settings)
    equal_cost = ["wide", "ensemble"] if networks.can_widen else ["ensemble"]
    further: Sequence[str] = FURTHER_RIVALS
    if networks.is_own_module:  # the others need outputs
        equal_cost = ["wide"] if config.model().widths() else []
        further = ()
    entries = method_entries(
        config, ["stch-set", "mtl", "random", *equal_cost, *further], groups, method_args
    )
    return [
        replace(entry, is_further_rival=entry.label in FURTHER_RIVALS)
        for entry in entries
        if entry.label not in equal_cost or entry.config["groups"] > 1
    ]


def method_entries(
    config: Config, methods: Sequence[str], groups: Sequence[int], method_args: Mapping[str, Any]
) -> list[MethodPlan]:
    """Each method at each K. An argument goes to the methods that take it."""
    takes = {method: parameters_of(method_class(method)) for method in methods}
    known = {name for parameters in takes.values() for name in parameters}
    for name in method_args.keys() - known:
        raise unknown("method_args setting", name, known)
    entries = []
    for method in methods:
        arguments = {name: value for name, value in method_args.items() if name in takes[method]}
        for count in groups:
            planned = config.updated(method=method, method_args=arguments, groups=count)
            entries.append(MethodPlan(method.rpartition(".")[2], planned))
    return entries


def grouping_entries(config: Config, groupings: GroupingSources, groups: Sequence[int]) -> list[MethodPlan]:
    """Plan the given groupings. A published one is taken at each K, and the others have their own."""
    entries = []
    for label, versions in labelled_groupings(groupings, groups).items():
        for grouping in versions:
            arguments = {"groups": grouping.groups, "also_trains": grouping.also_trains}
            planned = config.updated(method="fixed", method_args=arguments, groups=len(grouping.groups))
            entries.append(MethodPlan(label, planned))
    return entries
