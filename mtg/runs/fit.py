"""From a config to a finished run folder."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mtg.classes import path_of
from mtg.config import Config
from mtg.data import TaskDataModule
from mtg.errors import InputError
from mtg.files import layout
from mtg.files.storage import write_json
from mtg.inference.stored_model import save_model
from mtg.models.description import describe_models
from mtg.runs import folder as run_folder
from mtg.runs.data_record import check_finished_run, record_data
from mtg.runs.hardware import keep_freed_memory
from mtg.runs.process_group import ProcessGroup
from mtg.runs.results import describe_data, score
from mtg.runs.search import StoredSearch
from mtg.runs.training import Training, quiet_lightning
from mtg.runs.verification import check_stored_model
from mtg.training.module import GroupingModule

log = logging.getLogger(__name__)


def fit(
    config: Config,
    out: Path | None,
    resume: bool,
    finish: Callable[[Path], object],
    data: TaskDataModule | None = None,
    search_folder: Path | None = None,
) -> Path:
    """Train, or go on training, and return the run's folder. Nothing is written until the input is sound.

    The first process calls `finish` with the finished folder. A study passes the `data` and the
    `search_folder` that its runs share.
    """
    with quiet_lightning(), ExitStack() as held:
        processes = ProcessGroup(config.trainer())
        if out is not None and processes.size == 1:  # among several, the first process checks for all
            run_folder.check_usable(out, config, resume)
        if not (out and resume and (out / layout.RESULTS).exists()):
            training = Training(config, data or config.data(), processes)
            module = checked_module(training)
        processes.start()
        held.enter_context(processes.noticing_lost_processes())
        folder = processes.on_rank_zero(lambda: run_folder.claim(out, config, resume, held))
        if processes.on_rank_zero((folder / layout.RESULTS).exists):
            processes.on_rank_zero(lambda: check_finished_run(folder, lambda: data or config.data()))
        else:
            processes.on_rank_zero(lambda: record_data(folder, training.data))
            _train(training, module, folder, search_folder or folder / layout.SEARCH)
        processes.on_rank_zero(lambda: finish(folder))
    return folder


def checked_module(training: Training) -> GroupingModule:
    """The run's untrained module. Building it finds what is wrong with the config or the data."""
    config, method = training.config, training.config.method()
    tasks = len(training.data.tasks)
    count = method.model_count(tasks, config["groups"])
    if count > tasks:
        raise InputError(f"{count} models are more than the {tasks} tasks. Set --groups to {tasks} or fewer.")
    training.data.global_batch_size(training.processes.size)
    module = training.module(method, count, config["seed"])
    module.description = _description(module, config, training.data)
    return module


def _description(module: GroupingModule, config: Config, data: TaskDataModule) -> dict[str, Any]:
    """What it takes to build the module again, without the data."""
    varies = getattr(data.examples.inputs, "varies_in_shape", False)
    return {
        **describe_models(module.models, config["backbone"], config["stem"], data.sample_inputs(8), varies),
        "method": {"class_path": path_of(type(module.method)), "init_args": config["method_args"]},
        "loss": config["loss"],
        "optimizer": config["optimizer"],
        "lr_scheduler": config["lr_scheduler"],
        "metrics": config["metrics"] or [],
        "monitor": config["monitor"],
    }


def _train(training: Training, module: GroupingModule, folder: Path, search_folder: Path) -> None:
    config, processes = training.config, training.processes
    if processes.device.type == "cpu":
        keep_freed_memory()
    log.info("Training into %s", folder)
    search = StoredSearch(training, search_folder, config["seed"])
    module.method.search(search, module.models)
    history = training.train(module, folder, config["seed"], config["method"])
    module.load_state_dict(history.best_weights)
    was_exact = processes.precision == "32-true" and processes.device.type == "cpu"
    results = {
        "method": config["method"],
        "role": module.method.role,
        "groups": len(module.models),
        "seed": config["seed"],
        "seconds": search.seconds + history.seconds,
        "search_seconds": search.seconds,
        "search_seed": search.seed_used,
        "monitor": module.monitor.name if module.monitor else "loss",
        "best_epoch": history.best_epoch,
        "data": describe_data(config, training.data, processes.size),
        **score(module, training.data, processes.device, revalidate=not was_exact),
        "history": history.as_json(),
    }

    def store() -> None:
        save_model(folder / layout.MODEL, module, training.data.examples.preprocessor)
        check_stored_model(folder / layout.MODEL, module, training.data)
        module.grouping.save(folder / layout.GROUPING)
        write_json(folder / layout.RESULTS, results)  # last, since it marks the run as finished

    processes.on_rank_zero(store)
