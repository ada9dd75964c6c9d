"""A user's own torch Datasets as a data source."""

from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence, Sized
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import ConcatDataset, Dataset, IterableDataset

from mtg.data.arrays import ArrayPreprocessor
from mtg.data.batch import Inputs, map_tensors, tensors_of
from mtg.data.examples import SPLITS, Examples, consecutive_splits
from mtg.data.fingerprint import checksum_of, repeats
from mtg.data.labels import OwnLabels
from mtg.data.module import TaskDataModule
from mtg.data.seeding import seeded
from mtg.errors import InputError, listed, unknown
from mtg.tasks.task import Task

_LABEL_KEYS = ("labels", "label", "targets", "target", "y")


class Datasets(TaskDataModule):
    """Three map-style Datasets. All their items are read once before training, for the labels.

    An item is a pair (input, labels), or a dict that holds its labels under "labels" or under the tasks'
    names, and whose other entries are the input. Labels are m numbers or a dict by task, with NaN or None
    where one is missing. An input is a tensor, or a dict or tuple of them, and reaches the backbone as such.

    Where each task has its own examples, each split is a dict with one Dataset per task, and an item has one label.

    >>> items = [({"x": torch.randn(3)}, [row % 2]) for row in range(8)]
    >>> Datasets(items, items, items, tasks=["odd"]).sample_inputs()["x"].shape
    torch.Size([2, 3])
    >>> own = {"north": items, "south": items[:6]}
    >>> [task.own_examples for task in Datasets(own, own, own, tasks=["north", "south"]).tasks]
    [(8, 8), (6, 6)]
    """

    def __init__(
        self,
        train: Dataset | Mapping[str, Dataset],
        val: Dataset | Mapping[str, Dataset],
        test: Dataset | Mapping[str, Dataset],
        tasks: list[str | Task],
        collate_fn: Callable[[list[Any]], Any] | None = None,
        **kwargs: Any,
    ) -> None:
        """
        Args:
            train: The Dataset to train on, or one for each task, by its name.
            val: The Dataset that chooses the checkpoint and the grouping.
            test: The Dataset to report on.
            tasks: The tasks, in the order of the labels. A bare name is a binary task.
            collate_fn: Turns a list of items into a batch, as for a DataLoader. Inputs that vary in length
                need one that pads them.
        """
        super().__init__(**kwargs)
        self.parts: list[Any] = [train, val, test]
        self.collate_fn = collate_fn
        self.declared_tasks = [Task(task) if isinstance(task, str) else task for task in tasks]

    def load(self) -> Examples:
        if any(map(_is_by_task, self.parts)):
            return self._load_own()
        for split, part in zip(SPLITS, self.parts, strict=True):
            _check_indexed(part, split)
        items = _Items(self.parts, [task.name for task in self.declared_tasks], self.collate_fn)
        splits = consecutive_splits([len(part) for part in self.parts])
        return Examples(self.declared_tasks, items, items.labels, splits, items.preprocessor())

    def _load_own(self) -> Examples:
        positions = {task.name: position for position, task in enumerate(self.declared_tasks)}
        for split, by_task in zip(SPLITS, self.parts, strict=True):
            if not _is_by_task(by_task):
                raise InputError(
                    f"Give the {split} data as a dict with a Dataset for each task, like the rest."
                )
            for name, part in by_task.items():
                if name not in positions:
                    raise unknown(f"task in the {split} data:", name, positions)
                _check_indexed(part, f"{split} ({name})")
        owners = [(positions[name], part) for by_task in self.parts for name, part in by_task.items()]
        items = _Items([part for _, part in owners], ["label"], self.collate_fn)
        task = np.repeat([position for position, _ in owners], [len(part) for _, part in owners])
        splits = consecutive_splits([sum(map(len, by_task.values())) for by_task in self.parts])
        labels = OwnLabels(items.labels[:, 0], task, len(self.declared_tasks))
        return Examples(self.declared_tasks, items, labels, splits, items.preprocessor())


def _is_by_task(part: Any) -> bool:
    """A dict by position is a Dataset."""
    return isinstance(part, Mapping) and bool(part) and 0 not in part


def _check_indexed(dataset: Any, split: str) -> None:
    if isinstance(dataset, IterableDataset) or not (
        isinstance(dataset, Sized) and hasattr(dataset, "__getitem__")
    ):
        raise InputError(
            f"The {split} data, a {type(dataset).__name__}, cannot be read by position, which mtg needs to shuffle, "
            "share out and resume it. Give a map-style Dataset, or list(dataset) if it fits in memory. To stream an "
            "IterableDataset, pass its DataLoader to your own Trainer, with max_steps, or to mtg.fit(model=...)."
        )


