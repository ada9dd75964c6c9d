"""From a config to a finished run folder."""

import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import torch

from mtg.config import Config
from mtg.config.schema import AUTO
from mtg.devices import switched_off
from mtg.files import paths
from mtg.files.storage import read_json
from mtg.models.sharding import unsharded
from mtg.runs import folder as run_folder
from mtg.runs.building import check_recipe, checked_module, networks_begun_with
from mtg.runs.folder import check_finished_run, record_data
from mtg.runs.forest_share import add_forest
from mtg.runs.group_count import allowed_counts, choose_group_count
from mtg.runs.hardware import keep_freed_memory
from mtg.runs.process_group import ProcessGroup
from mtg.runs.results import describe_data, held_out_of_ensemble, revalidate, score, thresholds_in
from mtg.runs.search import StoredSearch
from mtg.runs.storing import store
from mtg.runs.tracking import Tracker
from mtg.runs.training import Training, quiet_lightning
from mtg.runs.trials import TrialStore
from mtg.runs.tuning import tune
from mtg.training.callbacks.history import History, KeptLength
from mtg.training.module import GroupingModule

log = logging.getLogger(__name__)


def fit(
    config: Config,
    out: Path | None,
    resume: bool,
    finish: Callable[[Path], object],
    shared: Training | None = None,
    search_folder: Path | None = None,
) -> Path:
    """Train, or go on training, and return the run's folder. Nothing is written until the input is sound.

    The first process calls `finish` with the finished folder. A study passes the `shared` training whose recipe it
    has checked, with its data, and the `search_folder` of its runs.
    """
    if out and resume:
        config = _config_to_resume(config, out)
    with quiet_lightning(), ExitStack() as held:
        processes = ProcessGroup(config.trainer())
        # Among several, the first process checks for all. A default K is known only with the data.
        if out is not None and processes.size == 1 and not (resume and config.has_default_groups):
            run_folder.check_usable(out, config, resume)
        if not (out and resume and (out / paths.RESULTS).exists()):
            training = _checked_training(config, processes, shared)
            if config["groups"] != AUTO:
                config = training.config
            module = checked_module(training)

        processes.start()
        held.enter_context(processes.noticing_lost_processes())
        folder = processes.on_rank_zero(lambda: run_folder.claim(out, config, resume, held))
        if processes.on_rank_zero((folder / paths.RESULTS).exists):
            load_data = config.data if shared is None else lambda: shared.data
            processes.on_rank_zero(lambda: check_finished_run(folder, load_data))
            processes.on_rank_zero(lambda: finish(folder))
            return folder

        processes.on_rank_zero(lambda: record_data(folder, training.data))
        if not module.models._suits_onednn and processes.precision == "32-true":  # bfloat16 needs it
            held.enter_context(switched_off(torch.backends.mkldnn))
        if not shared:
            log.info("Training into %s", folder)
        held.callback(setattr, training.data, "_frozen_outputs", None)  # the caller may use the data again
        tracker = Tracker(config, folder, in_study=shared is not None)
        held.push(lambda error, *_: tracker.close(has_failed=error is not None))
        chooses_count = config["groups"] == AUTO and _takes_any_count(training)
        steps = _train(
            training, module, folder, search_folder or folder / paths.SEARCH, tracker, chooses_count
        )
        processes.on_rank_zero(lambda: finish(folder))
        processes.on_rank_zero(lambda: tracker.report(steps))
    return folder


def _config_to_resume(config: Config, folder: Path) -> Config:
    """Give the config the defaults that the run began with, and a finished run's default K."""
    config = config.continuing(folder / paths.CONFIG)
    if config.has_default_groups and (folder / paths.RESULTS).exists():
        config = config.for_tasks(len(read_json(folder / paths.RESULTS)["tasks"]))
    return config


def _checked_training(config: Config, processes: ProcessGroup, shared: Training | None) -> Training:
    """Read the data and check the recipe, unless a study has done both."""
    if shared:
        return replace(shared, config=config, processes=processes, is_in_a_study=True)
    training = Training.of(config, config.data(), processes)
    if config["groups"] == AUTO:
        allowed = allowed_counts(training)
        usual = config.with_some_groups()["groups"]
        config = config.with_settings(groups=min(allowed, key=lambda count: abs(count - usual)))
    training = replace(training, config=config.for_tasks(len(training.data.tasks)))
    check_recipe(training)
    return training


