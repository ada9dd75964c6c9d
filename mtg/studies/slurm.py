"""`--slurm`: a study's runs as a job array. Each saves and is queued again when its time runs out."""

import getpass
import io
import logging
import os
import re
import shutil
import signal
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stderr
from dataclasses import dataclass, replace
from typing import Any

from filelock import FileLock

from mtg.config.trainer import TrainerSettings
from mtg.errors import InputError, Stopped, import_extra, listed
from mtg.files import paths
from mtg.files.storage import read_json, write_json
from mtg.notes import showing_notes
from mtg.studies.jobs import Jobs, Parcel, first_of_each_seed_first
from mtg.training.distributed import is_rank_zero

log = logging.getLogger(__name__)

_NAME = "mtg"
_WARNING_SECONDS, _FEWEST_MINUTES = 120, 5  # SLURM may warn a minute early
_MOST_RESTARTS = 100
_MOST_AT_ONCE = 256
_LONGEST_ARRAY = 1000  # SLURM's MaxArraySize is 1001 by default
# The user's own choices for all jobs, as opposed to what a running job says of itself.
_KEPT_VARIABLES = (
    "SLURM_CONF",
    "SLURM_CLUSTERS",
    "SBATCH_ACCOUNT",
    "SBATCH_PARTITION",
    "SBATCH_QOS",
    "SBATCH_CLUSTERS",
)
_SET_HERE = ("array", "error", "gres", "job_name", "nodes", "ntasks", "ntasks_per_node", "output", "signal")


@dataclass(frozen=True)
class Cluster:
    """What each run asks SLURM for. `options` are further ones of sbatch."""

    time: str
    gpus: str
    tasks_per_node: int
    nodes: int
    options: dict[str, Any]

    @classmethod
    def of(cls, given: Mapping[str, Any], trainer: TrainerSettings) -> "Cluster":
        options = {name.replace("-", "_"): value for name, value in given.items()}
        time, gpus = str(options.pop("time", "")), str(options.pop("gpus", 0))
        if _minutes(time) < _FEWEST_MINUTES:
            raise InputError(
                f"Give each run {_FEWEST_MINUTES} minutes or more, as in --slurm.time 240 or --slurm.time 4:00:00. "
                "One that needs longer saves, and is queued again."
            )
        if not re.fullmatch(r"([\w.-]+:)?\d+", gpus):
            raise InputError(
                f"slurm.gpus is the GPUs of a run on each node, such as 1 or a100:4, found {gpus!r}."
            )
        for name in options:
            if name in _SET_HERE or name.startswith("gpus_"):
                raise InputError(
                    f"mtg sets sbatch's --{name} itself. Give --slurm.gpus and --trainer.num_nodes."
                )
        count, devices = int(gpus.rpartition(":")[2]), trainer.devices
        asked = len(devices) if isinstance(devices, list) else devices if isinstance(devices, int) else -1
        if count and asked not in (-1, count):
            raise InputError(f"slurm.gpus is {count}, and trainer.devices {asked}. Unset trainer.devices.")
        import_extra("submitit", "slurm")
        if not shutil.which("sbatch"):
            raise InputError(
                "This machine has no sbatch. Give the command on the cluster's login node, or use --jobs."
            )
        return cls(time, gpus if count else "", count or max(asked, 1), trainer.num_nodes or 1, options)

    def submit(self, study: Jobs, at_once: int) -> None:
        """The jobs that are neither finished nor queued."""
        submitit, folder = import_extra("submitit", "slurm"), study.folder / paths.SLURM
        with FileLock(study.folder / ".lock"):
            ids = read_json(folder / "jobs.json")["ids"] if (folder / "jobs.json").exists() else {}
            queued = _queued(self.options.get("clusters") or os.environ.get("SBATCH_CLUSTERS"))
            jobs = [
                job for job in study.jobs if ids.get(job.folder) not in queued and not study.is_finished(job)
            ]
            if count := len(queued.intersection(ids.values())):
                log.info("Runs that are queued or running: %d.", count)
            if not (jobs := first_of_each_seed_first(jobs)):
                return
            executor = submitit.SlurmExecutor(folder.absolute(), max_pickle_size_gb=float("inf"))
            executor.update_parameters(
                job_name=_NAME,
                nodes=self.nodes,
                ntasks_per_node=self.tasks_per_node,
                gres=f"gpu:{self.gpus}" if self.gpus else None,
                signal_delay_s=_WARNING_SECONDS,
                array_parallelism=at_once if at_once > 0 else _MOST_AT_ONCE,
                stderr_to_stdout=True,
                additional_parameters={"time": self.time, "requeue": True, **self.options},
            )
            try:
                # submitit prints what it also raises.
                with _outside_any_job(submitit), redirect_stderr(io.StringIO()):
                    for start in range(0, len(jobs), _LONGEST_ARRAY):
                        some = jobs[start : start + _LONGEST_ARRAY]
                        submitted = executor.map_array(
                            _train, [replace(study, jobs=[job]).packed() for job in some]
                        )
                        ids |= {job.folder: one.job_id for job, one in zip(some, submitted, strict=True)}
                        write_json(folder / "jobs.json", {"ids": ids})
            except submitit.core.utils.FailedJobError as error:
                cause = " ".join(str(error).split()).rstrip(".")
                raise InputError(f"SLURM refuses the jobs: {cause}. Check the --slurm options.") from None
        log.info(
            "Submitted as job %s: %d. Their logs are in %s. The last to end leaves the complete report.",
            listed(dict.fromkeys(ids[job.folder].partition("_")[0] for job in jobs)),
            len(jobs),
            folder,
        )


