"""Heads on every pixel of a feature map."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from torch import Tensor
from torch.nn import functional

from mtg.data.batch import Inputs, Targets, tensors_of
from mtg.errors import InputError
from mtg.models.readout import Maps, Outputs, Readout, full_precision
from mtg.models.task_aware import Mixture, features_of_task
from mtg.tasks.per_pixel import check_output_size, is_per_pixel

if TYPE_CHECKING:
    from mtg.models.model_set import ModelSet


class PixelReadout(Readout):
    """The head runs on each pixel of a feature map. A task with one label an image reads the map's mean."""

    def features(self, raw: Any) -> Any:
        if isinstance(raw, Mixture):
            return raw
        if raw.ndim != 4:
            raise InputError(
                "Per-pixel tasks need a backbone that gives a feature map of shape (batch, features, height, "
                f"width), and this one gives {tuple(raw.shape)}. Use UNet or EncoderDecoder."
            )
        return raw.permute(0, 2, 3, 1)

    def check_size(self, inputs: Inputs, models: int, trains: Tensor | None = None) -> None:
        """Refuse more output maps than fit in memory. Pairs that `trains` leaves out have none."""
        held = [models] * len(self.tasks) if trains is None else trains.sum(dim=1).tolist()
        outputs = sum(
            task.outputs * own for task, own in zip(self.tasks, held, strict=True) if is_per_pixel(task)
        )
        height, width = tensors_of(inputs)[0].shape[-2:]
        check_output_size(height, width, outputs)

    def outputs(self, models: "ModelSet", inputs: Inputs, trains: Tensor | None) -> Outputs:
        self.check_size(inputs, len(models), trains)
        shared, size = models.stem(inputs), tensors_of(inputs)[0].shape[-2:]
        maps: Maps = [[] for _ in self.tasks]
        for model, head in enumerate(models.heads):
            features = models.features_of(model, shared)
            weights, biases = (head.get_parameter(name).split(self.widths) for name in ("weight", "bias"))
            # A model without tasks must still be in the graph, since DDP expects its gradient.
            skips = trains is not None and bool(trains[:, model].any())
            for index in range(len(self.tasks)):
                skipped = skips and trains is not None and not trains[index, model]
                maps[index].append(
                    None if skipped else self.read(index, features, weights[index], biases[index], size)
                )
        return maps

    def read(self, task: int, features: Any, weight: Tensor, bias: Tensor, size: Sequence[int]) -> Tensor:
        with full_precision(weight):
            features = features_of_task(features, task)
            if not is_per_pixel(self.tasks[task]):
                return functional.linear(features.mean(dim=(1, 2)), weight, bias)
            outputs = functional.linear(features, weight, bias)
            if outputs.shape[1:3] == size:
                return outputs
            return functional.interpolate(outputs.permute(0, 3, 1, 2), size, mode="bilinear").permute(
                0, 2, 3, 1
            )

    def constant(self, outputs: Tensor, targets: Targets) -> Outputs:
        return [
            [own.expand(*(labels.shape[:-1] if is_per_pixel(task) else labels.shape), -1)]
            for task, own, labels in zip(self.tasks, outputs.split(self.widths), targets, strict=True)
        ]
