"""Takes the gradients of a user's losses at the outputs of early layers, which is all that the probe needs."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_unflatten

MOST_GRADIENT_VALUES = 2**25  # held at once
_FEWEST_ROWS = 4


class Activation(NamedTuple):
    """Holds one output of a layer.

    Attributes:
        is_first: Whether nothing that trains comes before the layer.
    """

    layer: str
    values: Tensor
    is_first: bool


@contextmanager
def recording(module: nn.Module, layers: Iterable[str]) -> Iterator[list[Activation]]:
    """Record those outputs of these layers that have a gradient."""
    found: list[Activation] = []

    def recorder(name: str) -> Callable[..., Any]:
        def record(layer: nn.Module, inputs: Any, output: Any) -> Any:
            parts, structure = tree_flatten(output)
            place = next((place for place, part in enumerate(parts) if _has_gradient(part)), None)
            if place is None or parts[place].ndim < 2:
                return None
            is_first = not any(map(_has_gradient, tree_flatten(inputs)[0]))
            found.append(Activation(name, parts[place], is_first))
            parts[place] = parts[place].clone()  # the next layer may work in place
            return tree_unflatten(parts, structure)

        return record

    with ExitStack() as hooks:
        for name in layers:
            hooks.callback(module.get_submodule(name).register_forward_hook(recorder(name)).remove)
        yield found


def gradients_at(activations: list[Activation], loss: Tensor | None) -> list[Tensor | None]:
    """Give a loss's gradient at each activation, or None where the loss does not depend on it."""
    if loss is None or not loss.requires_grad or not activations:
        return [None] * len(activations)
    sources = [activation.values for activation in activations]
    return list(torch.autograd.grad(loss.nansum(), sources, retain_graph=True, allow_unused=True))


def gradients_by_example(
    activations: list[Activation], losses: Mapping[str, Tensor], tasks: list[str], examples: int
) -> Tensor:
    """Give each task's gradient at the activations, in the shape (rows, m, values). It is 0 where a row has no label.

    In evaluation mode the examples do not meet, so each row of a mean loss's gradient is that example's own.
    """
    with_examples = [one for one in activations if examples in one.values.shape[:2]]
    if not with_examples:  # its rows may be the nodes of graphs, or patches
        with_examples = activations[:1]
        examples = len(activations[0].values)
    values = sum(activation.values.numel() for activation in with_examples) // examples
    rows = max(MOST_GRADIENT_VALUES // (values * len(tasks)), _FEWEST_ROWS)
    by_task = []
    for task in tasks:
        parts = []
        gradients = gradients_at(with_examples, losses.get(task))
        for activation, gradient in zip(with_examples, gradients, strict=True):
            gradient = torch.zeros_like(activation.values) if gradient is None else gradient
            by_example = gradient.movedim(list(gradient.shape).index(examples), 0)
            parts.append(by_example[:rows].flatten(1).float())
        by_task.append(torch.cat(parts, dim=1))
    return torch.stack(by_task, dim=1).nan_to_num(0.0, 0.0, 0.0)


def unit_length(gradients: Tensor) -> Tensor:
    """Scale each vector along the last axis to a length of 1, however short it is. One of zeros stays as it is."""
    largest = gradients.abs().amax(dim=-1, keepdim=True)
    return nn.functional.normalize(gradients / largest.where(largest > 0, 1.0), dim=-1)


def _has_gradient(value: Any) -> bool:
    return isinstance(value, Tensor) and value.requires_grad
