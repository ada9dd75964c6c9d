"""What a run tells the user's loggers besides its training curves: its settings, each task's results, and its page."""

import json
import logging
import re
import sys
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import CSVLogger, Logger, MLFlowLogger, TensorBoardLogger, WandbLogger

from mtg.classes import import_class, parameters_of
from mtg.config import Config
from mtg.config.tuning import dotted
from mtg.errors import InputError, import_extra
from mtg.files import paths
from mtg.files.storage import read_json, write_json

log = logging.getLogger(__name__)

_MOST_TASKS, _LONGEST_NAME = 100, 100
_ARTIFACTS = (paths.PAGE, paths.RESULTS, paths.GROUPING)
_FORBIDDEN = re.compile(r"[/\\\x00-\x1f]")
_FORBIDDEN_BY_MLFLOW = re.compile(r"[^A-Za-z0-9_. -]|^\.+$")
# The argument that names a run, and the one that goes on with an earlier one.
_ARGUMENTS: dict[type, tuple[str, str | None]] = {
    MLFlowLogger: ("run_name", "run_id"),
    WandbLogger: ("name", "id"),
    TensorBoardLogger: ("version", None),
    CSVLogger: ("version", None),
    Logger: ("name", None),
}


def loggers_of(logger: object, folder: Path) -> list[Logger]:
    """From the setting `trainer.logger`. Those that it names by a word write to the folder's logs/."""
    if logger == "tensorboard":
        import_extra("tensorboard", "tensorboard")
        return [TensorBoardLogger(folder / paths.LOGS, name="", default_hp_metric=False)]
    if logger in ("csv", True):
        return [CSVLogger(folder / paths.LOGS, name="")]
    return logger if isinstance(logger, list) else [logger] if isinstance(logger, Logger) else []


class Tracker:
    """The loggers of one run. A run that resumes goes on in the same MLflow or W&B run."""

    def __init__(self, config: Config, folder: Path, in_study: bool) -> None:
        self._folder, self._notes = folder, folder / paths.LOGS / "trackers.json"
        self._ids = read_json(self._notes)["ids"] if self._notes.exists() else {}
        given = config["trainer"]["logger"]
        specs = [given] if isinstance(given, dict) else given if isinstance(given, list) else []
        self._keys = [f"{zlib.crc32(json.dumps(spec, sort_keys=True).encode()):08x}" for spec in specs]
        if specs:
            named = [self._named(spec, key, in_study) for spec, key in zip(specs, self._keys, strict=True)]
            config = Config(config.settings | {"trainer": config["trainer"] | {"logger": named}})
        self.loggers = loggers_of(config.trainer().logger, folder)
        self._settings: dict[str, Any] = {}
        self._users_run = _wandb_run()

    def begin(self, config: Config) -> None:
        """With the settings that tuning has chosen. Those of the loggers are left out, since they may hold keys."""
        self._settings = {
            name: value if isinstance(value, str | int | float) else json.dumps(value)
            for name, value in dotted(config.settings)
            if not name.startswith("trainer.logger")
        }
        for logger, key in zip(self.loggers, self._keys or [""] * len(self.loggers), strict=True):
            if key in self._ids or isinstance(logger, TensorBoardLogger):  # which wants them with the results
                continue
            with _reaching(logger):
                logger.log_hyperparams(
                    {_cleaned(name, logger): value for name, value in self._settings.items()}
                )
                if isinstance(logger, MLFlowLogger | WandbLogger):
                    self._ids[key] = logger.version
                    write_json(self._notes, {"ids": self._ids})

    def report(self, step: int) -> None:
        """Once the run's folder is complete, so that a tracker's fault cannot cost the run."""
        results = read_json(self._folder / paths.RESULTS) if self.loggers else {}
        files = [self._folder / name for name in _ARTIFACTS if (self._folder / name).exists()]
        for logger in self.loggers:
            try:
                with _reaching(logger):
                    if isinstance(logger, TensorBoardLogger):
                        logger.log_hyperparams(self._settings, _totals(results), step)
                    else:
                        logger.log_metrics(_totals(results), step)
                    logger.log_metrics(task_metrics(results["tasks"], logger), step)
                    _upload(logger, files)
                    logger.finalize("success")
            except InputError as error:
                log.warning("%s The results are in %s.", error, self._folder)

    def close(self, has_failed: bool) -> None:
        """W&B would put the process's next run into this one. A run that the user began is theirs to end."""
        if (run := _wandb_run()) is not self._users_run and run is not None:
            run.finish(int(has_failed))

    def _named(self, spec: Mapping[str, Any], key: str, in_study: bool) -> dict[str, Any]:
        cls, arguments = import_class(spec["class_path"], Logger, ""), dict(spec.get("init_args", {}))
        name, identifier = next(pair for base, pair in _ARGUMENTS.items() if issubclass(cls, base))
        folder, takes = self._folder.absolute(), parameters_of(cls)
        if name in takes and in_study:
            arguments[name] = f"{arguments.get(name) or folder.parent.name}-{folder.name}"
        elif name in takes and identifier:
            arguments[name] = arguments.get(name) or folder.name
        if identifier in takes and (in_study or key in self._ids):
            arguments |= {identifier: self._ids.get(key)} | ({"version": None} if "version" in takes else {})
        return {**spec, "init_args": arguments}


