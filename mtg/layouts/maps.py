"""A map for each task."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.nn import functional

from mtg.data.batch import Batch, Inputs, tensors_of
from mtg.data.dense.labels import MapLabels
from mtg.data.examples import Examples
from mtg.data.preprocessor import Reader
from mtg.data.request import labelled_batches
from mtg.devices import Constant, full_precision, with_gradient_of
from mtg.errors import InputError
from mtg.layouts.features import Mixture, features_of_task, run_backbone
from mtg.layouts.layout import Layout, Metrics, Score
from mtg.layouts.losses import ExampleLosses, PredictionLoss, class_weights
from mtg.layouts.map_pictures import sample_pictures, saving_maps
from mtg.layouts.served import Models, ServedModels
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

    interference = 4  # they do not distil, and get in each other's way even at a small weight
    reads_maps = True

    def __init__(self, tasks: Sequence[Task]) -> None:
        super().__init__(tasks)
        self._class_weights: dict[int, Constant] = {}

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
        held = zip(self.tasks, copies, strict=True)
        check_output_size(height, width, sum(task.outputs * n for task, n in held if task.handler.per_pixel))
        shared, tasks = models.stem(inputs), range(len(self.tasks))
        by_model = []
        for model, head in enumerate(models.heads):
            # A model without tasks must still be in the graph, since DDP expects its gradient.
            wanted = trains[:, model].tolist() if trains is not None and trains[:, model].any() else None
            by_model.append(
                self.read(head, models.features_of(model, shared), tasks, (height, width), wanted)
            )
        return [list(maps) for maps in zip(*by_model, strict=True)]

    def read(
        self,
        head: nn.Linear,
        features: Any,
        tasks: Sequence[int],
        size: Sequence[int],
        wanted: list[bool] | None = None,
    ) -> list[Any]:
        """The outputs of the tasks whose rows the head has. None for those that are not `wanted`."""
        widths = [self.widths[index] for index in tasks]
        return [
            self._read(index, features, weight, bias, size) if wanted is None or wanted[index] else None
            for index, weight, bias in zip(
                tasks, head.weight.split(widths), head.bias.split(widths), strict=True
            )
        ]

    def repeated(self, outputs: Tensor, targets: Sequence[Tensor]) -> ByTask:
        return [
            [values.expand(*(labels.shape[:-1] if task.handler.per_pixel else labels.shape), -1)]
            for task, values, labels in zip(self.tasks, outputs.split(self.widths), targets, strict=True)
        ]

    def losses(
        self, loss: PredictionLoss, outputs: ByTask, targets: Sequence[Tensor], teachers: Tensor | None
    ) -> ExampleLosses:
        sums, counts = [], []
        for index, (task, by_model, labels) in enumerate(zip(self.tasks, outputs, targets, strict=True)):
            known = labels.isfinite().all(dim=-1) if task.handler.per_pixel else labels.isfinite()
            labels, counted = labels.nan_to_num(0.0, 0.0, 0.0), known.to(labels.dtype)
            losses = [None if maps is None else _losses(loss, task, maps, labels) for maps in by_model]
            weights = counted
            if loss.class_weights and task.class_count:
                weights = (
                    counted * self._class_weights_of(index).like(labels)[0, labels.long().view_as(known)]
                )
            if teachers is not None and task.handler.distils:
                stacked = torch.stack([maps for maps in by_model if maps is not None], dim=1)
                pull = task.handler.distillation_loss(
                    stacked, teachers[index].view(1, -1, *[1] * (stacked.ndim - 2))
                )
                losses = [
                    one if one is None else with_gradient_of(one, pull[:, k]) for k, one in enumerate(losses)
                ]
            nothing = counted.new_zeros(len(labels))
            sums.append(
                torch.stack([nothing if one is None else _by_example(one * weights) for one in losses], 1)
            )
            counts.append(_by_example(counted))
        return ExampleLosses(torch.stack(sums, dim=2), torch.stack(counts, dim=1))

    @torch.no_grad()
    def affinity(
        self, models: Models, model: int, inputs: Inputs, by_gradients: Callable[[Inputs], Tensor]
    ) -> Tensor:
        """How alike two tasks' outputs vary over an image's pixels.

        That is their linear CKA (Kornblith et al. 2019), and for one output each their squared correlation. A task
        with one label per image counts by the map that it averages. Gradients by the input would mislead here: those
        of a segmentation lie on the image's edges, like those of an edge detector.
        """
        features = models.features_of(model, models.stem(inputs)).flatten(1, 2).float()
        with full_precision(features):
            weight = models.heads[model].weight.float()
            members = (
                torch.eye(len(self.tasks)).repeat_interleave(torch.tensor(self.widths), dim=0).to(weight)
            )
            total = weight.new_zeros(len(self.tasks), len(self.tasks))
            for pixels in features:
                centred = pixels - pixels.mean(dim=0)
                covariance = weight @ (centred.T @ centred / len(pixels)) @ weight.T
                shared = members.T @ covariance.square() @ members
                norms = shared.diagonal().sqrt()
                total += (shared / norms[:, None] / norms).nan_to_num(0.0, 0.0, 0.0)
        return total

    def of_servers(self, outputs: ByTask, assignment: Tensor, examples: Any) -> ByTask:
        return [[by_model[model]] for by_model, model in zip(outputs, assignment.tolist(), strict=True)]

    def gather(self, served: ByTask, targets: Sequence[Tensor]) -> tuple[Any, dict[int, Tensor]]:
        """A split has too many pixels to keep."""
        kept, sums = {}, {}
        for index, (task, (outputs,), labels) in enumerate(zip(self.tasks, served, targets, strict=True)):
            if outputs is None:
                continue
            kind, outputs, labels = task.handler, outputs.cpu(), labels.cpu()
            if not isinstance(kind, PerPixelKind):
                kept[index] = outputs, labels
            elif (known := labels.isfinite().all(dim=-1)).any():
                sums[index] = kind.statistics(task, outputs[known].double(), labels[known].double())
        return kept, sums

    def metrics(
        self, tasks: Iterable[int], kept: Sequence[Any], sums: Mapping[int, Tensor], score: Score
    ) -> dict[int, Metrics]:
        def of(index: int, task: Task) -> Metrics:
            if isinstance(task.handler, PerPixelKind):
                return task.handler.metrics_from(task, sums[index])
            outputs, labels = map(torch.cat, zip(*(batch[index] for batch in kept), strict=True))
            return score(task, outputs, labels)

        return {index: of(index, self.tasks[index]) for index in tasks}

    def served(self, models: Models, assignment: Sequence[int]) -> ServedModels:
        return _Served(models, assignment)

    def adapted(self, reader: Reader, example: Inputs) -> Reader:
        """With smaller batches, where that many images' maps would fill the memory."""
        most = max(1, _VALUES_AT_ONCE // (math.prod(_size(example)) * (_FEATURES + sum(self.widths))))
        return super().adapted(reader, example).but(batch_size=min(reader.request.batch_size, most))

    @contextmanager
    def saving(
        self, predictions: Iterable[pd.DataFrame], out: Path | None, reader: Reader
    ) -> Iterator[tuple[Iterable[pd.DataFrame], Path | None]]:
        if out is None:
            raise InputError("This model predicts maps. Give a new folder for them with --out DIR.")
        with saving_maps(predictions, self.tasks, out, reader.original_sizes()) as table:
            yield table

    def test_batches(self, reader: Reader) -> Iterator[Batch]:
        labels = reader.request.labels
        if isinstance(labels, MapLabels) and reader.request.paths is None:
            return labelled_batches(self.tasks, reader.inputs(), labels)
        return labelled_batches(self.tasks, *reader.with_maps(self.tasks))

    def pictures(self, model: ServedModels, examples: Examples) -> dict[str, np.ndarray]:
        return sample_pictures(model, examples)

    def _read(self, index: int, features: Any, weight: Tensor, bias: Tensor, size: Sequence[int]) -> Tensor:
        with full_precision(weight):
            features = features_of_task(features, index)
            if not self.tasks[index].handler.per_pixel:
                return functional.linear(features.mean(dim=(1, 2)), weight, bias)
            outputs = functional.linear(features, weight, bias)
            if outputs.shape[1:3] == size:
                return outputs
            return functional.interpolate(outputs.permute(0, 3, 1, 2), size, mode="bilinear").permute(
                0, 2, 3, 1
            )

    def _class_weights_of(self, index: int) -> Constant:
        if index not in self._class_weights:
            self._class_weights[index] = class_weights([self.tasks[index]])
        return self._class_weights[index]


class _Served(ServedModels):
    def outputs(self, inputs: Inputs) -> ByTask:
        return [[maps] for maps in self._by_task(inputs)]

    def _by_task(self, inputs: Inputs) -> Sequence[Tensor]:
        shared, layout = self.stem(inputs), self.layout
        outputs: dict[int, Tensor] = {}
        for backbone, head, served in zip(self.backbones, self.heads, self.served, strict=True):
            features = layout.features(run_backbone(backbone, shared))
            outputs |= dict(zip(served, layout.read(head, features, served, _size(inputs)), strict=True))
        return [outputs[task] for task in range(len(self.tasks))]


def _size(inputs: Inputs) -> Sequence[int]:
    return tensors_of(inputs)[0].shape[-2:]


def _losses(loss: PredictionLoss, task: Task, outputs: Tensor, labels: Tensor) -> Tensor:
    """A `Loss` method that is named after a per-pixel kind takes what the kind's own `loss` takes."""
    if not task.handler.per_pixel:
        return loss.of(task, outputs, labels)
    if labels.shape != (wanted := (*outputs.shape[:-1], cast(PerPixelKind, task.handler).channels(task))):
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


def _by_example(values: Tensor) -> Tensor:
    return values.reshape(len(values), -1).sum(dim=1)
