"""Reads a user's loader in an order that depends on a key alone, so that processes can share it and a run resume."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import count, islice
from typing import Any

import torch
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from mtg.data.batch import UsersBatch
from mtg.data.fingerprint import checksum_of
from mtg.data.seeding import seeded
from mtg.errors import InputError

# It seeds a pass over a loader. Its last number is that of the pass.
Key = tuple[int, ...]

_END = object()
_PASSED_ON = (
    "collate_fn",
    "multiprocessing_context",
    "num_workers",
    "persistent_workers",
    "pin_memory",
    "prefetch_factor",
    "timeout",
    "worker_init_fn",
)


class Stream:
    """Reads anything that gives batches when it is iterated. To reach a batch, it reads all those before it.

    Attributes:
        length: The number of batches in a pass, or None if the loader does not say.
    """

    def __init__(self, loader: Iterable[Any], split: str) -> None:
        self.loader = loader
        self.split = split
        self.length: int | None = None
        with suppress(TypeError, NotImplementedError):
            self.length = len(loader)  # type: ignore[arg-type]

    def whole_pass(self, key: Key) -> Iterator[UsersBatch]:
        """Yield the batches of one pass. Each is read under a random state of its own."""
        with seeded(*key):
            _begin_pass(self.loader, key[-1])
            batches = iter(self.loader)
        for position in count():
            with seeded(*key, position):
                content = next(batches, _END)
            if content is _END:
                return
            yield UsersBatch(content, examples_in(content))

    def read(self, key: Key, positions: range) -> Iterator[UsersBatch]:
        """Yield the batches at these positions of one pass."""
        return islice(self.whole_pass(key), positions.start, positions.stop, positions.step)

    def endless(self, seed: int) -> Iterator[UsersBatch]:
        """Yield the batches of one pass after another."""
        for number in count():
            batches = self.whole_pass((seed, number))
            first = next(batches, None)
            if first is None:
                raise self.no_batch()
            yield first
            yield from batches

    def no_batch(self) -> InputError:
        """Give the error for a pass that is empty."""
        return InputError(
            f"The {self.split} loader gives no batch. Check its size and `drop_last`. A stream must start anew each "
            "time that it is iterated."
        )

    def is_sharded(self) -> bool:
        """Say whether the loader gives each process other batches by itself. All processes must ask together."""
        first = next(self.whole_pass((0, 0)), None)
        by_rank: list[Any] = [None] * torch.distributed.get_world_size()
        torch.distributed.all_gather_object(by_rank, None if first is None else checksum_of(first.content))
        return len(set(by_rank)) > 1


class Indexed(Stream):
    """Reads a DataLoader of a map-style Dataset. It loads only the batches that are asked for."""

    loader: DataLoader

    def __init__(self, loader: DataLoader, split: str) -> None:
        super().__init__(loader, split)
        self._rows: list[Any] = []  # for each batch that is to be loaded

    def whole_pass(self, key: Key) -> Iterator[UsersBatch]:
        return self.read(key, range(len(self.loader)))

    def read(self, key: Key, positions: range, rank: int = 0, ranks: int = 1) -> Iterator[UsersBatch]:
        """Yield this process's share of the batches at these positions of one pass."""
        with seeded(*key):
            _begin_pass(self.loader, key[-1])
            by_position = list(self.loader.batch_sampler or ())
        positions = range(positions.start, min(positions.stop, len(by_position)), positions.step)
        shares = [_share(by_position[position], rank, ranks) for position in positions]
        self._rows[:] = shares
        with seeded(*key, positions.start, rank):
            batches = iter(self._loader_of_rows)
        for position, rows in zip(positions, shares, strict=True):
            with seeded(*key, position, rank):
                content = next(batches)
            yield UsersBatch(content, len(rows))

    def is_sharded(self) -> bool:
        samplers = (self.loader.sampler, getattr(self.loader.batch_sampler, "sampler", None))
        return any(isinstance(one, DistributedSampler) and one.num_replicas > 1 for one in samplers)

    @cached_property
    def _loader_of_rows(self) -> DataLoader:
        settings = {name: getattr(self.loader, name) for name in _PASSED_ON}
        return DataLoader(self.loader.dataset, batch_sampler=self._rows, **settings)


