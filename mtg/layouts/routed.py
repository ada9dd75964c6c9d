"""The deployed models of tasks that each have their own examples."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from mtg.data.batch import Inputs, OwnInputs, take
from mtg.data.labels import rows_by_task
from mtg.devices import Constant, exact_float32, full_precision, in_float64
from mtg.errors import InputError
from mtg.layouts.features import member_products, run_backbone
from mtg.layouts.served import Models, Prepare, ServedModels, Serving
from mtg.tasks.task import Task, TaskKind


def own_inputs(inputs: Inputs) -> OwnInputs:
    """Check that each input comes with its task."""
    if not isinstance(inputs, OwnInputs):
        raise InputError("These tasks each have their own examples, so the model needs each example's task.")
    return inputs


def head_rows(starts: Sequence[int], widths: Sequence[int], widest: int) -> Tensor:
    """Give each task's rows of its head. A narrower task repeats its last output, which its loss does not read."""
    offsets = torch.arange(widest).minimum(torch.tensor(widths)[:, None] - 1)
    return torch.tensor(starts)[:, None] + offsets


def read_rows(head: nn.Linear, features: Tensor, rows: Tensor, members: int = 1) -> Tensor:
    """Compute, for each example, only these outputs of the head, in the shape (batch, members, outputs)."""
    with full_precision(features):
        weights = head.weight.index_select(0, rows.flatten()).unflatten(0, (-1, rows.shape[1]))
        biases = head.bias.index_select(0, rows.flatten()).view(-1, rows.shape[1])
        return member_products(weights, features[:, None], members) + biases[:, None]


class RoutedModels(ServedModels):
    """Takes the inputs and each one's task, as its position in `tasks`, and runs only the models that answer that task.

    Gives one row per example. It starts with the task's answer, as `ServedModels` has it: one value, or a
    probability a class. A task with fewer values than the widest has NaN in the rest.
    """

    def __init__(self, models: Models, serving: Serving) -> None:
        super().__init__(models, serving)
        widths = self.layout.widths
        weights = serving.weights[:, serving.models_in_use]
        self._main_model = Constant(weights.argmax(dim=1))
        self._serves = [Constant(of_model > 0) for of_model in weights.T.contiguous()]
        self._head_rows = [Constant(_rows_in_narrow_head(served, widths)) for served in self.served]
        self._decoder = _Decoder(self.tasks)
        self.width = max(widths)
        self.routes = not bool(weights.all())

    def forward(self, inputs: Inputs, task: Tensor | None = None) -> Tensor:  # type: ignore[override]
        examples = own_inputs(inputs if task is None else OwnInputs(inputs, task))
        return self.decode(self.outputs(examples)[:, 0], examples.task)

    def decode(self, outputs: Tensor, task: Tensor) -> Tensor:
        """Turn outputs of shape (batch, width) into the answers that `forward` gives."""
        return self._decoder(outputs, task)

    def answers_of(self, task: int, answers: Tensor) -> Tensor:
        """Take the padding off one task's rows of the answers."""
        shape = self._decoder.shapes[task]
        return answers[:, : shape.numel()].reshape(-1, *shape)

    def by_name(self, inputs: Inputs) -> dict[str, Tensor]:
        """Give each task in the batch the answers to its examples, in their order."""
        answers = self(inputs)
        task = inputs.task.to(answers.device)
        return {self.tasks[i].name: self.answers_of(i, answers[task == i]) for i in task.unique().tolist()}

    def servers(self, task: Tensor) -> Tensor:
        """Give the position in `backbones` of the model that weighs most in each example's answer."""
        return self._main_model.like(task).index_select(0, task)

    def outputs(self, inputs: Inputs) -> Tensor:
        inputs, task = own_inputs(inputs)
        exporting = torch.compiler.is_exporting()
        if not exporting and len(task) and not 0 <= int(task.min()) <= int(task.max()) < len(self.tasks):
            raise InputError(f"A task is given by its position in `tasks`, from 0 to {len(self.tasks) - 1}.")
        shared = self.stem(inputs)
        outputs = self.heads[0].bias.new_zeros(task.shape[0], self.width)
        for model, backbone in enumerate(self.backbones):
            is_served = self._serves[model].like(task).index_select(0, task)
            rows = self._rows_to_run(is_served, exporting)
            if not exporting and rows is not None and len(rows) == 0:
                continue
            examples = (shared, task, self._head_rows[model].like(task).index_select(0, task))
            model_inputs, model_task, head_rows = examples if rows is None else take(examples, rows)
            features = self.layout.features(run_backbone(backbone, model_inputs, model_task))
            answers = read_rows(self.heads[model], features, head_rows)[:, 0]
            if rows is not None:
                answers = outputs.index_put((rows,), answers)
            outputs = outputs + answers.where(is_served[:, None], 0.0)
        return outputs[:, None]

    @torch.inference_mode()
    @exact_float32()
    def in_batches(self, inputs: Inputs, task: np.ndarray, size: int, prepare: Prepare) -> Tensor:
        """Answer like `forward`, in batches of `size` for one model each. The task -1 gets no meaningful answer."""
        tasks = torch.from_numpy(task.clip(min=0))
        model_of_example = np.where(task < 0, -1, self.servers(tasks).numpy())
        outputs = torch.zeros(len(task), self.width)
        for model_rows in filter(len, rows_by_task(model_of_example, len(self.backbones))):
            for rows in torch.from_numpy(model_rows).split(size):
                batch = prepare(OwnInputs(take(inputs, rows), tasks[rows]))
                outputs[rows] = self.outputs(batch)[:, 0].cpu()
        return self.decode(outputs, tasks)

    def _output_names(self) -> list[str]:
        return ["answers"]

    def _decided(self, answers: Tensor, thresholds: Sequence[float], task: Any = None) -> Tensor:
        limits = torch.tensor(thresholds).index_select(0, task)[:, None]
        is_kept = limits.isnan() | answers.isnan()
        return answers.where(is_kept, (answers >= limits).to(answers.dtype))

    def stop_routing(self) -> bool:
        was_routing = self.routes
        self.routes = False
        return was_routing

    def _rows_to_run(self, is_served: Tensor, exporting: bool) -> Tensor | None:
        """Give the rows that a model runs on, or None for all."""
        if not self.routes:
            return None
        rows = is_served.nonzero()[:, 0]
        if (
            exporting
        ):  # it cannot skip a model, nor run one on fewer than two rows. So the first row is added twice
            return pad(rows, (2, 0))
        return None if 0 < len(rows) == len(is_served) else rows


