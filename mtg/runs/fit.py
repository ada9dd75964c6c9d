"""From a config to a finished run folder."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mtg.config import Config
from mtg.data import TaskDataModule
from mtg.files import layout
from mtg.files.storage import write_json
from mtg.inference.stored_model import StoredModel, save_model
from mtg.models.flops import count_flops
from mtg.runs import folder as run_folder
from mtg.runs.building import checked_module, networks_begun_with
from mtg.runs.data_record import check_finished_run, record_data
from mtg.runs.hardware import keep_freed_memory
from mtg.runs.process_group import ProcessGroup
from mtg.runs.results import describe_data, held_out_of_ensemble, save_held_out, score
from mtg.runs.samples import write_samples
from mtg.runs.search import StoredSearch
from mtg.runs.training import Training, quiet_lightning
from mtg.runs.tuning import tune
from mtg.runs.verification import check_stored_model
from mtg.training.callbacks.history import History
from mtg.training.held_out import HeldOut
from mtg.training.module import GroupingModule

log = logging.getLogger(__name__)

_EXAMPLES_COUNTED = 8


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
    if out and resume:
        config = config.continuing(out / layout.CONFIG)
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


def _train(training: Training, module: GroupingModule, folder: Path, search_folder: Path) -> None:
    config, processes = training.config, training.processes
    if processes.device.type == "cpu":
        keep_freed_memory()
    log.info("Training into %s", folder)
    if config["freeze_trunk"] and config["backbone"]["init_args"].get("pretrained") is False:
        log.warning("The frozen trunk keeps random weights. Add --backbone.pretrained true.")
    tuned = tune(training, search_folder)
    if tuned.chosen:
        training, module = tuned.training, checked_module(tuned.training)
        search_folder /= f"tuned-{tuned.chosen}"
    if networks := processes.on_rank_zero(lambda: networks_begun_with(folder, module)):
        module = checked_module(training, networks)
    search = StoredSearch(training, search_folder, config["seed"])
    module.method.search(search, module.models)
    history, trains = History(), module.method.trains_after_search  # otherwise the search is the training
    if trains:
        history = training.train(module, folder, config["seed"], config["method"])
        module.load_state_dict(history.best_weights)
    else:
        history.held_out = held_out_of_ensemble(module, training.data, processes.device, search.held_out)
    was_exact = trains and processes.precision == "32-true" and processes.device.type == "cpu"
    results = {
        "method": config["method"],
        "role": module.method.role,
        "groups": len(module.models),
        **({"cost_of": config["groups"]} if module.method.matches_cost else {}),
        "seed": config["seed"],
        "seconds": tuned.seconds + search.seconds + history.seconds,
        "tuning_seconds": tuned.seconds,
        "tuned": tuned.summary,
        "search_seconds": search.seconds if trains else 0.0,
        "search_seed": search.seed_used if trains else None,
        "monitor": module.monitor.name if module.monitor else "loss",
        "best_epoch": history.best_epoch if trains else None,
        "data": describe_data(config, training.data, processes.size),
        **score(module, training.data, processes.device, revalidate=not was_exact),
        "history": history.as_json(),
    }
    processes.on_rank_zero(lambda: _store(folder, module, training.data, results, history.held_out))


def _store(
    folder: Path,
    module: GroupingModule,
    data: TaskDataModule,
    results: dict[str, Any],
    held_out: HeldOut | None,
) -> None:
    save_model(folder / layout.MODEL, module, data.examples.preprocessor)
    stored = StoredModel.open(folder / layout.MODEL).served()
    flops = count_flops(stored, data.sample_inputs(_EXAMPLES_COUNTED))
    write_samples(folder, stored, data)
    check_stored_model(stored, module, data)
    module.grouping.save(folder / layout.GROUPING)
    if held_out:
        save_held_out(folder / layout.HELD_OUT, held_out)
    # Last, since it marks the run as finished.
    write_json(folder / layout.RESULTS, {**results, "flops": flops})