class _SideBySide:
    """Gives one batch of each loader at once, as Lightning does in training. The shorter ones start again."""

    def __init__(self, loaders: Mapping[Any, Any] | Sequence[Any]) -> None:
        self._names = list(loaders) if isinstance(loaders, Mapping) else None
        self._loaders = list(loaders.values() if isinstance(loaders, Mapping) else loaders)

    def __len__(self) -> int:
        return max(map(len, self._loaders))

    def __iter__(self) -> Iterator[Any]:
        iterators = [iter(loader) for loader in self._loaders]
        ended = set()
        while True:
            parts = []
            for place, loader in enumerate(self._loaders):
                part = next(iterators[place], _END)
                if part is _END:
                    ended.add(place)
                    iterators[place] = iter(loader)
                    part = next(iterators[place], _END)
                parts.append(part)
            if len(ended) == len(parts) or any(part is _END for part in parts):
                return
            yield parts if self._names is None else dict(zip(self._names, parts, strict=True))


def stream_of(loader: Any, split: str) -> Stream:
    """Choose how to read what a DataModule gives for a split."""
    if type(loader).__name__ == "CombinedLoader":  # of either of Lightning's packages
        loader = loader.iterables
    if holds_loaders(loader):
        is_single = not isinstance(loader, Mapping) and len(loader) == 1
        loader = loader[0] if is_single else _SideBySide(loader)
    if isinstance(loader, Iterator):
        raise InputError(
            f"The {split} loader is a {type(loader).__name__}, which can be read only once. Give a DataLoader, or an "
            "object whose __iter__ starts anew."
        )
    is_map_style = isinstance(loader, torch.utils.data.Dataset) and not isinstance(loader, IterableDataset)
    if is_map_style or isinstance(loader, str | Mapping) or not isinstance(loader, Iterable):
        raise InputError(
            f"The {split} data is a {type(loader).__name__}, which gives no batches. Put a Dataset in a DataLoader."
        )
    stream = Stream(loader, split)
    if not isinstance(loader, DataLoader) or type(loader).__iter__ is not DataLoader.__iter__:
        return stream
    has_batches_of_rows = loader.batch_sampler is not None and not isinstance(loader.dataset, IterableDataset)
    return Indexed(loader, split) if has_batches_of_rows and stream.length else stream


def holds_loaders(value: Any) -> bool:
    """Say whether this is a list or a dict of DataLoaders."""
    parts = value.values() if isinstance(value, Mapping) else value if isinstance(value, list | tuple) else ()
    return any(isinstance(part, DataLoader) for part in parts)


def examples_in(content: Any) -> int:
    """Count a batch's examples, as the most common length of its fields.

    >>> examples_in({"x": torch.zeros(4, 9), "id": list("abcd"), "scale": torch.ones(9)})
    4
    """
    lengths = Counter(_field_lengths(content, is_batch=True))
    return max(lengths.most_common(1)[0][0], 1) if lengths else 1


def _field_lengths(value: Any, is_batch: bool = False) -> Iterator[int]:
    if getattr(value, "shape", None):
        yield value.shape[0]
    elif isinstance(value, list | tuple) and not is_batch:
        yield len(value)
    elif isinstance(value, list | tuple):
        for field in value:
            yield from _field_lengths(field)
    else:
        fields = value if isinstance(value, Mapping) else getattr(value, "__dict__", {})
        for field in fields.values():
            yield from _field_lengths(field)


def _share(rows: Any, rank: int, ranks: int) -> Any:
    """Every process takes the whole of a batch that is too small to share, which leaves its mean as it is."""
    return rows if ranks == 1 or len(rows) < 2 * ranks else rows[rank::ranks]


def _begin_pass(loader: Any, number: int) -> None:
    """Tell a loader's parts which pass begins, and seed any generator of their own from torch's random state."""
    batch_sampler = getattr(loader, "batch_sampler", None)
    parts: list[Any] = [
        loader,
        batch_sampler,
        getattr(batch_sampler, "sampler", None),
        getattr(loader, "dataset", None),
    ]
    for part in parts:
        if hasattr(part, "set_epoch"):
            part.set_epoch(number)
        generator = getattr(part, "generator", None)
        if isinstance(generator, torch.Generator):
            generator.manual_seed(int(torch.randint(2**62, ())))
