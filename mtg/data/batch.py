"""What a batch is, and how its inputs become a model's."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from mtg.errors import InputError

# A tensor, or dicts and tuples of them, with the examples along the first axis.
Inputs: TypeAlias = Any

_MOST_CHANNELS = 4


class OwnInputs(NamedTuple):
    """Where each task has its own examples: the inputs, and the position of each one's task."""

    inputs: Inputs
    task: Tensor


class OwnTargets(NamedTuple):
    """The labels that go with `OwnInputs`. Both have the shape (batch,)."""

    labels: Tensor
    task: Tensor


class FrozenOutputs(NamedTuple):
    """Stands for a batch of inputs in training: it holds what a frozen stem gives for them, from the cache.

    Attributes:
        mirrored: The same for the mirrored images, if training may flip them.
    """

    outputs: tuple[Tensor, ...]
    mirrored: tuple[Tensor, ...] = ()


@dataclass(frozen=True)
class UsersBatch:
    """Stands for a batch of inputs where only a user's own module reads it. mtg leaves its content as it is.

    Attributes:
        size: The number of examples.
    """

    content: Any
    size: int


# Of shape (batch, m), or in a run with per-pixel tasks a tensor for each task. NaN marks a missing label.
Targets: TypeAlias = Tensor | tuple[Tensor, ...] | OwnTargets


class Batch(NamedTuple):
    inputs: Inputs
    targets: Targets


def unpacked(batch: Any) -> Batch:
    """Take a batch of any DataModule for a pair of inputs and targets, or say that it is none."""
    if not isinstance(batch, tuple | list) or len(batch) != 2:
        raise InputError(
            f"GroupingModule takes batches of (inputs, targets), and this one is a {type(batch).__name__}. To keep "
            "your batches, heads and losses as they are, use mtg.fit(model=YourModule, data=your_data)."
        )
    return Batch(*batch)


def map_tensors(function: Callable[[Tensor], Any], inputs: Inputs) -> Inputs:
    """`inputs` with `function` applied to each tensor. Arrays become tensors on the way."""
    if isinstance(inputs, Tensor):
        return function(inputs)
    if isinstance(inputs, Mapping):
        return {key: map_tensors(function, value) for key, value in inputs.items()}
    if isinstance(inputs, tuple | list):
        parts = [map_tensors(function, part) for part in inputs]
        return type(inputs)(*parts) if hasattr(inputs, "_fields") else tuple(parts)
    try:
        return function(torch.as_tensor(inputs))
    except (TypeError, RuntimeError, ValueError):
        raise InputError(
            f"A model's input is a tensor, or a dict or tuple of tensors, and this one holds {inputs!r:.60}. "
            "Encode it in a collate_fn, or leave it out. To predict from images, give the paths of their files."
        ) from None


def tensors_of(inputs: Inputs) -> list[Tensor]:
    found: list[Tensor] = []
    map_tensors(found.append, inputs)
    return found


def size_of(inputs: Inputs) -> int:
    """The number of examples."""
    return inputs.size if isinstance(inputs, UsersBatch) else len(tensors_of(inputs)[0])


def take(inputs: Inputs, rows: slice | Tensor) -> Inputs:
    return map_tensors(lambda tensor: tensor[rows], inputs)


def to_device(inputs: Inputs, device: torch.device) -> Inputs:
    """A copy from pinned memory does not block. Doubles are narrowed first, since not every device has them."""
    return map_tensors(lambda tensor: tensor.to(device, non_blocking=tensor.is_pinned()), narrowed(inputs))


def narrowed(inputs: Inputs) -> Inputs:
    return map_tensors(lambda tensor: tensor.float() if tensor.dtype == torch.float64 else tensor, inputs)


def to_model_input(inputs: Inputs, example: Inputs = None) -> Inputs:
    """uint8 images become floats in [0, 1], of shape (batch, channels, height, width). Floats become float32.

    An `example` of the model's inputs settles where the channels are.
    """
    if isinstance(inputs, Tensor) and _is_images(inputs) and isinstance(example, Tensor):
        channels_first = inputs.permute(0, 3, 1, 2)
        if channels_first.shape[1:] == example.shape[1:]:
            return channels_first.float().div_(255)
    return map_tensors(_model_input, inputs)


def _is_images(tensor: Tensor) -> bool:
    return tensor.dtype == torch.uint8 and tensor.ndim == 4


def _model_input(tensor: Tensor) -> Tensor:
    if _is_images(tensor):
        return (
            (tensor if _channels_first(*tensor.shape[1:]) else tensor.permute(0, 3, 1, 2)).float().div_(255)
        )
    return tensor.float() if tensor.is_floating_point() else tensor


def _channels_first(first: int, middle: int, last: int) -> bool:
    """torchvision puts an image's channels first, and NumPy and Pillow put them last.

    >>> _channels_first(3, 48, 64), _channels_first(48, 64, 3), _channels_first(13, 64, 64), _channels_first(9, 9, 200)
    (True, False, True, False)
    """
    if (first <= _MOST_CHANNELS) != (last <= _MOST_CHANNELS):
        return first < last
    return first != middle and (middle == last or first < last)


def are_rows_of_numbers(inputs: Inputs) -> bool:
    """Say whether each input is one row of floats, as a table's are."""
    return isinstance(inputs, Tensor) and inputs.ndim == 2 and inputs.is_floating_point()
