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
from mtg.runs.hardware import keep_freed_memory
from mtg.runs.process_group import ProcessGroup
from mtg.runs.results import score
from mtg.runs.search import StoredSearch
from mtg.runs.training import Training, quiet_lightning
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
            recipe = Training(config, data or config.data(), processes)
            module = checked_module(recipe)
        processes.start()
        held.enter_context(processes.noticing_lost_processes())
        folder = processes.on_rank_zero(lambda: run_folder.claim(out, config, resume, held))
        if not processes.on_rank_zero((folder / layout.RESULTS).exists):
            _train(recipe, module, folder, search_folder or folder / layout.SEARCH)
        processes.on_rank_zero(lambda: finish(folder))
    return folder


def checked_module(recipe: Training) -> GroupingModule:
    """The run's untrained module. Building it finds what is wrong with the config or the data."""
    config, method = recipe.config, recipe.config.method()
    tasks = len(recipe.data.tasks)
    count = method.model_count(tasks, config["groups"])
    if count > tasks:
        raise InputError(f"{count} models are more than the {tasks} tasks. Set --groups to {tasks} or fewer.")
    recipe.data.global_batch_size(recipe.processes.size)
    module = recipe.module(method, count, config["seed"])
    module.description = _description(module, config, recipe.data)
    return module


def _description(module: GroupingModule, config: Config, data: TaskDataModule) -> dict[str, Any]:
    """What it takes to build the module again, without the data."""
    varies = getattr(data.examples.inputs, "varies_in_shape", False)
    return {
        **describe_models(module.models, config["backbone"], config["stem"], data.sample_inputs(8), varies),
        "method": {"class_path": path_of(type(module.method)), "init_args": config["method_args"]},
        "loss": config["loss"],
        "optimizer": config["optimizer"],
        "metrics": config.settings.get("metrics", []),
        "monitor": config.settings.get("monitor", "loss"),
    }


def _train(recipe: Training, module: GroupingModule, folder: Path, search_folder: Path) -> None:
    config, processes = recipe.config, recipe.processes
    if processes.device.type == "cpu":
        keep_freed_memory()
    log.info("Training into %s", folder)
    search = StoredSearch(recipe, search_folder, config["seed"])
    module.method.search(search, module.models)
    history = recipe.train(module, folder, config["seed"], config["method"])
    module.load_state_dict(history.best_weights)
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
        **score(
            module,
            recipe.data,
            processes.device,
            revalidate=processes.precision != "32-true" or processes.device.type != "cpu",
        ),
        "history": history.as_json(),
    }

    def store() -> None:
        save_model(folder / layout.MODEL, module, recipe.data.examples.preprocessor)
        module.grouping.save(folder / layout.GROUPING)
        write_json(folder / layout.RESULTS, results)  # last, since it marks the run as finished

    processes.on_rank_zero(store)
