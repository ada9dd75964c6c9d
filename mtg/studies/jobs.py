"""A study's runs as jobs, which this process, a worker or a cluster's node can train."""

import logging
import re
import sys
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import cloudpickle
from filelock import FileLock

from mtg.config import Config
from mtg.errors import InputError
from mtg.files import paths
from mtg.files.storage import write_text
from mtg.runs.fit import fit
from mtg.runs.process_group import ProcessGroup
from mtg.runs.training import Training, quiet_lightning

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """One run of a study."""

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


@dataclass
class Jobs:
    """Those of the study in `folder`. `finish` draws the report of a finished folder."""

    folder: Path
    jobs: Sequence[Job]
    finish: Callable[[Path], object]
    shared: Training | None = None

    def is_finished(self, job: Job) -> bool:
        return (self.folder / job.folder / paths.RESULTS).exists()

    def train(self, job: Job) -> bool:
        """Whether it ended well. A failure costs only its own run."""
        try:
            if self.shared is None:
                with quiet_lightning():
                    self.shared = Training.of(
                        job.config, job.config.data(), ProcessGroup(job.config.trainer())
                    )
            folder = self.folder / job.folder
            # Another command may be at this run. It is then finished by the time that this one has the lock.
            with self.shared.processes.holding(folder / ".job.lock"):
                (folder / paths.FAILURE).unlink(missing_ok=True)
                fit(job.config, folder, True, self.finish, self.shared, self.folder / paths.SEARCH)
        except Exception as error:
            if self.shared and self.shared.processes.size > 1 and not isinstance(error, InputError):
                raise  # the other processes may not have failed, and would fall out of step
            self.fail(job, error)
            return False
        return True

    def fail(self, job: Job, error: Exception) -> None:
        log.error("%s failed: %s", job.folder, error)
        write_text(self.folder / job.folder / paths.FAILURE, f"{type(error).__name__}: {error}\n")

    def report(self) -> None:
        with FileLock(self.folder / ".lock"):  # so that the last process to end writes the tables last
            finished = [results.parent for results in self.folder.glob(f"*/{paths.RESULTS}")]
            for run in finished:
                if not (run / paths.PAGE).exists():  # a stop came between its results and its page
                    self.finish(run)
            if finished:
                self.finish(self.folder)

    def packed(self) -> "Parcel":
        """A data source goes without what it has read, so each process reads the data once."""
        data = copy(self.jobs[0].config.data_object)
        if data is not None:
            data.forget()
            data.trainer = None
        jobs = [replace(job, config=replace(job.config, data_object=data)) for job in self.jobs]
        named = set(re.findall(r"\b__main__\.(\w+)", repr([job.config.settings for job in jobs])))
        named |= {type(data).__name__} if type(data).__module__ == "__main__" else set()
        of_main = {name: item for name, item in vars(sys.modules["__main__"]).items() if name in named}
        try:
            content = cloudpickle.dumps((of_main, Jobs(self.folder.absolute(), jobs, self.finish)))
        except Exception as error:  # an object may refuse in any way
            raise InputError(
                f"The study cannot be sent to other processes: {error}. Let the data open its files when it first "
                "reads them, or train in one process."
            ) from None
        return Parcel(list(sys.path), content)


@dataclass(frozen=True)
class Parcel:
    """Jobs for another process, with the classes that a script or a notebook has defined for them."""

    import_paths: list[str]
    content: bytes

    def opened(self) -> Jobs:
        sys.path += [path for path in self.import_paths if path not in sys.path]
        try:
            of_main, jobs = cloudpickle.loads(self.content)
        except (AttributeError, ImportError) as error:
            raise InputError(
                f"Another process cannot open the study: {error}. Install your classes as a module."
            ) from None
        vars(sys.modules["__main__"]).update(of_main)
        return jobs


def first_of_each_seed_first(jobs: Sequence[Job]) -> list[Job]:
    """The runs of a seed share their tuning and searches, so two that start together would wait for each other."""
    places = [
        sum(other.config["seed"] == job.config["seed"] for other in jobs[:place])
        for place, job in enumerate(jobs)
    ]
    return [jobs[place] for place in sorted(range(len(jobs)), key=places.__getitem__)]
