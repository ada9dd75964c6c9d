"""Sends the user's loggers what a run has besides training curves: its settings, its results and its page."""

import json
import logging
import re
import sys
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from pytorch_lightning.loggers import CSVLogger, Logger, MLFlowLogger, TensorBoardLogger, WandbLogger

from mtg.classes import import_class, parameters_of
from mtg.config import Config
from mtg.config.tuning import dotted
from mtg.errors import InputError, import_extra
from mtg.files import paths
from mtg.files.storage import read_json, write_json

log = logging.getLogger(__name__)

_MAX_TASKS = 100
_MAX_NAME_LENGTH = 100
_ARTIFACTS = (paths.PAGE, paths.RESULTS, paths.GROUPING)
_FORBIDDEN = re.compile(r"[/\\\x00-\x1f]")
_FORBIDDEN_BY_MLFLOW = re.compile(r"[^A-Za-z0-9_. -]|^\.+$")


class _RunArguments(NamedTuple):
    """A logger's argument that names a run, and its argument that resumes an earlier run, if it has one."""

    name: str
    run_id: str | None = None


_RUN_ARGUMENTS: dict[type, _RunArguments] = {
    MLFlowLogger: _RunArguments(name="run_name", run_id="run_id"),
    WandbLogger: _RunArguments(name="name", run_id="id"),
    TensorBoardLogger: _RunArguments(name="version"),
    CSVLogger: _RunArguments(name="version"),
    Logger: _RunArguments(name="name"),
}


def loggers_of(logger: object, folder: Path) -> list[Logger]:
    """Turn the setting `trainer.logger` into a list of loggers. One named by a word writes to the folder's logs/."""
    if logger == "tensorboard":
        import_extra("tensorboard", "tensorboard")
        return [TensorBoardLogger(folder / paths.LOGS, name="", default_hp_metric=False)]
    if logger in ("csv", True):
        return [CSVLogger(folder / paths.LOGS, name="")]
    if isinstance(logger, list):
        return logger
    if isinstance(logger, Logger):
        return [logger]
    return []


class Tracker:
    """Builds the loggers of one run, and sends them its settings, results and files.

    A run that resumes goes on in the same MLflow or W&B run.
    """

    def __init__(self, config: Config, folder: Path, in_study: bool) -> None:
        self._folder = folder
        self._run_ids_file = folder / paths.LOGS / "trackers.json"
        self._run_ids = read_json(self._run_ids_file)["ids"] if self._run_ids_file.exists() else {}
        specs = _logger_specs(config["trainer"]["logger"])
        self._keys = [_spec_key(spec) for spec in specs]
        if specs:
            named_specs = [
                self._with_run_name(spec, key, in_study) for spec, key in zip(specs, self._keys, strict=True)
            ]
            trainer = config["trainer"] | {"logger": named_specs}
            config = Config(config.settings | {"trainer": trainer})
        self.loggers = loggers_of(config.trainer().logger, folder)
        self._settings: dict[str, Any] = {}
        self._users_wandb_run = _wandb_run()

    def begin(self, config: Config) -> None:
        """Log the run's settings, as tuning has chosen them, and store the id of each MLflow or W&B run.

        The loggers' own settings are left out, since they may hold keys.
        """
        self._settings = {
            name: value if isinstance(value, str | int | float) else json.dumps(value)
            for name, value in dotted(config.settings)
            if not name.startswith("trainer.logger")
        }
        keys = self._keys or [""] * len(self.loggers)  # a logger that is named by a word has no key
        for logger, key in zip(self.loggers, keys, strict=True):
            if key in self._run_ids:
                continue  # a resumed run has its settings already
            if isinstance(logger, TensorBoardLogger):
                continue  # it wants the settings together with the results
            with _as_input_error(logger):
                settings = {_safe_name(name, logger): value for name, value in self._settings.items()}
                logger.log_hyperparams(settings)
                if isinstance(logger, MLFlowLogger | WandbLogger):
                    self._run_ids[key] = logger.version
                    write_json(self._run_ids_file, {"ids": self._run_ids})

    def report(self, step: int) -> None:
        """Log the run's results at this step, and upload its files. A logger that fails gives only a warning.

        Call it once the run's folder is complete, so that a tracker's fault cannot cost the run.
        """
        results = read_json(self._folder / paths.RESULTS) if self.loggers else {}
        files = [self._folder / name for name in _ARTIFACTS if (self._folder / name).exists()]
        for logger in self.loggers:
            try:
                with _as_input_error(logger):
                    if isinstance(logger, TensorBoardLogger):
                        logger.log_hyperparams(self._settings, _run_metrics(results), step)
                    else:
                        logger.log_metrics(_run_metrics(results), step)
                    logger.log_metrics(task_metrics(results["tasks"], logger), step)
                    _upload(logger, files)
                    logger.finalize("success")
            except InputError as error:
                log.warning("%s The results are in %s.", error, self._folder)

    def close(self, has_failed: bool) -> None:
        """Finish the open W&B run, since W&B would put the process's next run into it.

        A W&B run that the user began is theirs to end.
        """
        run = _wandb_run()
        if run is not None and run is not self._users_wandb_run:
            run.finish(int(has_failed))

    def _with_run_name(self, spec: Mapping[str, Any], key: str, in_study: bool) -> dict[str, Any]:
        """Add to a logger's spec the run's name, and the id under which a resumed run goes on."""
        cls = import_class(spec["class_path"], Logger, "")
        arguments = dict(spec.get("init_args", {}))
        name_argument, id_argument = next(
            names for base, names in _RUN_ARGUMENTS.items() if issubclass(cls, base)
        )
        folder = self._folder.absolute()
        parameters = parameters_of(cls)
        if name_argument in parameters:
            given_name = arguments.get(name_argument)
            if in_study:
                arguments[name_argument] = f"{given_name or folder.parent.name}-{folder.name}"
            elif id_argument:
                arguments[name_argument] = given_name or folder.name
        if id_argument in parameters and (in_study or key in self._run_ids):
            arguments[id_argument] = self._run_ids.get(key)
            if "version" in parameters:
                arguments["version"] = None
        return {**spec, "init_args": arguments}


