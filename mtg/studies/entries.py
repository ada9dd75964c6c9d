"""A study's runs, gathered by label and K."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import pandas as pd

from mtg.errors import InputError, listed
from mtg.files import layout
from mtg.files.storage import read_json
from mtg.studies.stored import Role, StoredRun


@dataclass(eq=False)
class MethodRuns:
    """One entry of a study: the finished runs, by seed, of one label at one K.

    Attributes:
        groups: K. For an equal-cost baseline, the K whose cost it matches.
        naive: The study's naive MTL, which relative losses refer to.
    """

    label: str
    groups: int
    runs: dict[int, StoredRun] = field(repr=False)
    naive: "MethodRuns | None" = field(default=None, repr=False)

    def __str__(self) -> str:
        if self.role in (Role.ONE_MODEL, Role.SINGLE_TASK):
            return self.label
        return f"{self.label} at {'the cost of ' if self.role is Role.EQUAL_COST else ''}K = {self.groups}"

    @property
    def first(self) -> StoredRun:
        return next(iter(self.runs.values()))

    @property
    def role(self) -> Role:
        return self.first.role

    @property
    def is_baseline(self) -> bool:
        return self.groups == 1 or self.role not in (Role.GROUPING, Role.GIVEN)

    @property
    def is_learned(self) -> bool:
        return not self.is_baseline and self.role is Role.GROUPING

    @property
    def shares_a_search(self) -> bool:
        seeds = [seed for run in self.runs.values() if (seed := run.results["search_seed"]) is not None]
        return len(set(seeds)) < len(seeds)

    @property
    def flops(self) -> float:
        """The mean over seeds, or NaN if it was not counted."""
        return pd.Series([run.results["flops"] for run in self.runs.values()], dtype=float).mean()

    @cached_property
    def criterion(self) -> str:
        """What judges a run. The mean of absolute losses would neglect the tasks whose losses are small."""
        metric = self.first.main_metric
        relative = metric == "mean_loss" and self._relative_losses["val"].notna().any()
        return "relative_loss" if relative else metric

    def total(self, split: str, metric: str | None = None) -> pd.Series:
        """By seed, one of the totals, or the mean `relative_loss`. By default, the `criterion`."""
        metric = metric or self.criterion
        if metric == "relative_loss":
            return self._relative_losses[split]
        return pd.Series({seed: run.totals.at[metric, split] for seed, run in self.runs.items()}, dtype=float)

    def by_task(self, metric: str, split: str = "test") -> pd.DataFrame:
        """A metric, with a row a seed and a column a task."""
        rows = {seed: run.metrics[split].get(metric) for seed, run in self.runs.items()}
        return pd.DataFrame(rows, index=self.first.margins.index, dtype=float).T

    def change(self, reference: "MethodRuns", metric: str, split: str = "test") -> pd.DataFrame:
        """By seed and task, the relative change from the reference's mean. NaN where that mean is 0."""
        own = self.by_task(metric, split)
        mean = reference.by_task(metric, split).mean()[own.columns]
        return (own - mean) / mean.abs().where(mean != 0)

    @cached_property
    def _relative_losses(self) -> dict[str, pd.Series]:
        if self.naive is None:
            return dict.fromkeys(("val", "test"), pd.Series(index=list(self.runs), dtype=float))
        val, test = (self.change(self.naive, "loss", split) for split in ("val", "test"))
        # With hardly a label, a task's loss can be near 0, and its ratio would drown all others.
        judged = val.drop(columns=self.naive.first.unjudged)
        return {"val": 1 + (val if judged.empty else judged).mean(axis=1), "test": 1 + test.mean(axis=1)}


@dataclass(frozen=True)
class Unfinished:
    """A run that failed with `error`, or that is pending if there is none."""

    folder: str
    error: str | None


def find(entries: list[MethodRuns], role: Role, groups: int | None = None) -> MethodRuns | None:
    return next((entry for entry in entries if entry.role is role and groups in (None, entry.groups)), None)


def ranked(entries: list[MethodRuns]) -> list[MethodRuns]:
    """Best first, on validation data. Of equals, the one with fewer models leads."""
    means = pd.DataFrame(
        [(entry.total("val").mean(), entry.groups) for entry in entries], columns=["val", "K"], dtype=float
    )
    return [entries[position] for position in means.round(12).sort_values(["val", "K"]).index]


def read_study(folder: Path) -> tuple[list[MethodRuns], list[Unfinished]]:
    path = folder / layout.STUDY
    study = read_json(path)
    try:
        plan = [
            (str(run["label"]), int(run["groups"]), int(run["seed"]), str(run["folder"]))
            for run in study["runs"]
        ]
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is incomplete or damaged ({error!r}). Restore it from a copy.") from None

    finished: dict[tuple[str, int], dict[int, StoredRun]] = defaultdict(dict)
    unfinished = []
    for label, groups, seed, name in plan:
        if not (folder / name / layout.RESULTS).exists():
            unfinished.append(Unfinished(name, _last_line(folder / name / layout.FAILURE)))
            continue
        try:
            finished[label, groups][seed] = StoredRun.load(folder / name)
        except InputError as error:
            unfinished.append(Unfinished(name, str(error).replace(str(folder / name), name)))
    _check_same_data(folder, [run for runs in finished.values() for run in runs.values()])
    entries = [MethodRuns(*key, dict(sorted(runs.items()))) for key, runs in finished.items()]
    naive = find(entries, Role.ONE_MODEL)
    for entry in entries:
        entry.naive = naive
    return entries, unfinished


def _check_same_data(folder: Path, runs: list[StoredRun]) -> None:
    for run in runs[1:]:
        if set(run.tasks) != set(runs[0].tasks):
            raise InputError(
                f"{run.folder} has other tasks than the runs before it. Remove it, and run it again."
            )
    names: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for run in runs:
        for part, digest in run.data["fingerprint"].items():
            names[part][digest].append(run.folder.name)
    if changed := [part for part, by_digest in names.items() if len(by_digest) > 1]:
        first, *others = names[changed[0]].values()
        raise InputError(
            f"The study in {folder} mixes runs on different data: the {listed(changed)} of "
            f"{listed(name for same in others for name in same)} differ from those of {listed(first)}. "
            "Remove the runs on the outdated data and repeat the study's command, or choose another --out."
        )


def _last_line(path: Path) -> str | None:
    if not path.exists():
        return None
    return path.read_text(encoding="utf-8", errors="replace").strip().rpartition("\n")[2] or "no message"
