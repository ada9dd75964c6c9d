"""The base of every data source."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from copy import copy
from functools import cached_property, partial
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor, nn

from mtg.classes import has_base_named, parameters_of
from mtg.data.batch import Batch, Inputs, tensors_of, to_device, to_model_input
from mtg.data.examples import SPLITS, Examples, Rows
from mtg.data.fingerprint import fingerprint_of
from mtg.data.labels import Labels, checksum
from mtg.data.loader import Loader
from mtg.data.sampling import Step, deal_blocks, scoring_steps, training_steps
from mtg.data.seeding import seeded
from mtg.errors import InputError, listed
from mtg.files import hub
from mtg.files.hub import EncoderInputs
from mtg.tasks.task import Task

_USUAL_EPOCHS, _FEWEST_EPOCHS = 30, 10
FEWEST_STEPS, _MOST_STEPS = 360, 6000


class DataOrigin(NamedTuple):
    """Says what a report calls the data: its class's `name`, and the rest as in `Examples`."""

    name: str
    source: str | None = None
    benchmark: str | None = None
    comparable: bool = False


def is_data_module(cls: type) -> bool:
    """Say whether a class is a LightningDataModule, of either of Lightning's two packages."""
    return has_base_named(cls, "LightningDataModule")


class AnyDataModule(ABC):  # noqa: B024
    """Every LightningDataModule counts as a subclass of this."""

    @classmethod
    def __subclasshook__(cls, other: type) -> bool:
        return is_data_module(other)