def task_metrics(tasks: Mapping[str, Any], logger: Logger) -> dict[str, float]:
    """Flatten the tasks' results to `val/TASK/METRIC`, `test/TASK/METRIC` and `group/TASK`, for this logger.

    Of very many tasks, it keeps those with the highest validation loss.
    """
    worst_first = sorted(tasks, key=lambda task: -(tasks[task]["val"]["loss"] or 0))
    metrics = {}
    for task, name in _distinct_names(worst_first[:_MAX_TASKS], logger).items():
        metrics[f"group/{name}"] = tasks[task]["group"]
        for split in ("val", "test"):
            for metric, value in tasks[task][split].items():
                if isinstance(value, int | float):
                    metrics[f"{split}/{name}/{_safe_name(metric, logger)}"] = value
    return metrics


def _logger_specs(setting: object) -> list[Any]:
    """List the loggers that `trainer.logger` gives as {class_path, init_args}."""
    if isinstance(setting, dict):
        return [setting]
    if isinstance(setting, list):
        return setting
    return []


def _spec_key(spec: Mapping[str, Any]) -> str:
    """Return the checksum of a logger's spec, under which its run's id is stored."""
    checksum = zlib.crc32(json.dumps(spec, sort_keys=True).encode())
    return f"{checksum:08x}"


def _run_metrics(results: Mapping[str, Any]) -> dict[str, float]:
    """Collect the scores and costs of the run as a whole, without those that are unknown."""
    totals = {f"{split}_{name}": value for split in ("val", "test") for name, value in results[split].items()}
    totals |= {name: results[name] for name in ("flops", "parameters", "seconds")}
    return {name: value for name, value in totals.items() if value is not None}


def _distinct_names(tasks: Sequence[str], logger: Logger) -> dict[str, str]:
    """Give each task a name that the logger accepts and no other task has, even on a disk that ignores case.

    A task whose name needs no change chooses first.
    """
    names: dict[str, str] = {}
    taken: set[str] = set()
    for task in sorted(tasks, key=lambda task: (_safe_name(task, logger) != task, task)):
        base = _safe_name(task, logger)
        name = base
        number = 1
        while name.casefold() in taken:
            number += 1
            name = f"{base}_{number}"
        names[task] = name
        taken.add(name.casefold())
    return names


def _safe_name(name: str, logger: Logger) -> str:
    """Shorten a name, and replace the characters that the logger forbids."""
    forbidden = _FORBIDDEN_BY_MLFLOW if isinstance(logger, MLFlowLogger) else _FORBIDDEN
    return forbidden.sub("_", name[:_MAX_NAME_LENGTH])


def _wandb_run() -> Any:
    """Return the open W&B run, or None, without importing wandb."""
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
def _as_input_error(logger: Logger) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each tracker, and its HTTP client, has errors of its own
        cause = " ".join(str(error).split()).rstrip(".")
        raise InputError(f"{type(logger).__name__} failed: {cause}. Check trainer.logger.") from None
