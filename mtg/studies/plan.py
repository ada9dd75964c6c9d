"""Which runs a study consists of."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from pandas.api.types import is_list_like

from mtg.classes import parameters_of
from mtg.config import Config
from mtg.config.schema import method_class
from mtg.errors import InputError, unknown
from mtg.grouping import Grouping
from mtg.grouping.published import NAMES, published_grouping
from mtg.models.networks import Networks
from mtg.runs.rivals import FURTHER_RIVALS

GroupingSource: TypeAlias = Grouping | Sequence[Sequence[str]] | str | Path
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


def grouping_entries(
    config: Config,
    groupings: GroupingSource | Sequence[GroupingSource] | Mapping[str, GroupingSource],
    groups: Sequence[int],
) -> list[MethodPlan]:
    """Given groupings. A published one is taken at each K, and the others have their own."""
    entries: list[MethodPlan] = []
    for number, (name, source) in enumerate(_named(groupings), 1):
        label, versions = _load(source, number, groups)
        label = name or label
        if any(entry.label == label for entry in entries):
            label = f"{label}-{number}"
        for grouping in versions:
            arguments = {"groups": grouping.groups, "also_trains": grouping.also_trains}
            entries.append(
                MethodPlan(
                    label, config.updated(method="fixed", method_args=arguments, groups=len(grouping.groups))
                )
            )
    return entries


def _named(groupings: Any) -> list[tuple[str | None, GroupingSource]]:
    """Each grouping, with the label that it was given."""
    if isinstance(groupings, Mapping):
        return list(groupings.items())
    sources = list(groupings) if is_list_like(groupings) else [groupings]
    is_one = any(is_list_like(source) and not all(map(is_list_like, source)) for source in sources)
    return [(None, source) for source in ([sources] if is_one else sources)]


def _load(source: GroupingSource, number: int, groups: Sequence[int]) -> tuple[str, list[Grouping]]:
    if isinstance(source, Grouping):
        return f"grouping-{number}", [source]
    if not isinstance(source, str | PathLike):
        if not (is_list_like(source) and all(map(is_list_like, source))):
            raise InputError(
                f"A grouping has a list of tasks for each model, as in [['a', 'b'], ['c']], found {source!r:.60}."
            )
        return f"grouping-{number}", [Grouping([list(map(str, group)) for group in source])]
    if str(source).lower() in NAMES and not Path(source).exists():
        return f"published-{str(source).lower()}", [
            published_grouping(str(source), count) for count in groups
        ]
    path = Path(source).expanduser()
    if not path.exists():
        raise InputError(f"The grouping {source} is no file, no run folder, and none of {', '.join(NAMES)}.")
    label = path.resolve().name if path.is_dir() else path.stem
    # These labels are left to the methods that a study commonly runs beside it.
    return f"given-{label}" if label in ("mtl", "stl", "random", "stch-set") else label, [Grouping.load(path)]
