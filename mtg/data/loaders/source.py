"""Makes a user's DataModule or loaders a data source, without looking into their batches."""

import logging
import math
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from filelock import FileLock
from lightning_fabric.plugins.environments import LightningEnvironment
from pytorch_lightning import LightningDataModule, Trainer

from mtg.data.batch import Batch, UsersBatch, to_device
from mtg.data.examples import SPLITS, Examples
from mtg.data.fingerprint import checksum_of
from mtg.data.loader import Loader
from mtg.data.loaders.reading import Indexed, Stream, stream_of
from mtg.data.module import DataOrigin, TaskDataModule, is_data_module
from mtg.data.sampling import BLOCKS
from mtg.data.seeding import seeded
from mtg.errors import InputError
from mtg.tasks.task import Task

log = logging.getLogger(__name__)

_SCORING = (0, 0)  # the key of every pass that validates or tests, so that all see the same batches
_MOST_COUNTED = 10_000  # batches of a stream. Beyond, it may be endless
_EPOCHS_OF_A_STREAM = 20


class Findings(NamedTuple):
    """Holds what the data must know of the module that reads it.

    Attributes:
        tasks: One for each of the module's losses.
        val_rows: For each validation batch, the number of rows in which its losses come.
        checksum: Tells this module from another.
        traits: What the models must know of it.
    """

    tasks: list[Task]
    val_rows: list[int]
    checksum: int
    traits: Any


