"""The deployed models of tasks that each have their own examples, and their answers as columns."""

from collections.abc import Iterator, Sequence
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
from mtg.layouts.features import run_backbone
from mtg.layouts.layout import Prepare
from mtg.layouts.served import Models, ServedModels
from mtg.tasks.task import Task


def own_inputs(inputs: Inputs) -> OwnInputs:
    if not isinstance(inputs, OwnInputs):
        raise InputError("These tasks each have their own examples, so the model needs each example's task.")
    return inputs


def head_rows(starts: Sequence[int], widths: Sequence[int]) -> Tensor:
    """Each task's rows of its head. A narrower task repeats its last output, which its loss does not read."""
    return torch.tensor(starts)[:, None] + torch.arange(max(widths)).minimum(
        torch.tensor(widths)[:, None] - 1
    )


def read_rows(head: nn.Linear, features: Tensor, rows: Tensor) -> Tensor:
    """For each example, only these outputs of the head."""
    with full_precision(features):
        weights = head.weight.index_select(0, rows.flatten()).unflatten(0, (-1, rows.shape[1]))
        biases = head.bias.index_select(0, rows.flatten()).view(-1, rows.shape[1])
        return (weights * features[:, None]).sum(dim=2) + biases


class RoutedModels(ServedModels):
    """Takes the inputs and each one's task, as its position in `tasks`, and runs that task's model alone.

    Gives one row per example. It starts with the task's answer, as `ServedModels` has it: one value, or a
    probability a class. A task with fewer values than the widest has NaN in the rest.
    """

    def __init__(self, models: Models, assignment: Sequence[int]) -> None:
        super().__init__(models, assignment)
        widths, servers, starts = self.layout.widths, [0] * len(self.tasks), [0] * len(self.tasks)
        for model, served in enumerate(self.served):
            start = 0
            for task in served:
                servers[task], starts[task] = model, start
                start += widths[task]
        self._servers, self._head_rows = Constant(servers), Constant(head_rows(starts, widths))
        self.width, self._decoder, self.routes = max(widths), _Decoder(self.tasks), len(self.backbones) > 1

    def forward(self, inputs: Inputs, task: Tensor | None = None) -> Tensor:  # type: ignore[override]
        examples = own_inputs(inputs if task is None else OwnInputs(inputs, task))
        return self.decode(self.outputs(examples)[:, 0], examples.task)

    def decode(self, outputs: Tensor, task: Tensor) -> Tensor:
        """From outputs of shape (batch, width) to what `forward` gives."""
        return self._decoder(outputs, task)

    def answers_of(self, task: int, answers: Tensor) -> Tensor:
        """One task's rows of what `forward` gave, without the padding."""
        shape = self._decoder.shapes[task]
        return answers[:, : shape.numel()].reshape(-1, *shape)

    def by_name(self, inputs: Inputs) -> dict[str, Tensor]:
        """For each task in the batch, the answers to its examples, in their order."""
        answers = self(inputs)
        task = inputs.task.to(answers.device)
        return {self.tasks[i].name: self.answers_of(i, answers[task == i]) for i in task.unique().tolist()}

    def servers(self, task: Tensor) -> Tensor:
        """The position in `backbones` of each example's model."""
        return self._servers.like(task).index_select(0, task)

    def outputs(self, inputs: Inputs) -> Tensor:
        inputs, task = own_inputs(inputs)
        exporting = torch.compiler.is_exporting()
        if not exporting and len(task) and not 0 <= int(task.min()) <= int(task.max()) < len(self.tasks):
            raise InputError(f"A task is given by its position in `tasks`, from 0 to {len(self.tasks) - 1}.")
        shared, server = self.stem(inputs), self.servers(task)
        outputs = self.heads[0].bias.new_zeros(task.shape[0], self.width)
        for model, rows in self._rows(server, exporting):
            is_served = (server == model)[:, None]
            examples = shared, task, self._head_rows.like(task).index_select(0, task).where(is_served, 0)
            model_inputs, model_task, head_rows = examples if rows is None else take(examples, rows)
            features = self.layout.features(run_backbone(self.backbones[model], model_inputs, model_task))
            answers = read_rows(self.heads[model], features, head_rows)
            answers = answers if rows is None else outputs.index_put((rows,), answers)
            outputs = answers.where(is_served, outputs)
        return outputs[:, None]

    @torch.inference_mode()
    @exact_float32()
    def in_batches(self, inputs: Inputs, task: np.ndarray, size: int, prepare: Prepare) -> Tensor:
        """Like `forward`, in batches of `size` for one model each. The task -1 gets no meaningful answer."""
        tasks = torch.from_numpy(task.clip(min=0))
        servers = np.where(task < 0, -1, self.servers(tasks).numpy())
        outputs = torch.zeros(len(task), self.width)
        for model_rows in filter(len, rows_by_task(servers, len(self.backbones))):
            for rows in torch.from_numpy(model_rows).split(size):
                outputs[rows] = self.outputs(prepare(OwnInputs(take(inputs, rows), tasks[rows])))[:, 0].cpu()
        return self.decode(outputs, tasks)

    def signature(self, example: Inputs) -> tuple[tuple[Inputs, ...], list[str], list[str]]:
        return tuple(example), ["task"], ["answers"]

    def stop_routing(self) -> bool:
        routed, self.routes = self.routes, False
        return routed

    def _rows(self, server: Tensor, exporting: bool) -> Iterator[tuple[int, Tensor | None]]:
        """Each model that runs, and its rows, or None for all."""
        models = range(len(self.backbones)) if exporting else server.unique().tolist()
        for model in models:
            if len(models) == 1 or not self.routes:
                yield model, None
                continue
            rows = (server == model).nonzero()[:, 0]
            # An export cannot skip a model, nor run one on fewer than two rows. So the first row is added twice.
            yield model, pad(rows, (2, 0)) if exporting else rows


