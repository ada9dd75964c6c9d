"""A study's runs, gathered by label and K."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from mtg.errors import InputError, listed
from mtg.files import paths
from mtg.files.storage import read_json
from mtg.studies.stored import Role, StoredRun


@dataclass(eq=False)
class MethodRuns:
    """One entry of a study: the finished runs, by seed, of one label at one K.

    Attributes:
        groups: K. For an equal-cost baseline, the K whose cost it matches.
        naive: The study's naive MTL, which relative losses refer to.
        blocks: The blocks of validation rows that the study's held-out losses cover. None if a run lacks those.
    """

    label: str
    groups: int
    runs: dict[int, StoredRun] = field(repr=False)
    naive: "MethodRuns | None" = field(default=None, repr=False)
    blocks: list[int] | None = field(default=None, repr=False)

    def __str__(self) -> str:
        if self.role in (Role.ONE_MODEL, Role.VARIANT, Role.SINGLE_TASK, Role.YARDSTICK):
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
    def is_one_predictor(self) -> bool:
        """It says whether it is one network for all tasks, and so a rival by which to judge grouping."""
        return (self.groups == 1 and self.role is not Role.YARDSTICK) or self.role is Role.EQUAL_COST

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

    @property
    def parameters(self) -> float:
        return pd.Series([run.results.get("parameters") for run in self.runs.values()], dtype=float).mean()

    @property
    def best_run(self) -> StoredRun:
        """On validation data."""
        return self.runs[self.total("val").sort_values(kind="stable").index[0]]

    @property
    def is_judged_relatively(self) -> bool:
        """Whether each task's loss counts as a fraction of naive MTL's, as in training. Otherwise, as it is."""
        return self.criterion == "relative_loss" and self.first.data["relative_losses"]

    @cached_property
    def held_out(self) -> pd.DataFrame:
        """What judges it: the tasks' mean held-out loss, with one row per seed.

        Column 0 is of all validation rows, and each further one leaves a block out. A study without held-out
        losses has only column 0, of the losses that the runs chose by.
        """
        losses = np.stack([self._task_losses(run) for run in self.runs.values()])
        if self.naive and self.is_judged_relatively:
            # A task counts 1 at naive MTL's loss, even if that is negative.
            units = self.naive._units
            losses = losses / np.abs(units) + (1 - np.sign(units))
        return pd.DataFrame(np.ma.masked_invalid(losses).mean(axis=2).filled(np.nan), index=list(self.runs))

    @property
    def test_loss(self) -> pd.Series:
        """By seed, the same mean on test data."""
        return self.total("test", "relative_loss" if self.is_judged_relatively else "mean_loss")

    @cached_property
    def criterion(self) -> str:
        """What the tables report and test. A mean of absolute losses would neglect the small ones."""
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
        """A metric, with one row per seed and one column per task."""
        rows = {seed: run.metrics[split].get(metric) for seed, run in self.runs.items()}
        return pd.DataFrame(rows, index=self.first.margins.index, dtype=float).T

    def change(self, reference: "MethodRuns", metric: str, split: str = "test") -> pd.DataFrame:
        """By seed and task, the relative change from the reference's mean. NaN where that mean is 0."""
        values = self.by_task(metric, split)
        mean = reference.by_task(metric, split).mean()[values.columns]
        return (values - mean) / mean.abs().where(mean != 0)

    def _task_losses(self, run: StoredRun) -> np.ndarray:
        """With a row for each column of `held_out`, and the tasks sorted by name."""
        if self.blocks is None or run.held_out is None:
            return run.metrics["val"]["loss"].sort_index().to_numpy()[None]
        losses, labels = (part.sort_index(axis=1).to_numpy()[self.blocks] for part in run.held_out)
        with np.errstate(all="ignore"):
            whole = losses.sum(axis=0) / labels.sum(axis=0)
            others = labels.sum(axis=0) - labels
            return np.vstack([whole, np.where(others > 0, (losses.sum(axis=0) - losses) / others, whole)])

    @cached_property
    def _units(self) -> np.ndarray:
        """Its mean `_task_losses` over seeds, and NaN for the tasks that a relative loss leaves out."""
        units = np.mean([self._task_losses(run) for run in self.runs.values()], axis=0)
        judged = self.first.margins["judged"].sort_index().to_numpy()
        return np.where((units != 0) & (judged | ~judged.any()), units, np.nan)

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
    """Best first, by the held-out loss. Of equals, the one with fewer models leads."""
    means = pd.DataFrame(
        [(entry.held_out[0].mean(), entry.groups) for entry in entries], columns=["val", "K"], dtype=float
    )
    return [entries[position] for position in means.round(12).sort_values(["val", "K"]).index]


def read_study(folder: Path) -> tuple[list[MethodRuns], list[Unfinished]]:
    path = folder / paths.STUDY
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
        if not (folder / name / paths.RESULTS).exists():
            unfinished.append(Unfinished(name, _last_line(folder / name / paths.FAILURE)))
            continue
        try:
            finished[label, groups][seed] = StoredRun.load(folder / name)
        except InputError as error:
            unfinished.append(Unfinished(name, str(error).replace(str(folder / name), name)))
    all_runs = [run for runs in finished.values() for run in runs.values()]
    _check_same_data(folder, all_runs)
    entries = [MethodRuns(*key, dict(sorted(runs.items()))) for key, runs in finished.items()]
    naive, blocks = find(entries, Role.ONE_MODEL), _blocks(all_runs)
    for entry in entries:
        entry.naive, entry.blocks = naive, blocks
    return entries, unfinished


def _blocks(runs: list[StoredRun]) -> list[int] | None:
    """Held-out losses are higher than those that a run chose by, so a study never mixes the two."""
    labels = [run.held_out[1].to_numpy() for run in runs if run.held_out]
    if not runs or len(labels) < len(runs):
        return None
    return np.flatnonzero(sum(counts.sum(axis=1) for counts in labels)).tolist()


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