class _Items:
    """The Datasets one after another. It reads them once, for their labels and their checksum."""

    def __init__(
        self, parts: Sequence[Dataset], names: Sequence[str], collate: Callable[[list[Any]], Any] | None
    ) -> None:
        self._items: ConcatDataset[Any] = ConcatDataset(parts)
        self._names, self._collate, self._checksum = names, collate, 0
        self.varies_in_shape = collate is not None
        steady = [repeats(part.__getitem__, range(len(cast(Sized, part)))) for part in parts]
        labels, shapes = [], None
        with seeded():
            for row in range(len(self._items)):
                inputs, item_labels = self._split(self._items[row])
                labels.append(self._numbers(item_labels))
                if steady[bisect_right(self._items.cumulative_sizes, row)]:
                    self._checksum = checksum_of(inputs, self._checksum)
                if collate is None:
                    shapes = _same_shapes(shapes, inputs)
        self.labels = np.array(labels).reshape(-1, len(names))

    def __getitem__(self, rows: np.ndarray) -> Inputs:
        items = [self._items[row] for row in rows.tolist()]
        if self._collate is None:
            inputs = [self._split(item)[0] for item in items]
            stacked = map(torch.stack, zip(*(tensors_of(_as_tensors(one)) for one in inputs), strict=True))
            return map_tensors(lambda _: next(stacked), _as_tensors(inputs[0]))
        batch = self._collate(items)
        if isinstance(batch, Mapping):
            return self._without_labels(batch)
        if isinstance(batch, tuple | list):
            return batch[0] if len(batch) == 2 else batch[:-1]
        return batch

    def checksum(self) -> int:
        return self._checksum

    def preprocessor(self) -> ArrayPreprocessor | None:
        """Only inputs that are one array of one shape can come from .npy files."""
        if self.varies_in_shape or not len(self._items):
            return None
        with seeded():
            first = self[np.arange(1)]
        dtype = str(getattr(first, "dtype", "")).removeprefix("torch.")
        return ArrayPreprocessor(list(first.shape[1:]), dtype) if isinstance(first, Tensor) else None

    def _split(self, item: Any) -> tuple[Any, Any]:
        if isinstance(item, tuple | list) and len(item) >= 2:
            return item[0], item[1]
        if isinstance(item, Mapping):
            keys = [key for key in _LABEL_KEYS if key in item]
            by_name = any(name in item for name in self._names)
            if by_name or keys:
                return self._without_labels(item), item if by_name else item[keys[0]]
        found = f"a dict of {listed(item)}" if isinstance(item, Mapping) else f"a {type(item).__name__}"
        raise InputError(
            "A Dataset's items must be (input, a number for each task), or dicts with the labels under "
            f"'labels' or under the tasks' names. Found {found}."
        )

    def _without_labels(self, item: Mapping[str, Any]) -> dict[str, Any]:
        return {
            key: value for key, value in item.items() if key not in _LABEL_KEYS and key not in self._names
        }

    def _numbers(self, labels: Any) -> np.ndarray:
        try:
            if isinstance(labels, Mapping):
                labels = [labels.get(name) for name in self._names]
            if isinstance(labels, tuple | list):
                labels = [np.nan if label is None else float(label) for label in labels]
            return np.array(labels.tolist() if isinstance(labels, Tensor) else labels, float).reshape(
                len(self._names)
            )
        except (TypeError, ValueError) as error:
            raise InputError(
                f"A Dataset's items must be (input, a number for each of {len(self._names)} tasks), but: {error}"
            ) from error


def _as_tensors(inputs: Any) -> Inputs:
    """A list of numbers is one tensor, not a tuple of inputs."""
    if isinstance(inputs, Mapping):
        return {key: _as_tensors(inputs[key]) for key in sorted(inputs)}
    if isinstance(inputs, tuple | list):
        if isinstance(inputs, list) and not any(isinstance(part, Tensor | np.ndarray) for part in inputs):
            return map_tensors(lambda tensor: tensor, np.asarray(inputs))
        return tuple(map(_as_tensors, inputs))
    return map_tensors(lambda tensor: tensor, inputs)


def _same_shapes(before: Any, inputs: Any) -> Any:
    shapes = map_tensors(lambda tensor: list(tensor.shape), _as_tensors(inputs))
    if before not in (None, shapes):
        raise InputError(
            f"The Datasets' inputs differ in shape: {before} and {shapes}. Resize them, or give a collate_fn that "
            "pads a batch."
        )
    return shapes
