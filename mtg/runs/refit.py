"""Trains a finished run again on all rows. It keeps every choice that validation data made, and makes none."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mtg.data import TaskDataModule
from mtg.data.columns import splits
from mtg.errors import InputError
from mtg.files import paths
from mtg.grouping.constraints import KeptGroups
from mtg.models import ModelSet
from mtg.models.sharding import unsharded
from mtg.runs import folder as run_folder
from mtg.runs.building import check_recipe, checked_module
from mtg.runs.forest_share import give_forest
from mtg.runs.original import Original
from mtg.runs.process_group import ProcessGroup
from mtg.runs.search import StoredSearch
from mtg.runs.storing import store
from mtg.runs.training import Training, quiet_lightning
from mtg.runs.trials import TrialStore
from mtg.training.method import Candidate, Method
from mtg.training.module import GroupingModule

log = logging.getLogger(__name__)


def refit(
    run: Path,
    inputs: Any,
    labels: Any,
    out: Path,
    finish: Callable[[Path], object],
    known: TaskDataModule | None = None,
) -> Path:
    """Write the refit of the run into `out`, or go on with one that has stopped there.

    `inputs` and `labels` replace the run's own, and `inputs` may be a whole source. `known` is the source that the run
    was given, if the caller still has it.
    """
    original = Original.open(run)
    data = original.data_for_refit(inputs, labels, known)
    config = original.config(data)
    if (out / paths.RESULTS).exists() or (out / paths.STUDY).exists():
        raise InputError(f"{out} already holds a run, and is never overwritten. Choose another --out.")
    with quiet_lightning(), ExitStack() as held:
        processes = ProcessGroup(config.trainer())
        data._device = processes.device
        with _without_notes_on_splits():
            config.data()  # which suits the source to any encoder
            order = original.places_of_tasks(data)
        training = original.training(config, data, processes)
        check_recipe(training)
        module = checked_module(training)
        serving = original.serving(order)
        if module.method.role in ("grouping", "chance"):
            shares = original.shares()
            groups = np.array(serving.groups)
            module.method._keep_to(
                KeptGroups(groups, [], len(module.models), None if shares is None else shares[order])
            )

        processes.start()
        held.enter_context(processes.noticing_lost_processes())
        processes.on_rank_zero(lambda: run_folder.claim(out, config, True, held))
        processes.on_rank_zero(lambda: run_folder.record_data(out, data))
        log.info("Training on all %s examples, into %s", f"{data._sample_counts()['train']:,}", out)
        started = time.perf_counter()
        _train(training, module, out, original)
        module._serve_as(serving, original.blend)
        results = original.results_of_refit(training, order) | {"seconds": time.perf_counter() - started}
        thresholds = original.stored.description.get("thresholds")
        processes.on_rank_zero(lambda: store(out, module, data, results, None, thresholds))
        processes.on_rank_zero(lambda: finish(out))
    return out


def _train(training: Training, module: GroupingModule, folder: Path, original: Original) -> None:
    config = training.config
    search = _RepeatedSearch(
        training, TrialStore(folder / paths.SEARCH, config), folder / paths.SEARCH, config["seed"]
    )
    search.settings = original.tuned
    module.method.search(search, module.models)
    if module.method.trains_after_search:
        module.load_state_dict(training.train(module, folder, config["seed"], "refit").best_weights)
        if training.processes.shards:
            module.models = unsharded(module.models)
    module.cpu().eval()
    share = (original.results.get("forest") or {}).get("share")
    if share:
        give_forest(training, module, share)


class _RepeatedSearch(StoredSearch):
    """Takes the forest with the size of leaf in the run's `settings`, or the next larger that the new rows allow."""

    settings: dict[str, Any]

    def _keep_best(self, method: Method, models: ModelSet, candidates: Iterable[Candidate]) -> None:
        for settings, state in candidates:
            models.backbones[0].load_state_dict(state)
            if settings["min_samples_leaf"] >= self.settings["min_samples_leaf"]:
                return


@contextmanager
def _without_notes_on_splits() -> Iterator[None]:
    """A source draws its splits as ever, and then they are joined."""
    was_disabled = splits.log.disabled
    splits.log.disabled = True
    try:
        yield
    finally:
        splits.log.disabled = was_disabled