class _Decoder:
    """Decodes the tasks of one width in one call, where their kind allows it."""

    def __init__(self, tasks: Sequence[Task]) -> None:
        blocks: dict[object, tuple[int, Task]] = {}
        places, scales = [], []
        for index, task in enumerate(tasks):
            is_alike = task.handler.decodes_alike
            key = (task.kind, task.outputs) if is_alike else index
            standard = replace(task, mean=0.0, std=1.0) if is_alike else task
            places.append(blocks.setdefault(key, (len(blocks), standard))[0])
            scales.append((task.mean, task.std) if is_alike else (0.0, 1.0))
        self._blocks = [(task, task.handler, task.outputs) for _, task in blocks.values()]
        samples = [kind.decode(task, torch.zeros(1, width)) for task, kind, width in self._blocks]
        self.shapes = [samples[place].shape[1:] for place in places]
        self._width = max(sample.numel() for sample in samples)
        self._is_scaled = set(scales) != {(0.0, 1.0)}
        self._is_wide = self._is_scaled or any(sample.dtype == torch.float64 for sample in samples)
        self._places, self._scales = Constant(places), Constant(torch.tensor(scales, dtype=torch.float64))

    def __call__(self, outputs: Tensor, task: Tensor) -> Tensor:
        answers = outputs.new_full((outputs.shape[0], self._width), torch.nan)
        answers = in_float64(answers) if self._is_wide else answers
        task = task.to(answers.device)
        place = self._places.like(task).index_select(0, task)
        mean, std = (
            self._scales.like(task).index_select(0, task).chunk(2, dim=1) if self._is_scaled else (None, None)
        )
        for number, (block, kind, width) in enumerate(self._blocks):
            decoded = kind.decode(block, outputs[:, :width]).to(answers)
            decoded = decoded[:, None] if decoded.ndim == 1 else decoded.flatten(1)
            if mean is not None and std is not None and kind.decodes_alike:
                decoded = kind.rescaled(decoded, mean, std)
            decoded = pad(decoded, (0, self._width - decoded.shape[1]), value=torch.nan)
            answers = decoded.where((place == number)[:, None], answers)
        return answers


class TargetColumns:
    """One target's columns in a table of predictions. They are the same for every batch, whichever tasks it holds."""

    def __init__(self, model: RoutedModels, name: str, tasks: np.ndarray, probabilities: bool) -> None:
        self._model, self._name, self._probabilities = model, name, probabilities
        self._types: dict[str, Any] = {}
        self._blocks: list[int] = []  # the first of each set of tasks whose columns are made alike
        self._block_of = np.full(len(model.tasks) + 1, -1)
        numbers: dict[object, int] = {}
        for index in tasks[tasks >= 0].tolist():
            task = model.tasks[index]
            key = (task.kind, task.classes) if task.handler.decodes_alike else index
            if key not in numbers:
                numbers[key] = len(numbers)
                self._blocks.append(index)
                sample = model.decode(torch.zeros(1, model.width), torch.tensor([index]))
                for heading, column in self._of_task(index, sample).items():
                    dtype = column.dtype if column.dtype.kind == "f" else object
                    self._types[heading] = np.result_type(dtype, self._types.get(heading, dtype))
            self._block_of[index] = numbers[key]

    def of(self, answers: Tensor, task: np.ndarray) -> dict[str, Any]:
        columns = {name: np.full(len(task), np.nan, dtype) for name, dtype in self._types.items()}
        by_block = rows_by_task(self._block_of[task], len(self._blocks))
        for index, rows in zip(self._blocks, by_block, strict=True):
            for name, values in self._of_task(index, answers[rows]).items() if len(rows) else ():
                columns[name][rows] = values
        return columns

    def _of_task(self, index: int, answers: Tensor) -> dict[str, np.ndarray]:
        task = replace(self._model.tasks[index], name=self._name)
        return task.handler.columns(task, self._model.answers_of(index, answers).numpy(), self._probabilities)
