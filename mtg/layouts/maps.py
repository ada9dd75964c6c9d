"""The layout in which a task's label is a map, with a value for each pixel."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias, cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from mtg.data.batch import Batch, Inputs, tensors_of
from mtg.data.dense.labels import MapLabels
from mtg.data.preprocessor import Reader
from mtg.data.request import labelled_batches
from mtg.devices import Constant, full_precision, with_gradient_of
from mtg.errors import InputError
from mtg.layouts.features import Mixture, features_of_task, run_backbone
from mtg.layouts.layout import Layout, Metrics, Score
from mtg.layouts.losses import ExampleLosses, PredictionLoss, class_weights
from mtg.layouts.served import Models, ServedModels, Serving
from mtg.tasks.per_pixel import PerPixelKind, check_output_size
from mtg.tasks.task import Task

# By task and then by model: (batch, width), or (batch, rows, columns, width). None where a pair was skipped.
ByTask: TypeAlias = list[list[Any]]

_VALUES_AT_ONCE = 2**25
_FEATURES = 64  # about what a network holds for a pixel, besides the outputs


class Maps(Layout):
    """The head runs on each pixel of a feature map. A task with one label per image reads the map's mean.

    Targets and outputs are lists by task, since stacking the maps would cost more than a call for each does.
    """

    reads_maps = True

    def __init__(self, tasks: Sequence[Task]) -> None:
        super().__init__(tasks)
        self._class_weights: dict[int, Constant] = {}

    # Heads

    def features(self, raw: Any) -> Any:
        if isinstance(raw, Mixture):
            return raw
        if raw.ndim != 4:
            raise InputError(
                "Per-pixel tasks need a backbone that gives a feature map of shape (batch, features, height, "
                f"width), and this one gives {tuple(raw.shape)}. Use UNet or EncoderDecoder."
            )
        return raw.permute(0, 2, 3, 1)

    def outputs(self, models: Models, inputs: Inputs, trains: Tensor | None) -> ByTask:
        height, width = _size(inputs)
        copies = [len(models.heads)] * len(self.tasks) if trains is None else trains.sum(dim=1).tolist()
        per_pixel = sum(
            task.outputs * count
            for task, count in zip(self.tasks, copies, strict=True)
            if task.handler.per_pixel
        )
        check_output_size(height, width, per_pixel)
        shared = models.stem(inputs)
        by_model = []
        for model, head in enumerate(models.heads):
            # A model without tasks must still be in the graph, since DDP expects its gradient.
            wanted = trains[:, model].tolist() if trains is not None and trains[:, model].any() else None
            features = models.features_of(model, shared)
            by_model.append(self.read(head, features, range(len(self.tasks)), (height, width), wanted))
        return [list(maps) for maps in zip(*by_model, strict=True)]

    def read(
        self,
        head: nn.Linear,
        features: Any,
        tasks: Sequence[int],
        size: Sequence[int],
        wanted: list[bool] | None = None,
    ) -> list[Any]:
        """Give the outputs of the tasks whose rows the head has, and None for those that are not `wanted`."""
        widths = [self.widths[index] for index in tasks]
        rows = zip(tasks, head.weight.split(widths), head.bias.split(widths), strict=True)
        return [
            self._read_task(index, features, weight, bias, size) if wanted is None or wanted[index] else None
            for index, weight, bias in rows
        ]

    def _read_task(
        self, index: int, features: Any, weight: Tensor, bias: Tensor, size: Sequence[int]
    ) -> Tensor:
        with full_precision(weight):
            features = features_of_task(features, index)
            if not self.tasks[index].handler.per_pixel:
                return functional.linear(features.mean(dim=(1, 2)), weight, bias)
            outputs = functional.linear(features, weight, bias)
            if outputs.shape[1:3] == size:
                return outputs
            resized = functional.interpolate(outputs.permute(0, 3, 1, 2), size, mode="bilinear")
            return resized.permute(0, 2, 3, 1)

    def repeat_outputs(self, outputs: Tensor, targets: Sequence[Tensor]) -> ByTask:
        repeated = []
        for task, values, labels in zip(self.tasks, outputs.split(self.widths), targets, strict=True):
            shape = labels.shape[:-1] if task.handler.per_pixel else labels.shape
            repeated.append([values.expand(*shape, -1)])
        return repeated

    # Losses

    def losses(
        self, loss: PredictionLoss, outputs: ByTask, targets: Sequence[Tensor], teachers: Tensor | None
    ) -> ExampleLosses:
        sums = []
        counts = []
        for index, (task, by_model, labels) in enumerate(zip(self.tasks, outputs, targets, strict=True)):
            known = labels.isfinite().all(dim=-1) if task.handler.per_pixel else labels.isfinite()
            counted = known.to(labels.dtype)
            labels = labels.nan_to_num(0.0, 0.0, 0.0)
            losses = [None if maps is None else _pixel_losses(loss, task, maps, labels) for maps in by_model]
            weights = counted
            if loss.class_weights and task.class_count:
                by_class = self._class_weights_of(index).like(labels)
                weights = counted * by_class[0, labels.long().view_as(known)]
            if teachers is not None and task.handler.distils:
                losses = _with_distillation(task, losses, by_model, teachers[index])
            skipped = counted.new_zeros(len(labels))
            totals = [skipped if pixels is None else _by_example(pixels * weights) for pixels in losses]
            sums.append(torch.stack(totals, dim=1))
            counts.append(_by_example(counted))
        return ExampleLosses(torch.stack(sums, dim=2), torch.stack(counts, dim=1))

    def _class_weights_of(self, index: int) -> Constant:
        if index not in self._class_weights:
            self._class_weights[index] = class_weights([self.tasks[index]])
        return self._class_weights[index]

    # Scores

    def served_outputs(self, outputs: ByTask, assignment: Tensor, examples: Any) -> ByTask:
        return [[by_model[model]] for by_model, model in zip(outputs, assignment.tolist(), strict=True)]

    def gather(self, served: ByTask, targets: Sequence[Tensor]) -> tuple[Any, dict[int, Tensor]]:
        """A split has too many pixels to keep, so a map gives only statistics that add up."""
        kept = {}
        sums = {}
        for index, (task, (outputs,), labels) in enumerate(zip(self.tasks, served, targets, strict=True)):
            if outputs is None:
                continue
            kind = task.handler
            outputs = outputs.cpu()
            labels = labels.cpu()
            if not isinstance(kind, PerPixelKind):
                kept[index] = (outputs, labels)
                continue
            known = labels.isfinite().all(dim=-1)
            if known.any():
                sums[index] = kind.statistics(task, outputs[known].double(), labels[known].double())
        return kept, sums

    def metrics(
        self, tasks: Iterable[int], kept: Sequence[Any], sums: Mapping[int, Tensor], score: Score
    ) -> dict[int, Metrics]:
        metrics = {}
        for index in tasks:
            task = self.tasks[index]
            if isinstance(task.handler, PerPixelKind):
                metrics[index] = task.handler.metrics_from(task, sums[index])
            else:
                outputs, labels = map(torch.cat, zip(*(batch[index] for batch in kept), strict=True))
                metrics[index] = score(task, outputs, labels)
        return metrics

    def test_batches(self, reader: Reader) -> Iterator[Batch]:
        labels = reader.request.labels
        if isinstance(labels, MapLabels) and reader.request.paths is None:
            return labelled_batches(self.tasks, reader.inputs(), labels)
        return labelled_batches(self.tasks, *reader.with_maps(self.tasks))

    # Serving

    def served(self, models: Models, serving: Serving) -> ServedModels:
        return _Served(models, serving)

    def with_blends(self, outputs: ByTask, weights: Tensor, examples: Any) -> ByTask:
        extended = []
        for by_model, of_task in zip(outputs, weights.to(outputs[0][0]).unbind(dim=1), strict=True):
            blends = [
                sum(weight * maps for weight, maps in zip(blend, by_model, strict=True)) for blend in of_task
            ]
            extended.append([*by_model, *blends])
        return extended

    def adapt_reader(self, reader: Reader, example: Inputs) -> Reader:
        """Make the batches smaller, where that many images' maps would fill the memory."""
        values_per_image = math.prod(_size(example)) * (_FEATURES + sum(self.widths))
        most = max(1, _VALUES_AT_ONCE // values_per_image)
        return super().adapt_reader(reader, example).but(batch_size=min(reader.request.batch_size, most))


class _Served(ServedModels):
    """Runs every serving model on every image, and gives maps of the image's size."""

    def outputs(self, inputs: Inputs) -> ByTask:
        return [[maps] for maps in self._by_task(inputs)]

    def _by_task(self, inputs: Inputs) -> Sequence[Tensor]:
        shared = self.stem(inputs)
        by_model = []
        for backbone, head, served in zip(self.backbones, self.heads, self.served, strict=True):
            features = self.layout.features(run_backbone(backbone, shared))
            by_model.append(self.layout.read(head, features, served, _size(inputs)))
        return self._summed_by_task(by_model)


def _size(inputs: Inputs) -> Sequence[int]:
    return tensors_of(inputs)[0].shape[-2:]


def _pixel_losses(loss: PredictionLoss, task: Task, outputs: Tensor, labels: Tensor) -> Tensor:
    """A `Loss` method that is named after a per-pixel kind takes what the kind's own `loss` takes."""
    if not task.handler.per_pixel:
        return loss.of(task, outputs, labels)
    wanted = (*outputs.shape[:-1], cast(PerPixelKind, task.handler).channels(task))
    if labels.shape != wanted:
        raise InputError(
            f"The maps of {task.name!r} must have their images' size, and so the shape {wanted}. Found "
            f"{tuple(labels.shape)}. Resize them."
        )
    losses = getattr(loss, task.kind, task.handler.loss)(outputs, labels)
    if losses.shape != labels.shape[:-1]:
        raise InputError(
            f"The loss of {task.name!r} must give a value for each pixel, of shape {tuple(labels.shape[:-1])}, "
            f"and gave {tuple(losses.shape)}. Reduce the last axis, and no other."
        )
    return losses


def _with_distillation(task: Task, losses: list[Any], outputs: list[Any], teachers: Tensor) -> list[Any]:
    """Add the pull of the K `teachers` to the gradient of one task's losses, which are by model."""
    stacked = torch.stack([maps for maps in outputs if maps is not None], dim=1)
    pull = task.handler.distillation_loss(stacked, teachers.view(1, -1, *[1] * (stacked.ndim - 2)))
    return [
        None if own is None else with_gradient_of(own, pull[:, model]) for model, own in enumerate(losses)
    ]


def _by_example(values: Tensor) -> Tensor:
    return values.reshape(len(values), -1).sum(dim=1)
