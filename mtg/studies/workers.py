"""`--jobs`: several runs of a study at once, each in a worker process with a GPU or a share of the cores."""

import gc
import logging
import math
import multiprocessing
import os
import signal
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any

import joblib
import torch
from joblib.externals import loky
from joblib.externals.loky.process_executor import ShutdownExecutorError

from mtg.errors import InputError, Stopped
from mtg.progress import Bar, Row, shown_on
from mtg.runs.process_group import ProcessGroup, exit_with_parent
from mtg.runs.signals import STOPS, swap_handlers
from mtg.studies.jobs import Job, Jobs, Parcel, first_of_each_seed_first

log = logging.getLogger(__name__)

_THREAD_COUNTS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS")
_SECONDS_BETWEEN_LOOKS = 0.5


def environments(count: int, accelerator: str, runs: int) -> list[dict[str, str]]:
    """The variables that give each worker its hardware. A count of -1 is a worker for each GPU, or else each core."""
    gpus, cores = torch.cuda.device_count() if accelerator == "cuda" else 0, joblib.cpu_count()
    count = min(gpus or cores if count == -1 else count, runs)
    if 0 < gpus < count:
        log.warning(
            "%d jobs share %d GPUs, so each GPU needs memory for %d runs.", count, gpus, -(-count // gpus)
        )
    threads = dict.fromkeys(_THREAD_COUNTS, str(min(max(cores // count, 1), torch.get_num_threads())))
    if not gpus:
        return [threads] * count
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    names = [name.strip() for name in visible.split(",")] if visible else list(map(str, range(gpus)))
    return [threads | {"CUDA_VISIBLE_DEVICES": names[worker % gpus]} for worker in range(count)]


def check_one_device(processes: ProcessGroup, devices: object) -> None:
    if processes.size > 1 or isinstance(devices, list):
        raise InputError(
            "With --jobs, each run takes one device. Unset trainer.devices, and start mtg once, without torchrun. "
            "CUDA_VISIBLE_DEVICES chooses the GPUs."
        )


@contextmanager
def started_workers(places: Sequence[dict[str, str]]) -> Iterator[list["Worker"]]:
    """They import torch while the study is being checked."""
    with ExitStack() as held:
        yield [held.enter_context(closing(Worker(environment))) for environment in places]


def train_at_once(study: Jobs, workers: Sequence["Worker"]) -> Iterator[tuple[Job, bool]]:
    """Each job as it ends, and whether it ended well. Ctrl-C or SIGTERM lets all of them save and stop."""
    waiting, parcel = first_of_each_seed_first(study.jobs), study.packed()
    running: dict[Future[bool], tuple[Worker, Job]] = {}
    signals: list[int] = []

    def note(number: int, _: object) -> None:
        if signals and number == signal.SIGINT:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait
        signals.append(number)

    with _handling(note, *STOPS):
        while running or (waiting and not signals):
            busy = dict(running.values())
            for worker in workers:
                if worker not in busy and waiting and not signals:
                    seeds = {job.config["seed"] for job in busy.values()}
                    busy[worker] = job = min(waiting, key=lambda job: job.config["seed"] in seeds)
                    waiting.remove(job)
                    running[worker.start(job, study.jobs.index(job), parcel)] = worker, job
            ended, _ = wait(running, _SECONDS_BETWEEN_LOOKS, FIRST_COMPLETED)
            for worker in busy:
                worker.listen()
                if signals:
                    worker.stop()
            for future in ended:
                worker, job = running.pop(future)
                if (is_done := worker.outcome(future)) is None and not signals:
                    study.fail(job, InputError("Its process was killed. Out of memory? Then lower --jobs."))
                if is_done or not signals:
                    yield job, bool(is_done)
    if signals:
        raise Stopped(signals[0])


@contextmanager
def _handling(handler: Any, *numbers: int) -> Iterator[None]:
    before = swap_handlers(dict.fromkeys(numbers, handler))
    try:
        yield
    finally:
        swap_handlers(before)


class Worker:
    """It has an executor of its own, since a death breaks all the work of one."""

    def __init__(self, environment: dict[str, str]) -> None:
        self._environment = environment
        self._pid: int | None = None
        self._open = ExitStack()
        self._launch()

    def _launch(self) -> None:
        self._messages, sender = multiprocessing.Pipe(duplex=False)
        self._executor = loky.ProcessPoolExecutor(
            1, initializer=_set_up, initargs=(sender, os.getpid()), env=self._environment
        )
        self._has_parcel = False
        with _handling(signal.SIG_IGN, signal.SIGINT):  # it inherits that, and is told when to stop
            self._executor.submit(int)

    def start(self, job: Job, number: int, parcel: Parcel) -> Future[bool]:
        try:
            future = self._executor.submit(_train, number, None if self._has_parcel else parcel)
        except (BrokenExecutor, ShutdownExecutorError):
            self._launch()
            future = self._executor.submit(_train, number, parcel)
        self._job, self._pid, self._has_parcel = job, None, True
        self._bar = self._open.enter_context(Bar(job.folder))
        return future

    def listen(self) -> None:
        with suppress(EOFError, OSError):  # it has died, which its future says
            while self._messages.poll():
                match self._messages.recv():
                    case Row(title, done, total):
                        title = title.removeprefix(f"{self._job.label}: ")
                        self._bar.update(title=f"{self._job.folder}: {title}", done=done, total=total)
                    case int(pid):
                        self._pid = pid
                    case (level, text):
                        log.log(level, "%s", text)

    def stop(self) -> None:
        if self._pid:
            with suppress(ProcessLookupError):
                os.kill(self._pid, signal.SIGTERM)
            self._pid = None

    def outcome(self, future: Future[bool]) -> bool | None:
        """None if its process has died or was stopped. The next job then gets a new one."""
        self._open.close()
        with suppress(BrokenExecutor):
            if (is_done := future.result()) is not None:
                return is_done
        self.close()
        return None

    def close(self) -> None:
        self._open.close()
        self._executor.shutdown(kill_workers=True)


# In a worker


class _Parent(logging.Handler):
    """Takes the worker's warnings and progress."""

    def __init__(self, pipe: Any) -> None:
        super().__init__(logging.WARNING)
        self.pipe = pipe

    def emit(self, record: logging.LogRecord) -> None:
        self.pipe.send((record.levelno, record.getMessage()))

    def draw(self, rows: Sequence[Row]) -> None:
        if rows:
            self.pipe.send(rows[-1])


_parent: _Parent
_study: Jobs


def _set_up(pipe: Any, parent: int) -> None:
    global _parent
    logging.getLogger("mtg").addHandler(_parent := _Parent(pipe))
    gc.freeze()  # searching the imports' million objects for garbage would slow every run
    exit_with_parent(parent)
    multiprocessing.set_start_method(None, force=True)  # torch's loader workers cannot start in loky's way
    loky.process_executor._MAX_MEMORY_LEAK_SIZE = math.inf  # a larger model is no leak


def _train(number: int, parcel: Parcel | None) -> bool | None:
    global _study
    _parent.pipe.send(os.getpid())
    with shown_on(_parent), suppress(Stopped):
        if parcel:
            _study = parcel.opened()
        return _study.train(_study.jobs[number])
    return None
