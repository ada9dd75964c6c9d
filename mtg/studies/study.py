"""A study's stored runs as tables of numbers. Validation data chooses, and test data reports."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from mtg.studies.entries import MethodRuns, Unfinished, find, ranked
from mtg.studies.gains import gain_over
from mtg.studies.statistics import holm, paired_p
from mtg.studies.stored import STANDARD_METRICS, Role
from mtg.studies.verdict import Verdict

_TOTALS = ["total_error", "mean_loss", "worst_loss"]
_COSTS = ["parameters", "seconds", "search_seconds"]
_RESULTS = [*_TOTALS, "gain", *(f"val_{total}" for total in _TOTALS), *_COSTS, "flops"]
_RESULTS += ["mean_error", "val_mean_error", "loss_gain", "val_loss_gain", "worst_loss_ratio", "delta_m"]


@dataclass(frozen=True, eq=False)
class Study:
    """The numbers of a `Comparison`, which adds the words."""

    folder: Path
    entries: list[MethodRuns]
    unfinished: list[Unfinished]

    @cached_property
    def runs(self) -> pd.DataFrame:
        """One row per finished run. Results are of test data unless they start with `val_`.

        `gain` and `loss_gain` are the mean over tasks of the % of naive MTL's error, or loss, that is gone.
        `worst_loss_ratio` is the highest ratio of a task's loss to its loss under `stl`, and `delta_m` is Δm%.
        """
        rows = []
        for entry in self.entries:
            results = self._results(entry)
            rows += [
                [entry.label, entry.groups, seed, *(results[name][seed] for name in _RESULTS)]
                for seed in entry.runs
            ]
        runs = pd.DataFrame(rows, columns=["method", "groups", "seed", *_RESULTS])
        return runs.astype(dict.fromkeys(_RESULTS, float) | {"parameters": "Int64"})

    @cached_property
    def summary(self) -> pd.DataFrame:
        """One row per label and K, in the order of `entries`: each result's mean, and its `_std` over seeds.

        `p_total_error`, `p_mean_loss` and `p_loss_gain` are two-sided tests of the test results, paired by seed,
        against the row `against` and `against_groups`. The `_holm` columns allow for all tests against that row.
        `held_out_gain` is the % gain over naive MTL that the verdict goes by, with its 95% interval from
        `held_out_gain_low` to `held_out_gain_high`.
        """
        grouped = self.runs.astype({"parameters": float}).groupby(["method", "groups"], sort=False)
        summary = grouped.size().to_frame("seeds")
        for name in _RESULTS:
            summary[name], summary[f"{name}_std"] = grouped[name].mean(), grouped[name].std()
        summary = summary.reset_index().drop(columns=["parameters_std", "flops_std"])
        references = [self._tested_against(entry) for entry in self.entries]
        summary["against"] = [other and other.label for other in references]
        summary["against_groups"] = pd.array([other and other.groups for other in references], dtype="Int64")
        tested = {"total_error": "total_error", "mean_loss": "mean_loss", "loss_gain": "relative_loss"}
        for name, metric in tested.items():
            summary[f"p_{name}"] = [
                paired_p(entry.total("test", metric) - other.total("test", metric)) if other else np.nan
                for entry, other in zip(self.entries, references, strict=True)
            ]
            summary[f"p_{name}_holm"] = summary.groupby("against_groups")[f"p_{name}"].transform(holm)
        gains = [entry.naive and gain_over(entry, entry.naive) for entry in self.entries]
        for suffix, name in {"": "estimate", "_low": "low", "_high": "high"}.items():
            summary[f"held_out_gain{suffix}"] = [getattr(gain, name, np.nan) for gain in gains]
        return summary

    @cached_property
    def tasks(self) -> pd.DataFrame:
        """One row per label, K and task: the test metrics' mean, and their `_std` over seeds."""
        described = [name for entry in self.entries for kind, _ in entry.first.kinds for name in kind.columns]
        further = [name for name in dict.fromkeys(described) if name not in STANDARD_METRICS]
        parts = []
        for entry in self.entries:
            metrics = {name: entry.by_task(name) for name in STANDARD_METRICS}
            metrics |= {"gain": self.task_gains(entry)} | {name: entry.by_task(name) for name in further}
            columns = {"method": entry.label, "groups": entry.groups, "task": entry.first.tasks}
            for name, by_seed in metrics.items():
                columns |= {name: by_seed.mean().to_numpy(), f"{name}_std": by_seed.std().to_numpy()}
            parts.append(pd.DataFrame(columns))
        return (
            pd.concat(parts, ignore_index=True)
            if parts
            else pd.DataFrame(columns=["method", "groups", "task"])
        )

    @cached_property
    def verdict(self) -> Verdict:
        """What to deploy, and how far the best grouping can be trusted, as data. Needs a finished run."""
        return Verdict(self.entries)

    @property
    def reference(self) -> str:
        """The label that the others are tested against: the default method, or else the first."""
        labels = [entry.label for entry in self.entries]
        return "stch-set" if "stch-set" in labels else labels[0]

    def task_gains(self, entry: MethodRuns) -> pd.DataFrame:
        """The % of naive MTL's mean test error that is gone, by seed and task.

        A task that has no error rate counts its loss. Without naive MTL in the study, all is NaN.

        Args:
            entry: One of `entries`.
        """
        if entry.naive is None:
            return entry.by_task("error_or_loss") * np.nan
        return 0 - 100 * entry.change(entry.naive, "error_or_loss")

    def _results(self, entry: MethodRuns) -> dict[str, pd.Series]:
        """Each of `_RESULTS`, by seed."""
        results = {"gain": self.task_gains(entry).mean(axis=1)}
        for split, prefix in (("test", ""), ("val", "val_")):
            results |= {prefix + name: entry.total(split, name) for name in (*_TOTALS, "mean_error")}
            results[f"{prefix}loss_gain"] = 100 * (1 - entry.total(split, "relative_loss"))
        for cost in (*_COSTS, "flops"):
            results[cost] = pd.Series({seed: run.results.get(cost) for seed, run in entry.runs.items()})
        if alone := find(self.entries, Role.SINGLE_TASK):
            results["worst_loss_ratio"] = 1 + entry.change(alone, "loss").max(axis=1)
            results["delta_m"] = _delta_m(entry, alone)
        return dict.fromkeys(_RESULTS, pd.Series(np.nan, index=list(entry.runs))) | results

    def _tested_against(self, entry: MethodRuns) -> MethodRuns | None:
        """The reference at the same K, or else at its best K."""
        if entry.label == self.reference:
            return None
        references = [other for other in self.entries if other.label == self.reference]
        return next((other for other in references if other.groups == entry.groups), ranked(references)[0])


def _delta_m(entry: MethodRuns, alone: MethodRuns) -> pd.Series:
    """By seed, the mean over all tasks' summary metrics of the % change from training alone. Lower is better."""
    changes = [
        entry.change(alone, name)[tasks] * (-100 if kind.columns[name].higher_is_better else 100)
        for kind, tasks in entry.first.kinds
        for name in kind.summary_metrics
    ]
    return pd.concat([pd.DataFrame(index=list(entry.runs)), *changes], axis=1).mean(axis=1)
