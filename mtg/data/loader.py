"""Loads batches ahead of the device that waits for them."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, get_worker_info

from mtg.data.batch import Batch, map_tensors, narrowed, tensors_of
from mtg.data.sampling import Step
from mtg.data.seeding import seed_all


class Loader:
    """Loads the steps that `plan` gives when an epoch starts.

    This is no DataLoader, so Lightning leaves the sharding as it is.

    Args:
        read: Gives the batch of these rows.
        plan: Gives the steps of the epoch that starts.
        length: The steps of a whole epoch.
        workers: Loader processes, which live as long as this object.
        pin: Put batches into pinned memory, from which a copy to a GPU does not block.
        read_ahead: Without workers, read the next batch in a thread. `read` must draw no random number.
    """

    def __init__(
        self,
        read: Callable[[np.ndarray], Batch],
        plan: Callable[[], list[Step]],
        length: int,
        workers: int = 0,
        pin: bool = False,
        read_ahead: bool = False,
    ) -> None:
        self._reader, self._plan, self._length = _Reader(read), _Plan(plan), length
        self._workers, self._pin, self._read_ahead = workers, pin, read_ahead

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Batch]:
        if self._workers:
            yield from self._processes
        elif self._read_ahead:
            yield from self._one_ahead()
        else:
            yield from map(self._load, self._plan)

    def _load(self, step: Step) -> Batch:
        return map_tensors(Tensor.pin_memory, self._reader[step]) if self._pin else self._reader[step]

    def _one_ahead(self) -> Iterator[Batch]:
        with ThreadPoolExecutor(1) as thread:
            ready = None
            for step in self._plan:
                ready, due = thread.submit(self._load, step), ready
                if due:
                    yield due.result()
            if ready:
                yield ready.result()

    @cached_property
    def _processes(self) -> DataLoader:
        return DataLoader(
            self._reader,
            batch_size=None,
            sampler=self._plan,
            num_workers=self._workers,
            persistent_workers=True,
            collate_fn=_unchanged,
            worker_init_fn=partial(_obey_only, os.getpid()),
            pin_memory=self._pin,
            generator=torch.Generator(),  # or it would draw from the training's random state
        )


class _Plan:
    def __init__(self, plan: Callable[[], list[Step]]) -> None:
        self._plan = plan

    def __iter__(self) -> Iterator[Step]:
        return iter(self._plan())


class _Reader(Dataset[Batch]):
    def __init__(self, read: Callable[[np.ndarray], Batch]) -> None:
        self._read = read

    def __getitem__(self, step: Step) -> Batch:
        rows, counts = step
        if get_worker_info() is not None:
            seed_all(*rows.tolist())  # a Dataset's random transforms then repeat on resuming
        inputs, targets = narrowed(self._read(rows))
        if not counts:
            for labels in filter(Tensor.is_floating_point, tensors_of(targets)):
                labels.fill_(torch.nan)
        return Batch(inputs, targets)


def _unchanged(batch: Any) -> Any:
    return batch


def _obey_only(trainer: int, worker: int) -> None:
    """torchrun, SLURM and Ctrl-C signal every process. A worker must last until its trainer has saved.

    Under forkserver, that process is not the worker's parent.
    """
    for name in ("SIGINT", "SIGUSR1", "SIGUSR2"):  # SLURM warns of its time limit with either of the last two
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    if hasattr(signal, "sigwaitinfo"):
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
        threading.Thread(target=_end_on_sigterm_from, args=(trainer,), daemon=True).start()
    elif hasattr(os, "setpgrp"):  # macOS cannot tell who sent a signal
        os.setpgrp()


def _end_on_sigterm_from(trainer: int) -> None:
    while signal.sigwaitinfo({signal.SIGTERM}).si_pid != trainer:
        pass
    os._exit(0)