class Loaders(TaskDataModule):
    """Shares a user's loaders out among the processes.

    They share each training batch of a map-style Dataset. Otherwise they take whole batches in turn.

    A `Batch` has a `UsersBatch` as its inputs. Its targets are one number, which is 0 if the batch does not count.

    Args:
        source: A LightningDataModule of either package, or the loaders as (train, val, test) or by those names.
        limits: The config's `trainer` section, which says how much of a stream to read.
        survey: Tries the user's module on this data.
    """

    def __init__(
        self,
        source: Any,
        limits: Mapping[str, Any] | None = None,
        survey: Callable[["Loaders"], Findings] | None = None,
    ) -> None:
        super().__init__()
        self.source = source if is_data_module(type(source)) else _GivenLoaders(source)
        self._limits = limits or {}
        self._survey = survey

    def load(self) -> Examples:
        raise InputError("This needs mtg's own data sources, whose examples it can read one by one.")

    def forget(self) -> None:
        super().forget()
        self.source.trainer = None

    @cached_property
    def findings(self) -> Findings:
        """It is what the survey of the user's module found."""
        assert self._survey is not None
        return self._survey(self)

    @cached_property
    def tasks(self) -> list[Task]:
        return self.findings.tasks

    @cached_property
    def fingerprint(self) -> dict[str, str]:
        """It has checksums of the tasks, the module, and as much of the data as can be read at little cost."""
        first, again = (checksum_of(next(self.batches_of("val")).content) for _ in range(2))
        parts = {
            "tasks": checksum_of([task.name for task in self.tasks]),
            "splits": checksum_of([self._pass_length(split) for split in SPLITS]),
            "inputs": first if first == again else 0,
            "model": self.findings.checksum,
        }
        return {name: f"{value:08x}" for name, value in parts.items()}

    @cached_property
    def _state(self) -> dict[str, Any]:
        return self.fingerprint

    # Reading

    def batches_of(self, split: str) -> Iterator[UsersBatch]:
        """Yield the batches of one pass over a split, as the user's loader gives them."""
        return self._stream(split).read(_SCORING, self._positions(split))

    def moved(self, batch: UsersBatch, device: torch.device) -> UsersBatch:
        """Move a batch to a device, through the hooks of the user's DataModule."""
        source = self._prepared_source()
        content = source.on_before_batch_transfer(batch.content, 0)
        content = source.transfer_batch_to_device(content, device, 0)
        return UsersBatch(source.on_after_batch_transfer(content, 0), batch.size)

    def sample_inputs(self, count: int = 2) -> UsersBatch:
        return self.moved(next(self.batches_of("val")), torch.device("cpu"))

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        return self._on_device(batch, device)

    def on_after_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        return batch

    def _on_device(self, batch: Batch, device: torch.device) -> Batch:
        return Batch(self.moved(batch.inputs, device), to_device(batch.targets, device))

    def setup(self, stage: str) -> None:
        stream = self._stream("train")
        is_shared = isinstance(stream.loader, Loader) or (
            isinstance(stream, Indexed) and not stream.is_sharded()
        )
        self.batch_size_is = "global" if is_shared else "per_device"

    def train_dataloader(self) -> Any:
        stream = self._stream("train")
        seed = self.shuffle_seed
        if isinstance(stream.loader, Loader):  # one of mtg's own, which deals its rows out and resumes
            return _Batches(lambda: stream.whole_pass((seed, self._position[0])), len(stream.loader))
        rank, ranks = self._share_of(stream)
        steps = self._epoch_steps(self._place[1] if stream.length is None else ranks, stream)
        going_on: list[Iterator[UsersBatch]] = []

        def rest_of_epoch() -> Iterator[UsersBatch]:
            epoch, done = self._position
            if isinstance(stream, Indexed):
                return stream.read((seed, epoch), range(done, steps), rank, ranks)
            if not going_on:
                before = (
                    self.trainer.fit_loop.epoch_loop.batch_progress.total.completed if self.trainer else 0
                )
                going_on.append(islice(stream.endless(seed), before * ranks + rank, None, ranks))
            return islice(going_on[0], steps - done)

        return _Batches(rest_of_epoch, steps)

    def val_dataloader(self) -> Any:
        return self._scoring_batches("val")

    def test_dataloader(self) -> Any:
        return self._scoring_batches("test")

    def val_blocks(self) -> list[np.ndarray]:
        rows = self.findings.val_rows
        rank, ranks = self._share_of(self._stream("val"))
        if sum(rows) < 2 or ranks != self._place[1]:
            return []
        blocks = np.split(np.arange(sum(rows)) % BLOCKS, np.cumsum(rows)[:-1])
        return blocks[rank::ranks] or blocks[:1]

    def _scoring_batches(self, split: str) -> "_Batches":
        stream = self._stream(split)
        rank, ranks = self._share_of(stream)
        positions = self._positions(split)
        own = positions[rank::ranks]
        # A process with no batch of its own takes one that does not count, and so keeps pace with the others.
        return _Batches(lambda: stream.read(_SCORING, own or positions[:1]), len(own) or 1, bool(own))

    def _share_of(self, stream: Stream) -> tuple[int, int]:
        """Give this process's turn among so many. A loader that is sharded already is all its own."""
        rank, ranks = self._place
        return (0, 1) if ranks > 1 and stream.is_sharded() else (rank, ranks)

    # Sizes

    def _epoch_steps(self, processes: int, stream: Stream | None = None) -> int:
        stream = stream or self._stream("train")
        batches = stream.length or self._pass_length("train")
        if batches is None:
            limit = self._batch_limit("limit_train_batches")
            return limit or math.ceil(self._limits["max_steps"] / _EPOCHS_OF_A_STREAM)
        if isinstance(stream, Indexed):
            return batches
        if batches < processes:
            raise InputError(
                f"The train loader has {batches} batches for {processes} devices. Use fewer devices."
            )
        return batches // processes

    def _val_steps(self, processes: int) -> int:
        return math.ceil(len(self._positions("val")) / processes)

    def _sample_counts(self) -> dict[str, int]:
        counts = {}
        for split in SPLITS if self._has_test_data else ["train"]:
            stream = self._stream(split)
            if isinstance(stream, Indexed):
                with seeded():
                    counts[split] = sum(map(len, stream.loader.batch_sampler or ()))
        return counts

    @property
    def _origin(self) -> DataOrigin:
        return DataOrigin("Loaders" if isinstance(self.source, _GivenLoaders) else type(self.source).__name__)

    def _positions(self, split: str) -> range:
        """Give the positions of a split's batches. Without test data, every second validation batch tests."""
        positions = range(self._pass_length(split) or _MOST_COUNTED)
        if split == "train" or self._has_test_data:
            return positions
        if len(positions) < 2:
            raise InputError("There is no test loader, and only one validation batch. Give a test loader.")
        return positions[split == "test" :: 2]

    def _pass_length(self, split: str) -> int | None:
        """Give the number of batches in a split's loader, or None for a training stream that need not be counted."""
        if split not in self._lengths:
            stream = self._stream(split)
            self._lengths[split] = self._counted(stream) if stream.length is None else stream.length
            if self._lengths[split] == 0:
                raise stream.no_batch()
        return self._lengths[split]

    @cached_property
    def _lengths(self) -> dict[str, int | None]:
        return {}

    def _counted(self, stream: Stream) -> int | None:
        is_training = stream.split == "train"
        setting = "max_steps" if is_training else "limit_val_batches"
        limit = self._batch_limit(setting)
        if is_training and (limit or self._batch_limit("limit_train_batches")):
            return None
        count = sum(1 for _ in islice(stream.whole_pass(_SCORING), limit or _MOST_COUNTED))
        if count == _MOST_COUNTED and not limit:
            raise InputError(
                f"The {stream.split} loader has no length, and goes on past {_MOST_COUNTED:,} batches. Say how much "
                f"of it to read, with trainer.{setting}."
            )
        return count

    def _batch_limit(self, setting: str) -> int | None:
        value = self._limits.get(setting)
        return value if isinstance(value, int) and value > 0 else None

    # The user's DataModule

    def _stream(self, split: str) -> Stream:
        name = "val" if split == "test" and not self._has_test_data else split
        with seeded():
            return stream_of(self._loader_of(name), split)

    def _loader_of(self, split: str) -> Any:
        source = self._prepared_source()
        if not _implements(source, split):
            raise InputError(
                f"The data has no {split} loader. mtg trains on one, and chooses the groups and the epoch on another: "
                "give both train and val."
            )
        return getattr(source, f"{split}_dataloader")()

    @cached_property
    def _has_test_data(self) -> bool:
        if _implements(self.source, "test") and self._loader_of("test") is not None:
            return True
        log.warning("There is no test loader, so every second validation batch is set aside for testing.")
        return False

    def _prepared_source(self) -> Any:
        """Give the user's DataModule, once it is set up and knows the Trainer."""
        self.source.trainer = self.trainer or self.idle_trainer
        if isinstance(self.source, TaskDataModule):
            self.source.shuffle_seed = self.shuffle_seed
        _ = self._setup
        return self.source

    @cached_property
    def _setup(self) -> None:
        # The processes of a node take turns, so that only the first downloads.
        name = zlib.crc32(f"{Path.home()} {type(self.source).__qualname__}".encode())
        with FileLock(Path(tempfile.gettempdir(), f"mtg-prepare-{name:08x}.lock")), seeded():
            self.source.prepare_data()
        for stage in ("fit", "test") if _implements(self.source, "test") else ("fit",):
            with seeded():  # so that a random split is the same in every stage, process and run
                self.source.setup(stage)

    @cached_property
    def idle_trainer(self) -> Trainer:
        """It stands for the run's Trainer until there is one, since users' code often asks `self.trainer`."""
        trainer: Any = Trainer(accelerator="cpu", devices=1, barebones=True, plugins=[LightningEnvironment()])
        trainer.datamodule = self
        return trainer


