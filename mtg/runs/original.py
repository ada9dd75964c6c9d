"""What a refit keeps of the run that it comes from: its data source, recipe, length, groups and blend."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mtg.classes import build, path_of
from mtg.config import Config
from mtg.config.checking import check_stored_networks
from mtg.data import TaskDataModule
from mtg.data.request import Request
from mtg.errors import InputError, listed
from mtg.files import paths
from mtg.files.storage import read_json
from mtg.grouping import Grouping
from mtg.inference.new_tasks import unscored
from mtg.inference.stored_model import StoredModel
from mtg.layouts.served import Serving
from mtg.runs.process_group import ProcessGroup
from mtg.runs.results import describe_data
from mtg.runs.training import Training
from mtg.tasks import Task
from mtg.tasks.thresholds import is_binary
from mtg.training.callbacks.history import KeptLength
from mtg.training.methods import Random, StchSet
from mtg.training.metrics import describe_kinds, totals_of

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Original:
    """Reads off a finished run all that its refit keeps."""

    folder: Path
    stored: StoredModel
    results: dict[str, Any]

    @classmethod
    def open(cls, folder: Path) -> "Original":
        """Open the run, and refuse one that cannot be refitted."""
        stored = StoredModel.open(folder / paths.MODEL)
        if not stored.layout.has_outputs:
            raise InputError(
                "mtg cannot join the loaders of your own module. Put all rows into its training loader, and train "
                "the run's groups: mtg.evaluate(model=..., data=..., groupings=[run.folder], seeds=[0])"
            )
        if not (folder / paths.CONFIG).exists():
            raise InputError(
                f"A refit needs the whole run, and {folder} lacks config.yaml. Give the run's own folder."
            )
        check_stored_networks(folder / paths.CONFIG)
        return cls(folder, stored, read_json(folder / paths.RESULTS))

    @property
    def tuned(self) -> dict[str, Any]:
        """They are the settings that validation data chose."""
        return (self.results.get("tuned") or {}).get("settings") or {}

    @property
    def blend(self) -> str | None:
        """It names the blend that answers, if one does."""
        return (self.stored.description["blend"] or {}).get("name")

    def data_for_refit(self, inputs: Any, labels: Any, known: TaskDataModule | None) -> TaskDataModule:
        """Give the source of the rows, all of which train."""
        if isinstance(inputs, TaskDataModule):
            return inputs._for_refit(labels=labels)
        if known is None and self.stored.config.get("data"):
            known = Config.resolve([self.folder / paths.CONFIG], {}).data()
        elif known is None and self.stored.source:
            known = build(self.stored.source, TaskDataModule)
        if known is None:
            raise InputError(
                "This run was given its data as an object, which its folder does not describe. From Python, pass such "
                "an object again, as in run.refit(mtg.data.Table(frame, targets=...))."
            )
        data = known._for_refit(inputs, labels)
        name = next(iter(getattr(data, "path_arguments", ())), None)
        if name == "path" and getattr(data, name) is None:
            raise InputError(
                "This run was trained on a DataFrame, which its folder does not hold. Give the rows again, as in "
                "run.refit(frame), or as a file: mtg refit RUN FILE --out NEW_RUN"
            )
        return data

    def config(self, data: TaskDataModule) -> Config:
        """Give the run's own config, with this source."""
        config = Config.resolve([self.folder / paths.CONFIG], {"data": data})
        arguments = data._arguments()
        names = getattr(data, "path_arguments", ())
        if arguments is None or any(isinstance(getattr(data, name), pd.DataFrame) for name in names):
            return config
        return config.with_settings(data={"class_path": path_of(type(data)), "init_args": arguments})

    def places_of_tasks(self, data: TaskDataModule) -> np.ndarray:
        """Give the place of each of the data's tasks among the run's, and refuse data with other tasks."""
        old = {task.name: task for task in self.stored.layout.tasks}
        new = {task.name: task for task in data.tasks}
        faults = {
            "has tasks that the run lacks": [name for name in new if name not in old],
            "lacks tasks of the run, or has too few labels of them": [
                name for name in old if name not in new
            ],
            "has another kind of label for": [
                name for name in new if name in old and not _are_alike(old[name], new[name])
            ],
        }
        found = [f"The input {fault}: {listed(names)}." for fault, names in faults.items() if names]
        if found:
            raise InputError(
                f"{' '.join(found)} A refit keeps the run's groups, so give it the rows of just those tasks. For "
                "other tasks, use `mtg fit`, or `mtg add-tasks` first."
            )
        self._warn_of_new_columns(data)
        return pd.Index(list(old)).get_indexer(list(new))

    def _warn_of_new_columns(self, data: TaskDataModule) -> None:
        old = self.stored.reader(Request([])).preprocessor
        new = data.examples.preprocessor
        before, now = (dict.fromkeys((one and one._column_of_each_input()) or ()) for one in (old, new))
        for change, names in (("also reads", now.keys() - before), ("does not read", before.keys() - now)):
            if names:
                log.warning("Unlike the run, the refit %s the columns %s.", change, listed(sorted(names)))

    def serving(self, order: np.ndarray) -> Serving:
        """Say who answers each task, in the order of the new data."""
        serving = self.stored.serving
        return Serving(serving.weights[order], [serving.groups[place] for place in order])

    def length(self) -> KeptLength | None:
        """Give the length that the run kept. An ensemble of an earlier release does not say it."""
        if "kept_length" in self.results:
            return KeptLength(**self.results["kept_length"])
        return (
            KeptLength.of(self.results["history"], self.results["best_epoch"])
            if self.results["history"]
            else None
        )

    def shares(self) -> np.ndarray | None:
        """Give the m×K soft assignment from the run's kept epoch on, unless tasks were added to it later."""
        later = (one for one in self.results["history"] if one["epoch"] >= self.results["best_epoch"])
        stated = self.results.get("soft_assignment") or next(
            filter(None, (one["assignment"] for one in later)), None
        )
        shares = np.array(stated, dtype=float)
        return None if np.isnan(shares).any() else shares

    def training(self, config: Config, data: TaskDataModule, processes: ProcessGroup) -> Training:
        """Give the training that repeats the run's recipe, length and method."""
        is_tuned = self.tuned and config.method()._is_a_network
        config = config.with_settings(tune=[self.tuned] if is_tuned else None).alternatives[-1]
        length = self.length()
        trainer = config["trainer"] | {"val_check_interval": None, "min_epochs": None, "min_steps": None}
        if length and isinstance(trainer["max_epochs"], str):
            trainer["max_epochs"] = length.epochs
        groups = self.results.get("cost_of") or self.results["groups"]
        config = config.with_settings(trainer=trainer, groups=groups, together=None, apart=None)
        stop_at = length.progress if length else 1.0
        training = Training.of(self._with_method(config, stop_at), data, processes)
        return replace(training, is_trial=True, stop_at=stop_at)

    def _with_method(self, config: Config, stop_at: float) -> Config:
        """A method that cannot be held to the run's groups makes way for one that can."""
        method = config.method()
        if method.role == "grouping" and not isinstance(method, StchSet | Random):
            if self.blend is None:
                grouping = Grouping.load(self.folder).to_json()
                return config.updated(
                    method="fixed", method_args={key: grouping[key] for key in ("groups", "also_trains")}
                )
            config = config.updated(method="stch-set", method_args={})
        if "probe_at" not in config["method_args"]:
            return config
        # Pooled tasks would drift to other models before then. And a run may have stopped before its usual probe.
        probe_at = (
            0.0 if self.stored.layout.shares_heads else min(config["method_args"]["probe_at"], stop_at / 2)
        )
        return config.with_settings(method_args=config["method_args"] | {"probe_at": probe_at, "looks": 1})

    def results_of_refit(self, training: Training, order: np.ndarray) -> dict[str, Any]:
        """Give the content of the refit's results.json, which has no score."""
        old = self.results
        data = training.data
        groups = self.serving(order).groups
        length = self.length()
        shares = self.shares()
        kept = {
            key: old[key]
            for key in ("method", "role", "groups", "cost_of", "seed", "unused_models")
            if key in old
        }
        return kept | {
            "refit_of": str(self.folder.resolve()),
            "tuned": {"settings": self.tuned},
            **({"kept_length": length._asdict()} if length else {}),
            "soft_assignment": None if shares is None else shares[order].tolist(),
            "best_epoch": None,
            "data": describe_data(training.config, data, training.layout, training.processes.size),
            "samples": {"train": data._sample_counts()["train"]},
            "val": totals_of({}),
            "test": totals_of({}),
            "blend": self.blend and {"chosen": self.blend},
            "forest": {"share": (old.get("forest") or {}).get("share", 0.0)},
            "metrics": describe_kinds(data.tasks),
            "tasks": {
                task.name: unscored(task, group) for task, group in zip(data.tasks, groups, strict=True)
            },
            "loss_matrix": {"val": [[None] * old["groups"]] * len(groups)},
            "history": [],
        }


def _are_alike(old: Task, new: Task) -> bool:
    """A multi-class task may gain classes. A binary one must keep what its probability means."""
    return old.kind == new.kind and (not is_binary(old) or old.classes == new.classes)