def _minutes(time: str) -> float:
    """Of a time in any of sbatch's forms, or else 0."""
    if not (match := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", time)):
        return 0
    parts = list(map(int, match[2].split(":")))
    units = (60, 1, 1 / 60) if match[1] or len(parts) == 3 else (1, 1 / 60)
    return 24 * 60 * int(match[1] or 0) + sum(part * unit for part, unit in zip(parts, units, strict=False))


@contextmanager
def _outside_any_job(submitit: Any) -> Iterator[None]:
    """This command may itself run in a job, whose variables the new ones must not inherit."""
    cluster = {name: value for name, value in os.environ.items() if name.startswith(_KEPT_VARIABLES)}
    with submitit.helpers.clean_env():
        os.environ.update(cluster)
        yield


def _queued(clusters: str | None) -> set[str]:
    """submitit asks sacct, which needs a cluster with accounting."""
    command = [
        "squeue",
        "--noheader",
        "--array",
        "--format=%i",
        f"--name={_NAME}",
        f"--user={getpass.getuser()}",
        *([f"--clusters={clusters}"] if clusters else []),
    ]
    answer = subprocess.run(command, capture_output=True, text=True)
    if answer.returncode:
        raise InputError(
            f"SLURM does not answer: {' '.join(answer.stderr.split())}. Try again when squeue works."
        )
    return set(answer.stdout.split())


def _own_id() -> str:
    """Name this job alone. For one element of an array, SLURM_JOB_ID is that of the whole array."""
    if "SLURM_ARRAY_JOB_ID" not in os.environ:
        return os.environ["SLURM_JOB_ID"]
    return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"


@showing_notes(is_command=True)
def _train(parcel: Parcel) -> None:
    """A job. On pre-emption SLURM sends SIGTERM, and queues it again itself."""
    warned = False

    def stop(number: int, _: object) -> None:
        raise Stopped(number)

    def run_out(*_: object) -> None:
        nonlocal warned
        warned = True
        signal.raise_signal(signal.SIGTERM)  # a training catches it, and saves first

    signal.signal(signal.SIGTERM, stop)
    signal.signal(signal.SIGCONT, signal.SIG_DFL)  # submitit would log each
    signal.signal(import_extra("submitit", "slurm").JobEnvironment._usr_sig(), run_out)
    try:
        study = parcel.opened()
        is_done = study.train(study.jobs[0])
        if is_rank_zero():
            study.report()
    except Stopped as stopped:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # the requeueing sends another
        log.warning("mtg: %s", stopped)
        if warned and is_rank_zero() and int(os.environ.get("SLURM_RESTART_COUNT", 0)) < _MOST_RESTARTS:
            subprocess.run(["scontrol", "requeue", _own_id()], check=True)
        raise SystemExit(stopped.status) from None
    if not is_done:
        raise SystemExit(1)