def _takes_any_count(training: Training) -> bool:
    """Say whether K makes a difference to the config's method."""
    method = training.config.method()
    task_count = len(training.data.tasks)
    return method.matches_cost or method.model_count(task_count, 1) != method.model_count(task_count, 2)


def _train(
    training: Training,
    module: GroupingModule,
    folder: Path,
    search_folder: Path,
    tracker: Tracker,
    chooses_count: bool,
) -> int:
    """Tune, choose K, search, train, score and store. Give the number of steps of the final training."""
    config = training.config
    processes = training.processes
    if processes.device.type == "cpu":
        keep_freed_memory()

    trials = TrialStore(search_folder, config)
    tuned = tune(training, trials, module)
    training = tuned.training
    if tuned.chosen:
        search_folder /= f"tuned-{tuned.chosen}"
    count = choose_group_count(training, trials, search_folder / "groups") if chooses_count else None
    if count:
        training = replace(training, config=training.config.with_settings(groups=count.chosen))
    if tuned.chosen or count:
        module = checked_module(training)
    tuning_seconds = tuned.seconds + (count.seconds if count else 0.0)
    networks = processes.on_rank_zero(lambda: networks_begun_with(folder, module))
    if networks:
        module = checked_module(training, networks)

    search = StoredSearch(training, trials, search_folder, config["seed"])
    module.method.search(search, module.models)
    seconds = tuning_seconds + search.seconds
    if config["serve"] == "blend" and len(module.models) > 1 and module._blends is None:
        log.warning(
            "In this run of %s, a model trains only its own tasks. So there is no blend.", config["method"]
        )

    processes.on_rank_zero(lambda: tracker.begin(training.config))
    trains = module.method.trains_after_search  # otherwise the search is the training
    if trains:
        repeats_a_trial = trials.hand_over(training, len(module.models), folder)
        history = training.train(module, folder, config["seed"], config["method"], tracker.loggers)
        module.load_state_dict(history.best_weights)
        if not repeats_a_trial:  # tuning has counted its time
            seconds += history.seconds
    else:
        training.cache_stem(module)
        processes.place(module.models)
        history = History()
        if search.choice:
            history.held_out = search.choice.held_out
        else:
            history.held_out = held_out_of_ensemble(module, training.data, processes.device, search.held_out)

    was_exact = trains and processes.precision == "32-true" and processes.device.type == "cpu"
    if not was_exact:
        revalidate(module, training.data, processes.device)
    forest = add_forest(training, module, history.held_out)
    results = {
        "method": config["method"],
        "role": module.method.role,
        "groups": len(module.models),
        **({"cost_of": training.config["groups"]} if module.method.matches_cost else {}),
        "seed": config["seed"],
        "seconds": seconds + forest.seconds,
        "tuning_seconds": tuning_seconds,
        **({"group_count": count.summary} if count else {}),
        "tuned": search.choice.summary if search.choice else tuned.summary,
        "search_seconds": search.seconds if trains else 0.0,
        "search_seed": search.seed_used if trains else None,
        "monitor": module.monitor.name if module.monitor else "loss",
        "best_epoch": history.best_epoch if trains else None,
        **({"kept_length": _mean_length(search.lengths)} if search.lengths and not trains else {}),
        "data": describe_data(config, training.data, module.models.layout, processes.size),
        **score(module, training.data, processes.device),
        "forest": forest.summary,
        "history": history.as_json(),
    }
    if processes.shards:
        module.models = unsharded(module.models).eval()
        module.cpu()
    thresholds = thresholds_in(results)
    affinities = history.affinities
    if affinities is not None:
        processes.on_rank_zero(lambda: affinities.save(folder / paths.AFFINITY))
    processes.on_rank_zero(lambda: store(folder, module, training.data, results, forest.held_out, thresholds))
    return history.steps


def _mean_length(members: Sequence[KeptLength]) -> dict[str, float]:
    return {
        "epochs": members[0].epochs,
        "progress": sum(member.progress for member in members) / len(members),
    }