class TaskDataModule(LightningDataModule, ABC):
    """A data source implements `load`, and may override `augment`. Batching and sharding come from here.

    A batch is (inputs, targets). Targets have the shape (batch, m), with NaN for a missing label and
    regression targets standardised.

    >>> class Parity(TaskDataModule):
    ...     def load(self):
    ...         rows = np.arange(12)
    ...         splits = {"train": rows[:6], "val": rows[6:10], "test": rows[10:]}
    ...         return Examples([Task("odd")], np.eye(12), rows[:, None] % 2.0, splits)
    >>> Parity(batch_size=4).sample_inputs().shape
    torch.Size([2, 12])
    """

    # Whether the models are apt to be so alike that a task's lowest validation loss is luck.
    expects_ties: ClassVar[bool] = False
    # The preset that a run starts from when it is given neither a config nor a backbone.
    preset: ClassVar[str | None] = None
    # While a run trains, its loaders may read these in place of the inputs.
    _frozen_outputs: Rows | None = None
    # Where a source may do what it has to compute before training.
    _device = torch.device("cpu")
    _encoder_name: str | None = None
    # A refit learns from the rows of every split.
    _trains_on_all = False

    def __init__(
        self,
        batch_size: int = 128,
        batch_size_is: Literal["global", "per_device"] = "global",
        num_workers: int = 0,
    ) -> None:
        """
        Args:
            batch_size: Examples in a training step.
            batch_size_is: Whether the devices share a batch of that size, or each takes one.
            num_workers: Loader processes. 0 suits data that is cached or in memory.
        """
        super().__init__()
        if batch_size < 2:
            raise InputError(f"data.batch_size must be at least 2, found {batch_size}.")
        if num_workers < 0:
            raise InputError(f"data.num_workers must be at least 0, found {num_workers}.")
        self.batch_size, self.batch_size_is, self.num_workers = batch_size, batch_size_is, num_workers
        self.shuffle_seed = 0

    @abstractmethod
    def load(self) -> Examples:
        """Read the data. Every process calls this once, so guard a shared cache with a lock."""

    def augment(self, inputs: Tensor) -> Tensor:
        """Vary a training batch, on its device, drawing from torch's global random state."""
        return inputs

    def suit(self, text_model: str | None) -> None:
        """A run says which pretrained text model will read the inputs, if any."""

    def _suit_encoder(self, encoder: EncoderInputs | None) -> None:
        """A run says which pretrained encoder of any kind will read the inputs, if any."""
        self._encoder_name = encoder.name if encoder else None
        self.suit(encoder.name if encoder and not encoder.images else None)

    def keep_outputs(self, stem: nn.Module, key: object, device: torch.device) -> None:
        """A run offers a frozen stem, whose outputs a source may add to its batches. Equal stems have one `key`."""

    def auto_length(self, steps: int) -> tuple[int, int]:
        """For `max_epochs: auto` and epochs of so many steps: the validations, and the epochs between two.

        A small table gets more epochs, not more validations.
        """
        every = math.ceil(FEWEST_STEPS / (_USUAL_EPOCHS * steps))
        return min(max(_MOST_STEPS // steps, _FEWEST_EPOCHS), _USUAL_EPOCHS), every

    def forget(self) -> None:
        """Read the data again when it is next needed."""
        for name in list(vars(self)):
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(self, name)

    def _for_refit(self, inputs: Any = None, labels: Any = None) -> Self:
        """Give a copy in which every row trains. With `inputs` or `labels`, it reads those in place of its own."""
        source = copy(self)
        source.forget()
        source.trainer = None
        source._trains_on_all = True
        given = {"labels": labels} if labels is not None else {}
        takes = [name for name in getattr(self, "path_arguments", ()) if name in parameters_of(type(self))]
        if (inputs is not None and not takes) or not given.keys() <= set(takes):
            what = "table of labels" if given else "other input"
            raise InputError(
                f"{type(self).__name__} takes no {what}. Leave it out, or give a whole data source."
            )
        if inputs is not None:
            given |= {takes[0]: inputs} | {name: None for name in takes if name.startswith(("val_", "test_"))}
        vars(source).update(given)
        return source

    def _arguments(self) -> dict[str, Any] | None:
        """Give the arguments that build such a source again, with None for a DataFrame, if they are known."""
        return None

    @cached_property
    def examples(self) -> Examples:
        examples = self.load()
        return examples._all_in_training() if self._trains_on_all else examples

    @cached_property
    def tasks(self) -> list[Task]:
        return self.examples.fitted_tasks()

    @cached_property
    def fingerprint(self) -> dict[str, str]:
        """Checksums of the tasks, splits, labels and inputs."""
        return fingerprint_of(self.examples)

    @property
    def _encoder_checksum(self) -> str | None:
        """It tells the weights of the pretrained encoder that reads the inputs from any others, if there is one."""
        return self._encoder_name and hub.weights_checksum(hub.located(self._encoder_name))

    def sample_inputs(self, count: int = 2) -> Inputs:
        """A few training inputs as the model takes them, the same in every process."""
        return self.sample_batch(count).inputs

    def sample_batch(self, count: int) -> Batch:
        """`sample_inputs` with their targets."""
        return self._sample(self.examples.inputs, self.examples.splits["train"], count)

    def _training_sample(self, count: int) -> Batch:
        """Like `sample_batch`, with any cached outputs, as the loaders give them."""
        return self._sample(self._training_inputs, self.examples.splits["train"], count)

    def sample_by_task(self, tasks: Iterable[int], count: int) -> Iterator[Batch]:
        """Like `sample_batch`, from the rows of each of these tasks."""
        by_task = self.examples.labels.rows_of_tasks(self.examples.splits["train"])
        return (self._sample(self._training_inputs, by_task[task], count) for task in tasks)

    def _sample_of_tasks(self, tasks: np.ndarray, count: int) -> Batch:
        """Like `sample_batch`, from the rows that any of these tasks has."""
        rows = self.examples.labels._rows_for(tasks, self.examples.splits["train"])
        return self._sample(self.examples.inputs, rows, count)

    @property
    def rows_per_step(self) -> int:
        """`batch_size`, unless a source fits that to its data."""
        return self.batch_size

    def global_batch_size(self, devices: int) -> int:
        """Examples in a training step, over all devices."""
        rows = len(self.examples.splits["train"])
        size = min(rows, self.rows_per_step * (devices if self.batch_size_is == "per_device" else 1))
        if size < 2 * devices:
            raise InputError(
                f"A batch of {size} gives fewer than 2 examples to each of {devices} devices. "
                "Raise data.batch_size, or use fewer devices."
            )
        return size

    def _epoch_steps(self, processes: int) -> int:
        return len(self.examples.splits["train"]) // self.global_batch_size(processes)

    def _val_steps(self, processes: int) -> int:
        return math.ceil(len(self.examples.splits["val"]) / self.rows_per_step / processes)

    def _sample_counts(self) -> dict[str, int]:
        """Give the number of examples in each split for which it is known."""
        return {split: len(rows) for split, rows in self.examples.splits.items()}

    @property
    def _origin(self) -> DataOrigin:
        examples = self.examples
        return DataOrigin(type(self).__name__, examples.source, examples.benchmark, examples.comparable)

    def _on_device(self, batch: Batch, device: torch.device) -> Batch:
        """Make a loader's batch ready for the models, where no Trainer does."""
        inputs, targets = batch
        return Batch(to_model_input(to_device(inputs, device)), to_device(targets, device))

    def train_dataloader(self) -> Loader:
        rows, (rank, ranks) = self.examples.splits["train"], self._place
        size = self.global_batch_size(ranks)

        def remaining_steps() -> list[Step]:
            epoch, done = self._position
            return training_steps(rows, size, self.shuffle_seed, epoch, rank, ranks, self.examples.lengths)[
                done:
            ]

        return self._loader(remaining_steps, len(rows) // size)

    def val_dataloader(self) -> Loader:
        return self._scoring_loader("val")

    def val_blocks(self) -> list[np.ndarray]:
        """For each batch of `val_dataloader`, the block of each row."""
        rows, groups = self.examples.splits["val"], self.examples.row_groups
        blocks = deal_blocks(
            rows if groups is None else np.asarray(groups)[rows], self.examples.labels.strata(rows)
        )
        return [part for part, _ in scoring_steps(blocks, self.rows_per_step, *self._place)]

    def test_dataloader(self) -> Loader:
        return self._scoring_loader("test")

    def predict_dataloader(self) -> Loader:
        """The test split."""
        return self.test_dataloader()

    def on_after_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        batch = Batch(to_model_input(batch[0]), batch[1])
        return self.augment_batch(batch) if self.trainer and self.trainer.training else batch

    def augment_batch(self, batch: Batch) -> Batch:
        """Like `augment`, for a source whose labels change with their inputs."""
        return self.examples.labels.with_inputs(Batch(*batch), self.augment)

    def state_dict(self) -> dict[str, Any]:
        """Enough to notice, on resuming, that the data has changed."""
        return self._state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if changed := [key for key, value in self._state.items() if state_dict.get(key, value) != value]:
            raise InputError(
                f"The data has changed since the checkpoint, in its {listed(changed)}. "
                "Restore it, or start a new run in another --out."
            )

    @cached_property
    def _state(self) -> dict[str, Any]:
        return {
            "tasks": [task.name for task in self.tasks],
            "input shape": list(tensors_of(self.sample_inputs())[0].shape[1:]),
            "splits": [checksum(self.examples.splits[name]) for name in SPLITS],
            "labels": int(self.fingerprint["labels"], 16),
            "inputs": self.fingerprint["inputs"],
        }

    @cached_property
    def _standardised_labels(self) -> Labels:
        return self.examples.labels.standardised(self.tasks)

    @property
    def _training_inputs(self) -> Rows:
        return self.examples.inputs if self._frozen_outputs is None else self._frozen_outputs

    def _sample(self, source: Rows, rows: np.ndarray, count: int) -> Batch:
        with seeded():
            rows = np.random.default_rng(0).permutation(rows)[:count]
            inputs, targets = _read(source, self._standardised_labels, rows)
            return Batch(to_model_input(inputs), targets)

    def _scoring_loader(self, split: str) -> Loader:
        steps = scoring_steps(self.examples.splits[split], self.rows_per_step, *self._place)
        return self._loader(lambda: steps, len(steps))

    def _loader(self, plan: Callable[[], list[Step]], length: int) -> Loader:
        device = self.trainer.strategy.root_device.type if self.trainer else "cpu"
        inputs = self._training_inputs
        thread_safe = getattr(inputs, "thread_safe", isinstance(inputs, np.ndarray | Tensor))
        read_ahead = thread_safe and device != "cpu"  # on a CPU, the thread would take a core from the model
        read = partial(
            _read, inputs, self._standardised_labels
        )  # with no Trainer, so that a worker can take it
        return Loader(read, plan, length, self.num_workers, device == "cuda", read_ahead)

    @property
    def _place(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    @property
    def _position(self) -> tuple[int, int]:
        """The epoch, and how many of its batches are done: more than 0 only on resuming."""
        if self.trainer is None:
            return 0, 0
        return self.trainer.current_epoch, self.trainer.fit_loop.epoch_loop.batch_progress.current.completed


def _read(inputs: Rows, labels: Labels, rows: np.ndarray) -> Batch:
    return labels.batch(inputs[rows], rows)
