"""What a layout is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from mtg.data.batch import Batch, Inputs
from mtg.data.examples import Examples
from mtg.data.preprocessor import Reader
from mtg.devices import exact_float32
from mtg.errors import InputError
from mtg.layouts.features import Mixture, flat_features
from mtg.layouts.losses import ExampleLosses, PredictionLoss
from mtg.layouts.peers import Newcomer
from mtg.layouts.served import Models, Outputs, ServedModels
from mtg.tasks.task import Task

Metrics: TypeAlias = dict[str, Any]
# A task's metrics, from its outputs and labels on a whole split.
Score: TypeAlias = Callable[[Task, Tensor, Tensor], Metrics]
# Checks a batch of inputs as a source gives it, and makes it ready for the models.
Prepare: TypeAlias = Callable[[Inputs], Inputs]

_NO_TASKS = "This model answers every task for every input, so leave out the inputs' tasks."


class Layout(ABC):
    """All that depends on how the labels of these tasks attach to the inputs. The defaults suit shared inputs.

    Attributes:
        interference: How much the tasks get in each other's way, where tasks with one label per example have 1.
        measures_every_task: Whether each batch has enough labels of every task to measure its loss.
        runs_every_model: Whether a prediction runs all the serving models, so that their FLOPs add up.
        reads_maps: Whether the heads read feature maps, where others read a row of features.
        takes_linear_path: Whether a linear model can stand beside the heads.
        shares_heads: Whether a model's tasks share its head, so that their losses alone say where they belong.
        takes_new_tasks: Whether `newcomer` can give a trained model another task.
        rivals: The methods that a default study adds for it.
    """

    interference: ClassVar[int] = 1
    measures_every_task: ClassVar[bool] = True
    runs_every_model: ClassVar[bool] = True
    reads_maps: ClassVar[bool] = False
    takes_linear_path: ClassVar[bool] = False
    shares_heads: ClassVar[bool] = False
    takes_new_tasks: ClassVar[bool] = False
    rivals: ClassVar[tuple[str, ...]] = ()

    def __init__(self, tasks: Sequence[Task]) -> None:
        self.tasks, self.widths = tasks, [task.outputs for task in tasks]

    def description(self) -> dict[str, Any]:
        """What a run's files say of it."""
        return {"own_examples": False}

    # Inputs and heads

    def split(self, inputs: Inputs) -> tuple[Inputs, Tensor | None]:
        """What the networks read, and each example's task if it has one."""
        return inputs, None

    def joined(self, inputs: Inputs, task: Tensor | None) -> Inputs:
        """The reverse of `split`."""
        return inputs

    def features(self, raw: Any) -> Any:
        """What a backbone gave, with the features last."""
        return raw if isinstance(raw, Mixture) else flat_features(raw)

    def head(self, features: int) -> nn.Linear:
        """One layer for all tasks. It starts near the constant predictor, so no model starts with an edge."""
        head = nn.Linear(features, sum(self.widths))
        with torch.no_grad():
            head.weight.mul_(0.1)
            head.bias.copy_(self.constant_outputs())
        return head

    def constant_outputs(self) -> Tensor:
        """The outputs of the best predictor that ignores its input, side by side."""
        return torch.cat([task.handler.constant_outputs(task) for task in self.tasks])

    @abstractmethod
    def outputs(self, models: Models, inputs: Inputs, trains: Tensor | None) -> Outputs:
        """`trains`, m×K and on the CPU, marks the pairs of task and model that count. The others may be skipped."""

    @abstractmethod
    def repeated(self, outputs: Tensor, targets: Any) -> Outputs:
        """The outputs of one model that gives these values, side by side, for every example."""

    # Training

    @abstractmethod
    def losses(
        self, loss: PredictionLoss, outputs: Outputs, targets: Any, teachers: Tensor | None
    ) -> ExampleLosses:
        """`teachers`, m×K, adds the pull of the models' class probabilities to the gradient. No value changes."""

    def loss_matrix(self, sums: Tensor, counts: Tensor) -> Tensor:
        """From the m×K loss sums of the whole batch, and each task's number of labels."""
        return sums / counts.clamp(min=1)[:, None]

    def scarce_validation(self) -> Tensor | None:
        """Each task's number of validation labels, if those may be too few to tell the models apart."""
        return None

    def affinity(
        self, models: Models, model: int, inputs: Inputs, by_gradients: Callable[[Inputs], Tensor]
    ) -> Tensor:
        """m×m: how much two tasks read the same evidence, summed over the examples."""
        return by_gradients(self.split(inputs)[0])

    def newcomer(
        self,
        task: Task,
        loss: PredictionLoss,
        head: Any,
        peers: Sequence[int],
        features: Tensor,
        labels: Tensor,
    ) -> Newcomer:
        """A new task under the model with this head, which serves `peers`. The tensors are float64, on the CPU."""
        raise NotImplementedError

    # Scoring

    @abstractmethod
    def of_servers(self, outputs: Outputs, assignment: Tensor, examples: Any) -> Outputs:
        """Each task's outputs under its serving model, as if K were 1. `examples` are the inputs or the targets."""

    @abstractmethod
    def gather(self, served: Outputs, targets: Any) -> tuple[Any, dict[int, Tensor]]:
        """What the metrics need of a batch, on the CPU: a part to keep, and by task a part that adds up."""

    @abstractmethod
    def metrics(
        self, tasks: Iterable[int], kept: Sequence[Any], sums: Mapping[int, Tensor], score: Score
    ) -> dict[int, Metrics]:
        """Of these tasks, which all have a label, from what was gathered of a whole split."""

    # Serving

    @abstractmethod
    def served(self, models: Models, assignment: Sequence[int]) -> ServedModels:
        """What is deployed, where `assignment` has each task's model."""

    def adapted(self, reader: Reader, example: Inputs) -> Reader:
        """The reader, told what these tasks need of new inputs. `example` is a batch of the model's."""
        if reader.request.task is not None:
            raise InputError(_NO_TASKS)
        return reader

    def columns(self, reader: Reader) -> list[str]:
        """Those of a table of predictions that has no row."""
        return [task.name for task in self.tasks]

    def predictions(
        self, model: Any, reader: Reader, prepare: Prepare, probabilities: bool
    ) -> Iterator[pd.DataFrame]:
        """A batch at a time: the kept columns, and then the answers."""
        if reader.request.labels is not None:
            raise InputError(_NO_TASKS)
        for kept, inputs in reader.batches():
            with torch.inference_mode(), exact_float32():
                answers = [answer.cpu().numpy() for answer in model(prepare(inputs))]
            columns: dict[str, np.ndarray] = {}
            for task, answer in zip(self.tasks, answers, strict=True):
                columns |= task.handler.columns(task, answer, probabilities)
            yield beside_kept(kept, columns)

    @contextmanager
    def saving(
        self, predictions: Iterable[pd.DataFrame], out: Path | None, reader: Reader
    ) -> Iterator[tuple[Iterable[pd.DataFrame], Path | None]]:
        """The predictions as a table can hold them, and that table's file. None is standard output."""
        yield predictions, out

    @abstractmethod
    def test_batches(self, reader: Reader) -> Iterator[Batch]:
        """New inputs with their labels, as training's batches have them."""

    def pictures(self, model: ServedModels, examples: Examples) -> dict[str, np.ndarray]:
        """By name, what a run's page shows of the test examples."""
        return {}


def beside_kept(kept: pd.DataFrame, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """A kept column that has the name of one of `columns` becomes "input:name"."""
    given = {f"input:{name}" if name in columns else name: column.array for name, column in kept.items()}
    frame = pd.DataFrame(given | columns, index=kept.index)
    frame.attrs["kept"] = list(given)
    return frame
