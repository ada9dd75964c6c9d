"""One backbone that is told each example's task."""

from collections.abc import Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.tensor import DTensor

from mtg.data.batch import Inputs, take
from mtg.devices import Constant
from mtg.errors import InputError
from mtg.layouts.features import TaskAware

_LAYERS = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d)
# The scales and shifts of the batch that is passing. Not an attribute, so that threads can share a model.
_MODULATIONS: ContextVar[Sequence[Tensor]] = ContextVar("modulations")


class TaskEmbedding(TaskAware):
    """A learned vector for each task scales and shifts the backbone's layers, as in FiLM (Perez et al. 2018)."""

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
        self._size, self._most_layers = size, layers

    def prepare(self, tasks: int, reads_maps: bool, inputs: Inputs, task: Tensor | None) -> None:
        if task is None:
            raise InputError(
                "embedding tells one model each example's task, so it needs tasks with their own examples, as "
                "from --data.task_column. These tasks share theirs: use mmoe."
            )
        layers = list(self._batch_axes(inputs).items())[: self._most_layers]
        if not layers:
            raise InputError("embedding needs a backbone with linear or convolutional layers. Use mmoe.")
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
        modulations = (
            self.vectors.index_select(0, task) @ self.film
            if self._folded is None
            else self._folded.like(task)[task]
        )
        token = _MODULATIONS.set(modulations.split(self._widths, dim=1))
        try:
            return self.network(inputs)
        finally:
            _MODULATIONS.reset(token)

    def _batch_axes(self, example: Inputs) -> dict[Any, int]:
        """The layers in the order that they run, each with the one axis of its output that is the batch."""
        axes = {}
        pair, triple = (self._shapes(take(example, torch.zeros(size, dtype=torch.long))) for size in (2, 3))
        for layer, shapes in pair.items():
            found = {
                tuple(
                    (axis, *sizes)
                    for axis, sizes in enumerate(zip(*call, strict=True))
                    if len(set(sizes)) > 1
                )
                for call in zip(shapes, triple[layer], strict=True)
            }
            if len(found) == 1 and len(changes := found.pop()) == 1 and changes[0][1:] == (2, 3):
                axes[layer] = changes[0][0]
        return axes

    def _shapes(self, inputs: Inputs) -> dict[nn.Module, list[torch.Size]]:
        shapes: dict[nn.Module, list[torch.Size]] = {}
        hooks = [
            layer.register_forward_hook(
                lambda layer, _, output: shapes.setdefault(layer, []).append(output.shape)
            )
            for layer in self.network.modules()
            if isinstance(layer, _LAYERS)
        ]
        self.network(inputs)
        for hook in hooks:
            hook.remove()
        return shapes


def _fold(network: TaskEmbedding, _: Any) -> None:
    """Stored weights give each task constant scales and shifts, so a prediction need not compute them."""
    is_whole = not isinstance(network.vectors, DTensor)
    network._folded = Constant((network.vectors @ network.film).detach()) if is_whole else None


def _modulated(position: int, batch_axis: int, layer: nn.Module, _: Any, output: Tensor) -> Tensor:
    scale, shift = _MODULATIONS.get()[position].to(output.dtype).chunk(2, dim=1)
    shape = [1] * output.ndim
    shape[batch_axis], shape[-1 if isinstance(layer, nn.Linear) else 1] = -1, scale.shape[1]
    return output * (1 + scale.reshape(shape)) + shift.reshape(shape)
