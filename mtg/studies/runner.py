"""Trains a study's runs, one after another. Finished runs are kept, and a failure costs only its own run."""

import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from filelock import FileLock

from mtg.config import Config
from mtg.data import TaskDataModule
from mtg.errors import InputError, listed
from mtg.files import paths
from mtg.files.storage import read_json, write_json, write_text
from mtg.layouts import layout_for
from mtg.runs import folder as run_folder
from mtg.runs.building import check_recipe, checked_module
from mtg.runs.fit import fit
from mtg.runs.folder import check_same_data, record_data
from mtg.runs.process_group import ProcessGroup
from mtg.runs.training import Training, quiet_lightning
from mtg.studies.plan import MethodPlan

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Job:
    label: str
    groups: int
    config: Config

    @property
    def folder(self) -> str:
        name = re.sub(r"[^\w.-]", "_", self.label)
        return f"{name}-k{self.groups}-seed{self.config['seed']}"

    def as_json(self) -> dict[str, Any]:
        return {
            "label": self.label,
            "groups": self.groups,
            "seed": self.config["seed"],
            "folder": self.folder,
        }


def run_study(
    entries: Sequence[MethodPlan],
    seeds: Sequence[int],
    out: Path | None,
    shard: tuple[int, int],
    finish: Callable[[Path], object],
) -> tuple[Path, list[str]]:
    """Add the runs to the study in `out`, and train this shard's. Returns the folder and the failed runs."""
    index, shards = shard
    if not 0 <= index < shards:
        raise InputError(f"A shard is I/N with I from 0 to N − 1, found {index}/{shards}.")
    if out is None and shards > 1:
        raise InputError("Shards meet in one folder. Give them the same --out.")
    if not entries or not seeds:
        raise InputError("The study is empty. Give at least one method or grouping, one K and one seed.")
    if out is not None:
        entries = [replace(entry, config=entry.config.continuing(out / paths.RECIPE)) for entry in entries]
    with quiet_lightning():
        processes, data = ProcessGroup(entries[0].config.trainer()), entries[0].config.data()
        check_recipe(shared := Training.of(entries[0].config, data, processes))
        rivals = layout_for(data.tasks).rivals
        entries = [entry for entry in entries if not entry.is_layouts_rival or entry.label in rivals]
        counts = [_filed_under(replace(shared, config=entry.config)) for entry in entries]
        planned = [
            _Job(entry.label, count, entry.config.updated(seed=seed, groups=count))
            for seed in seeds
            for entry, count in zip(entries, counts, strict=True)
        ]
        jobs = _distinct(planned)
        processes.start()
    folder = processes.on_rank_zero(lambda: _enrol(out or run_folder.new_folder("study"), jobs, data))

    failed = []
    for job in jobs[index::shards]:
        note = folder / job.folder / paths.FAILURE
        if processes.on_rank_zero((folder / job.folder / paths.RESULTS).exists):
            continue
        try:
            note.unlink(missing_ok=True)
            fit(job.config, folder / job.folder, True, finish, shared, folder / paths.SEARCH)
        except Exception as error:
            if processes.size > 1 and not isinstance(error, InputError):
                raise  # the other processes may not have failed, and would fall out of step
            log.error("%s failed: %s", job.folder, error)
            failed.append(job.folder)
            write_text(note, f"{type(error).__name__}: {error}\n")
    processes.on_rank_zero(lambda: _finish_study(folder, finish))
    return folder, failed


def _filed_under(training: Training) -> int:
    """The K of a run: its number of models, or for an equal-cost baseline the K whose cost it matches."""
    module = checked_module(training)
    return training.config["groups"] if module.method.matches_cost else len(module.models)


def _distinct(planned: Sequence[_Job]) -> list[_Job]:
    """Each run once: mtl and stl are the same at every K."""
    jobs: dict[str, _Job] = {}
    for job in planned:
        first = jobs.setdefault(job.folder, job)
        if any(first.config[key] != job.config[key] for key in ("method", "method_args")):
            raise InputError(
                f"Two different runs would both be stored as {job.folder}. "
                f"Give the grouping or method {first.label!r} another name."
            )
    return list(jobs.values())


def _enrol(folder: Path, jobs: Sequence[_Job], data: TaskDataModule) -> Path:
    """Add the jobs to study.json. All runs of a study share one recipe and its data, or they could not be compared."""
    study, recipe = folder / paths.STUDY, folder / paths.RECIPE
    if not study.exists() and not recipe.exists():
        run_folder.check_usable(folder, jobs[0].config, resume=False)
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / ".lock"):
        shared = jobs[0].config.updated(method="mtl", groups=1, seed=0)
        if not recipe.exists():
            write_text(recipe, shared.to_yaml())
        if differences := shared.differences(recipe):
            raise InputError(
                f"The study in {folder} has other settings: {listed(differences)}. Choose another --out."
            )
        for config in folder.glob(f"*/{paths.CONFIG}"):
            check_same_data(config.parent, data)
        record_data(folder, data)
        for job in jobs:
            run_folder.check_usable(folder / job.folder, job.config, resume=True)
        runs = (read_json(study)["runs"] if study.exists() else []) + [job.as_json() for job in jobs]
        write_json(study, {"runs": list({run["folder"]: run for run in runs}.values())})
    return folder


def _finish_study(folder: Path, finish: Callable[[Path], object]) -> None:
    with FileLock(folder / ".lock"):  # so that the last shard to end writes the tables last
        if any(folder.glob(f"*/{paths.RESULTS}")):
            finish(folder)