def task_metrics(tasks: Mapping[str, Any], logger: Logger) -> dict[str, float]:
    """`val/TASK/METRIC`, `test/TASK/METRIC` and `group/TASK`. Of very many tasks, those that validate worst."""
    shown = sorted(tasks, key=lambda task: -(tasks[task]["val"]["loss"] or 0))[:_MOST_TASKS]
    metrics = {}
    for task, name in _distinct_names(shown, logger).items():
        metrics[f"group/{name}"] = tasks[task]["group"]
        for split in ("val", "test"):
            for metric, value in tasks[task][split].items():
                if isinstance(value, int | float):
                    metrics[f"{split}/{name}/{_cleaned(metric, logger)}"] = value
    return metrics


def _totals(results: Mapping[str, Any]) -> dict[str, float]:
    totals = {f"{split}_{name}": value for split in ("val", "test") for name, value in results[split].items()}
    totals |= {name: results[name] for name in ("flops", "parameters", "seconds")}
    return {name: value for name, value in totals.items() if value is not None}


def _distinct_names(tasks: Sequence[str], logger: Logger) -> dict[str, str]:
    """Two tasks never share a key, even on a disk that ignores case. A name that needs no change comes first."""
    names: dict[str, str] = {}
    taken: set[str] = set()
    for task in sorted(tasks, key=lambda task: (_cleaned(task, logger) != task, task)):
        name, number = _cleaned(task, logger), 1
        while name.casefold() in taken:
            name = f"{_cleaned(task, logger)}_{(number := number + 1)}"
        names[task] = name
        taken.add(name.casefold())
    return names


def _cleaned(name: str, logger: Logger) -> str:
    forbidden = _FORBIDDEN_BY_MLFLOW if isinstance(logger, MLFlowLogger) else _FORBIDDEN
    return forbidden.sub("_", name[:_LONGEST_NAME])


def _wandb_run() -> Any:
    return getattr(sys.modules.get("wandb"), "run", None)


def _upload(logger: Logger, files: Sequence[Path]) -> None:
    if isinstance(logger, MLFlowLogger):
        for path in files:
            logger.experiment.log_artifact(logger.run_id, str(path))
    elif isinstance(logger, WandbLogger):
        artifact = import_extra("wandb", "wandb").Artifact(f"report-{logger.version}", "report")
        for path in files:
            artifact.add_file(str(path))
        logger.experiment.log_artifact(artifact)


@contextmanager
def _reaching(logger: Logger) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each tracker, and its HTTP client, has errors of its own
        cause = " ".join(str(error).split()).rstrip(".")
        raise InputError(f"{type(logger).__name__} failed: {cause}. Check trainer.logger.") from None
