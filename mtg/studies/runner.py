"""Enrols a study's runs, and has them trained. Finished runs are kept, and a failure costs only its own run."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from filelock import FileLock

from mtg.config.trainer import TrainerSettings
from mtg.data import TaskDataModule
from mtg.errors import InputError, listed
from mtg.files import paths
from mtg.files.storage import read_json, write_json, write_text
from mtg.progress import Bar, hidden_unless
from mtg.runs import folder as run_folder
from mtg.runs.building import check_recipe, checked_module
from mtg.runs.folder import check_same_data, record_data
from mtg.runs.process_group import ProcessGroup
from mtg.runs.rivals import further_rivals_for
from mtg.runs.training import Training, quiet_lightning
from mtg.studies.jobs import Job, Jobs
from mtg.studies.plan import MethodPlan
from mtg.studies.slurm import Cluster
from mtg.studies.workers import check_one_device, environments, started_workers, train_at_once

log = logging.getLogger(__name__)


def run_study(
    entries: Sequence[MethodPlan],
    seeds: Sequence[int],
    out: Path | None,
    shard: tuple[int, int],
    finish: Callable[[Path], object],
    at_once: int | None = None,
    slurm: Mapping[str, Any] | None = None,
) -> tuple[Path, list[str]]:
    """Add the runs to the study in `out`, and train this shard's. Returns the folder and the failed runs."""
    index, shards = shard
    if not 0 <= index < shards:
        raise InputError(f"A shard is I/N with I from 0 to N − 1, found {index}/{shards}.")
    if out is None and shards > 1:
        raise InputError("Shards meet in one folder. Give them the same --out.")
    if out is None and slurm is not None:
        raise InputError("A study on SLURM needs --out, on a disk that the nodes share.")
    if at_once is not None and (not isinstance(at_once, int) or at_once == 0 or at_once < -1):
        raise InputError(f"--jobs is the number of runs at once, or -1 for as many as fit, found {at_once}.")
    if not entries or not seeds:
        raise InputError("The study is empty. Give at least one method or grouping, one K and one seed.")
    if out is not None:
        entries = [replace(entry, config=entry.config.continuing(out / paths.RECIPE)) for entry in entries]
    entries = _with_one_name_for_one_model(entries, out)
    settings = entries[0].config.trainer()
    cluster = None if slurm is None else Cluster.of(slurm, settings)
    with ExitStack() as held:
        with quiet_lightning():
            # A login node lacks the hardware that the runs will have.
            processes = ProcessGroup(TrainerSettings(accelerator="cpu") if cluster else settings)
            workers = []
            if not cluster and at_once not in (None, 1):
                check_one_device(processes, settings.devices)
                places = environments(at_once, processes.accelerator, len(entries) * len(seeds))
                workers = held.enter_context(started_workers(places))
            check_recipe(shared := Training.of(entries[0].config, entries[0].config.data(), processes))
            jobs = _planned(entries, seeds, shared)
            processes.start()
        folder = processes.on_rank_zero(
            lambda: _enrol(out or run_folder.new_folder("study"), jobs, shared.data)
        )
        study = Jobs(folder, jobs[index::shards], finish, shared)
        finished = processes.on_rank_zero(lambda: [study.is_finished(job) for job in study.jobs])
        study.jobs = [job for job, is_finished in zip(study.jobs, finished, strict=True) if not is_finished]
        failed = []
        if cluster:
            cluster.submit(study, at_once or -1)
        elif study.jobs:
            here = ((job, study.train(job)) for job in study.jobs)
            failed = _followed(train_at_once(study, workers) if workers else here, len(study.jobs), shared)
    processes.on_rank_zero(study.report)
    return folder, failed


def _with_one_name_for_one_model(entries: Sequence[MethodPlan], out: Path | None) -> list[MethodPlan]:
    """A study that an earlier release began keeps the runs that it planned."""
    planned = read_json(out / paths.STUDY)["runs"] if out and (out / paths.STUDY).exists() else []
    begun = {run["label"] for run in planned if run["groups"] == 1}
    return [entry if entry.label in begun else entry.as_one_model() for entry in entries]


def _planned(entries: Sequence[MethodPlan], seeds: Sequence[int], shared: Training) -> list[Job]:
    """Those that suit the data. Building each method's models finds what is wrong with it."""
    tasks = shared.data.tasks
    further_rivals = further_rivals_for(shared.data)
    entries = [
        replace(entry, config=entry.config.for_tasks(len(tasks)))
        for entry in entries
        if not entry.is_further_rival or entry.label in further_rivals
    ]
    counts = [_filed_under(replace(shared, config=entry.config, is_in_a_study=True)) for entry in entries]
    return _distinct(
        [
            Job(entry.label, count, entry.config.updated(seed=seed, groups=count))
            for seed in seeds
            for entry, count in zip(entries, counts, strict=True)
        ]
    )


def _followed(outcomes: Iterable[tuple[Job, bool]], total: int, shared: Training) -> list[str]:
    """Show the jobs' progress, and give those that failed."""
    failed = []
    is_shown = shared.config["trainer"]["enable_progress_bar"] and shared.processes.is_rank_zero
    with hidden_unless(is_shown), Bar(f"0 of {total} runs", total) as bar:
        for done, (job, is_done) in enumerate(outcomes, 1):
            bar.update(title=f"{done} of {total} runs", done=done)
            if not is_done:
                failed.append(job.folder)
            elif is_shown and not bar.is_visible:
                log.info("Run %d of %d has finished: %s", done, total, job.folder)
    return failed


def _filed_under(training: Training) -> int:
    """The K of a run: its number of models, or for an equal-cost baseline the K whose cost it matches."""
    module = checked_module(training)
    return training.config["groups"] if module.method.matches_cost else len(module.models)


def _distinct(planned: Sequence[Job]) -> list[Job]:
    """Each run once: mtl and stl are the same at every K."""
    jobs: dict[str, Job] = {}
    for job in planned:
        first = jobs.setdefault(job.folder, job)
        if any(first.config[key] != job.config[key] for key in ("method", "method_args")):
            raise InputError(
                f"Two different runs would both be stored as {job.folder}. "
                f"Give the grouping or method {first.label!r} another name."
            )
    return list(jobs.values())


def _enrol(folder: Path, jobs: Sequence[Job], data: TaskDataModule) -> Path:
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
