"""The deployed models of tasks that each have their own examples."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtg.data.batch import Inputs, OwnInputs, take
from mtg.devices import Constant, in_float64
from mtg.errors import InputError
from mtg.models.model_set import ModelSet
from mtg.models.own_readout import OwnReadout, own_inputs
from mtg.models.served import ServedModels
from mtg.models.task_aware import told
from mtg.tasks import Binary, Multiclass, Regression
from mtg.tasks.task import Task


class RoutedModels(ServedModels):
    """Takes the inputs and each one's task, as its position in `tasks`, and runs that task's model alone.

    Gives a row an example. It starts with the task's answer, as `ServedModels` has it: one value, or a
    probability a class. A task with fewer values than the widest has NaN in the rest.

    Attributes:
        routes: False runs every model on every example, which any backbone can be exported with.
    """

    def __init__(self, models: ModelSet, assignment: Sequence[int]) -> None:
        super().__init__(models, assignment)
        places = {
            task: (model, own) for model, served in enumerate(self.served) for own, task in enumerate(served)
        }
        self._places = Constant([places[task] for task in range(len(self.tasks))])
        self._readouts = [OwnReadout([self.tasks[task] for task in served]) for served in self.served]
        self._width, self._decoder, self.routes = max(self.readout.widths), _Decoder(self.tasks), True

    def forward(self, inputs: Inputs, task: Tensor | None = None) -> Tensor:  # type: ignore[override]
        own = own_inputs(inputs if task is None else OwnInputs(inputs, task))
        return self.decode(self.outputs(own)[:, 0], own.task)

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
        return self._places.like(task).index_select(0, task)[:, 0]

    def outputs(self, inputs: Inputs) -> Tensor:
        inputs, task = own_inputs(inputs)
        exporting = torch.compiler.is_exporting()
        if not exporting and len(task) and not 0 <= int(task.min()) <= int(task.max()) < len(self.tasks):
            raise InputError(f"A task is given by its position in `tasks`, from 0 to {len(self.tasks) - 1}.")
        shared, (server, own) = self.stem(inputs), self._places.like(task).index_select(0, task).unbind(dim=1)
        outputs = self.heads[0].bias.new_zeros(task.shape[0], self._width)
        for model, rows in self._rows(server, exporting):
            head, readout = self.heads[model], self._readouts[model]
            part = told(self.backbones[model], shared, task)
            part = part if rows is None else take(part, rows)
            heads = own.where(server == model, 0)
            answers = readout.read(
                readout.features(self.backbones[model](part)),
                head.weight,
                head.bias,
                heads if rows is None else heads[rows],
            )
            answers = pad(answers, (0, self._width - answers.shape[1]))
            answers = answers if rows is None else outputs.index_put((rows,), answers)
            outputs = answers.where((server == model)[:, None], outputs)
        return outputs[:, None]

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
    """Decodes the tasks of a built-in kind and one width in one call. Another kind may read all of its task."""

    def __init__(self, tasks: Sequence[Task]) -> None:
        blocks: dict[object, tuple[int, Task]] = {}
        places, scales = [], []
        for index, task in enumerate(tasks):
            plain = type(task.handler) in (Binary, Multiclass, Regression)
            standard = replace(task, mean=0.0, std=1.0) if plain else task
            key = (task.kind, task.outputs) if plain else index
            places.append(blocks.setdefault(key, (len(blocks), standard))[0])
            scales.append((task.mean, task.std) if type(task.handler) is Regression else (0.0, 1.0))
        self._blocks = [(task, task.handler, task.outputs) for _, task in blocks.values()]
        samples = [kind.decode(task, torch.zeros(1, width)) for task, kind, width in self._blocks]
        self.shapes = [samples[place].shape[1:] for place in places]
        self._width = max(sample.numel() for sample in samples)
        self._is_wide = any(sample.dtype == torch.float64 for sample in samples)
        self._places, self._scales = Constant(places), Constant(torch.tensor(scales, dtype=torch.float64))

    def __call__(self, outputs: Tensor, task: Tensor) -> Tensor:
        answers = outputs.new_full((outputs.shape[0], self._width), torch.nan)
        answers = in_float64(answers) if self._is_wide else answers
        task = task.to(answers.device)
        place = self._places.like(task).index_select(0, task)
        for number, (block, kind, width) in enumerate(self._blocks):
            own = kind.decode(block, outputs[:, :width]).to(answers)
            own = own[:, None] if own.ndim == 1 else own.flatten(1)
            own = pad(own, (0, self._width - own.shape[1]), value=torch.nan)
            answers = own.where((place == number)[:, None], answers)
        if not self._is_wide:
            return answers
        scales = self._scales.like(task).index_select(0, task)
        return answers * scales[:, 1:] + scales[:, :1]