@dataclass(frozen=True)
class _Batches:
    """Gives Lightning the batches of an epoch. It is no DataLoader, so Lightning leaves its sharding alone."""

    read: Callable[[], Iterable[UsersBatch]]
    length: int
    counts: bool = True

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Batch]:
        for batch in self.read():
            yield Batch(batch, torch.tensor([float(self.counts)]))


class _GivenLoaders(LightningDataModule):
    def __init__(self, loaders: Any) -> None:
        super().__init__()
        if isinstance(loaders, list | tuple) and len(loaders) <= len(SPLITS):
            loaders = dict(zip(SPLITS, loaders, strict=False))
        if not isinstance(loaders, Mapping) or not set(loaders) <= set(SPLITS):
            raise InputError(
                f"Beside `model`, the data is a LightningDataModule or the loaders (train, val, test), and not a "
                f"{type(loaders).__name__} like this one."
            )
        self.loaders = loaders

    def train_dataloader(self) -> Any:
        return self.loaders["train"]

    def val_dataloader(self) -> Any:
        return self.loaders["val"]

    def test_dataloader(self) -> Any:
        return self.loaders["test"]


def _implements(source: Any, split: str) -> bool:
    """Say whether a DataModule has a loader for this split. Lightning's own method only raises an error."""
    if isinstance(source, _GivenLoaders):
        return source.loaders.get(split) is not None
    hook = getattr(source, f"{split}_dataloader")
    return not getattr(hook, "__qualname__", "").startswith("DataHooks.")
