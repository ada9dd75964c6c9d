"""Conditions a network on each example's task."""

from collections.abc import Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mtg.classes import has_base_named
from mtg.data.batch import Inputs, take
from mtg.devices import Constant
from mtg.errors import InputError
from mtg.layouts.features import TaskAware

_LAYERS = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d)
# The scales and shifts of the current batch. Not an attribute, so that threads can share a model.
_MODULATIONS: ContextVar[Sequence[Tensor]] = ContextVar("modulations")


class TaskVectors(nn.Module):
    """Scales and shifts one layer's features by a learned vector for each task."""

    def __init__(self, tasks: int, length: int, features: int) -> None:
        super().__init__()
        self.vectors = nn.Parameter(0.1 * torch.randn(tasks, length))
        self.film = nn.Parameter(0.1 * torch.randn(2, length, features))

    def forward(self, features: Tensor, task: Tensor) -> Tensor:
        vectors = self.vectors.index_select(0, task)
        scales, shifts = self.film.unbind()
        return torch.addmm(features, vectors, shifts).addcmul(features, vectors @ scales)

    def add_tasks(self, count: int, peers: Sequence[int]) -> None:
        """Give so many further tasks the mean vector of these peers."""
        typical = self.vectors.detach()[list(peers)].mean(dim=0)
        self.vectors = nn.Parameter(torch.cat([self.vectors.detach(), typical.expand(count, -1)]))


class TaskEmbedding(TaskAware):
    """Conditions a backbone on each example's task, as in FiLM (Perez et al. 2018).

    A learned vector for each task scales and shifts the outputs of the backbone's layers.
    """

    def __init__(
        self, backbone: nn.Module, stem: nn.Module | None = None, size: int = 256, layers: int | None = None
    ) -> None:
        """
        Args:
            backbone: Any network with linear or convolutional layers.
            stem: A module that runs before it.
            size: The length of a task's vector.
            layers: How many of those layers it changes, from the first. By default, all.
        """
        super().__init__()
        self.network = backbone if stem is None else nn.Sequential(stem, backbone)
        self._size = size
        self._most_layers = layers

    def prepare(self, tasks: int, reads_maps: bool, inputs: Inputs, task: Tensor | None) -> None:
        if task is None:
            raise InputError(
                "embedding tells one model each example's task, so it needs tasks with their own examples, as "
                "from --data.task_column. These tasks share theirs: use mmoe."
            )
        layers = list(self._batch_axes(inputs).items())[: self._most_layers]
        if not layers:
            raise InputError("embedding needs a backbone with linear or convolutional layers. Use mmoe.")
        # Each output of a layer has a scale and a shift.
        self._widths = [2 * layer.weight.shape[0] for layer, _ in layers]
        self.vectors = nn.Parameter(0.1 * torch.randn(tasks, self._size))
        self.film = nn.Parameter(0.1 * torch.randn(self._size, sum(self._widths)))
        self._folded: Constant | None = None
        self.register_load_state_dict_post_hook(_fold)
        for position, (layer, axis) in enumerate(layers):
            layer.register_forward_hook(partial(_modulated, position, axis))

    def forward(self, inputs: Inputs, task: Tensor) -> Tensor:
        if self._folded is not None and torch.is_grad_enabled() and not torch.compiler.is_exporting():
            self._folded = None  # the weights may be about to change
        if self._folded is None:
            modulations = self.vectors.index_select(0, task) @ self.film
        else:
            modulations = self._folded.like(task)[task]
        token = _MODULATIONS.set(modulations.split(self._widths, dim=1))
        try:
            return self.network(inputs)
        finally:
            _MODULATIONS.reset(token)

    def _batch_axes(self, example: Inputs) -> dict[Any, int]:
        """Find the batch axis of each layer's output, by running batches of two and of three examples.

        The layers are in the order that they run. One without a single such axis in all its calls is left out.
        """
        with_two = self._output_shapes(take(example, torch.zeros(2, dtype=torch.long)))
        with_three = self._output_shapes(take(example, torch.zeros(3, dtype=torch.long)))
        axes = {}
        for layer in with_two:
            calls = zip(with_two[layer], with_three[layer], strict=True)
            distinct_changes = {_size_changes(before, after) for before, after in calls}
            if len(distinct_changes) != 1:
                continue
            changes = distinct_changes.pop()
            if len(changes) == 1 and changes[0].before == 2 and changes[0].after == 3:
                axes[layer] = changes[0].axis
        return axes

    def _output_shapes(self, inputs: Inputs) -> dict[nn.Module, list[torch.Size]]:
        """Run the network, and return the output's shape in each call of a linear or convolutional layer."""
        shapes: dict[nn.Module, list[torch.Size]] = {}

        def record_shape(layer: nn.Module, _: Any, output: Tensor) -> None:
            shapes.setdefault(layer, []).append(output.shape)

        layers = [layer for layer in self.network.modules() if isinstance(layer, _LAYERS)]
        hooks = [layer.register_forward_hook(record_shape) for layer in layers]
        self.network(inputs)
        for hook in hooks:
            hook.remove()
        return shapes


class _SizeChange(NamedTuple):
    """An axis whose size differs between two shapes, with both of its sizes."""

    axis: int
    before: int
    after: int


def _size_changes(before: torch.Size, after: torch.Size) -> tuple[_SizeChange, ...]:
    sizes = enumerate(zip(before, after, strict=True))
    return tuple(_SizeChange(axis, old, new) for axis, (old, new) in sizes if old != new)


def _fold(network: TaskEmbedding, _: Any) -> None:
    """Compute each task's scales and shifts once, when weights are loaded, so that a prediction need not."""
    is_sharded = has_base_named(type(network.vectors), "DTensor")  # whose module takes long to import
    network._folded = None if is_sharded else Constant((network.vectors @ network.film).detach())


def _modulated(position: int, batch_axis: int, layer: nn.Module, _: Any, output: Tensor) -> Tensor:
    """Scale and shift a layer's output for each example's task. This is the layer's forward hook."""
    scale, shift = _MODULATIONS.get()[position].to(output.dtype).chunk(2, dim=1)
    channel_axis = -1 if isinstance(layer, nn.Linear) else 1
    shape = [1] * output.ndim
    shape[batch_axis] = -1
    shape[channel_axis] = scale.shape[1]
    return output * (1 + scale.reshape(shape)) + shift.reshape(shape)