def _rows_in_narrow_head(served: Sequence[int], widths: Sequence[int]) -> Tensor:
    """Give each task's rows in a head that has only the `served` tasks. The other tasks read its first row."""
    starts = [0] * len(widths)
    served_widths = [1] * len(widths)
    start = 0
    for task in served:
        starts[task] = start
        served_widths[task] = widths[task]
        start += widths[task]
    return head_rows(starts, served_widths, max(widths))


class _Decoder:
    """Decodes the tasks of one width in one call, where their kind allows it."""

    def __init__(self, tasks: Sequence[Task]) -> None:
        self._blocks: list[
            tuple[Task, TaskKind, int]
        ] = []  # a task that stands for each block, its kind and width
        block_numbers: dict[object, int] = {}
        block_of_task = []
        scales = []
        for index, task in enumerate(tasks):
            is_alike = task.handler.decodes_alike
            key = (task.kind, task.outputs) if is_alike else index
            if key not in block_numbers:
                block_numbers[key] = len(self._blocks)
                standard = replace(task, mean=0.0, std=1.0) if is_alike else task
                self._blocks.append((standard, standard.handler, standard.outputs))
            block_of_task.append(block_numbers[key])
            scales.append((task.mean, task.std) if is_alike else (0.0, 1.0))

        samples = [kind.decode(task, torch.zeros(1, width)) for task, kind, width in self._blocks]
        self.shapes = [samples[block].shape[1:] for block in block_of_task]
        self._width = max(sample.numel() for sample in samples)
        self._is_scaled = set(scales) != {(0.0, 1.0)}
        self._needs_float64 = self._is_scaled or any(sample.dtype == torch.float64 for sample in samples)
        self._block_of_task = Constant(block_of_task)
        self._scales = Constant(torch.tensor(scales, dtype=torch.float64))

    def __call__(self, outputs: Tensor, task: Tensor) -> Tensor:
        answers = outputs.new_full((outputs.shape[0], self._width), torch.nan)
        if self._needs_float64:
            answers = in_float64(answers)
        task = task.to(answers.device)
        block_of_example = self._block_of_task.like(task).index_select(0, task)
        scales = self._scales.like(task).index_select(0, task) if self._is_scaled else None
        for number, (standard, kind, width) in enumerate(self._blocks):
            decoded = kind.decode(standard, outputs[:, :width]).to(answers)
            decoded = decoded[:, None] if decoded.ndim == 1 else decoded.flatten(1)
            if scales is not None and kind.decodes_alike:
                mean, std = scales.chunk(2, dim=1)
                decoded = kind.rescaled(decoded, mean, std)
            decoded = pad(decoded, (0, self._width - decoded.shape[1]), value=torch.nan)
            answers = decoded.where((block_of_example == number)[:, None], answers)
        return answers
