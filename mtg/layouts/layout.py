"""The base class of the layouts."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, TypeAlias

import torch
from torch import Tensor, nn

from mtg.data.batch import Batch, Inputs
from mtg.data.preprocessor import Reader
from mtg.devices import Constant
from mtg.errors import InputError
from mtg.layouts.features import Mixture, flat_features
from mtg.layouts.losses import ExampleLosses, PredictionLoss
from mtg.layouts.peers import NewTaskFit
from mtg.layouts.served import Models, Outputs, ServedModels, Serving
from mtg.tasks.task import Task

Metrics: TypeAlias = dict[str, Any]
# Gives a task's metrics, from its outputs and labels on a whole split.
Score: TypeAlias = Callable[[Task, Tensor, Tensor], Metrics]

TAKES_NO_TASKS = "This model answers every task for every input, so leave out the inputs' tasks."


class Layout(ABC):
    """Owns the heads, losses, scores and serving of tasks whose labels attach to the inputs in one way.

    The defaults suit tasks that share their examples.

    Attributes:
        widths: Each task's number of outputs.
        shares_examples: Whether every task reads every example. If so, each batch measures every task's loss, and a
            prediction runs every serving model. If not, a row meets only its own task, and tasks can be added later.
        shares_heads: Whether a model's tasks share one head, so that their losses alone say where they belong.
        reads_maps: Whether the heads read feature maps, where others read a row of features.
        has_outputs: Whether mtg sees the models' outputs. A user's own module gives only its losses.
        loss_weights: If losses may have any scale, each task's fixed weight in training.
        least_levels: Then also the least size that each weighted loss is taken to have, since it may be near 0.
    """

    shares_examples: ClassVar[bool] = True
    shares_heads: ClassVar[bool] = False
    reads_maps: ClassVar[bool] = False
    has_outputs: ClassVar[bool] = True
    loss_weights: Constant | None = None
    least_levels: Constant | None = None

    def __init__(self, tasks: Sequence[Task]) -> None:
        self.tasks = tasks
        self.widths = [task.outputs for task in tasks]

    def description(self) -> dict[str, Any]:
        """Give what a run's files say of the layout, from which `stored_layout` builds it again."""
        return {"own_examples": not self.shares_examples}

    # Heads

    def split_task_ids(self, inputs: Inputs) -> tuple[Inputs, Tensor | None]:
        """Split a batch into what the networks read, and each example's task index if it has one."""
        return inputs, None

    def attach_task_ids(self, inputs: Inputs, task_ids: Tensor | None) -> Inputs:
        """Pair each input with its task's index, if examples have one."""
        return inputs

    def features(self, raw: Any) -> Any:
        """Reshape what a backbone gave, so that the features are on the last axis."""
        return raw if isinstance(raw, Mixture) else flat_features(raw)

    def head(self, features: int) -> nn.Linear:
        """Build one layer for all tasks. It starts near the constant predictor, so no model starts with an edge."""
        head = nn.Linear(features, sum(self.widths))
        with torch.no_grad():
            head.weight.mul_(0.1)
            head.bias.copy_(self.constant_outputs())
        return head

    def constant_outputs(self) -> Tensor:
        """Give the outputs of the best predictor that ignores its input, for all tasks side by side."""
        return torch.cat([task.handler.constant_outputs(task) for task in self.tasks])

    @abstractmethod
    def outputs(self, models: Models, inputs: Inputs, trains: Tensor | None) -> Outputs:
        """Run the K models, and read their features through the heads.

        `trains`, m×K and on the CPU, marks the pairs of task and model that count. The others may be skipped.
        """

    @abstractmethod
    def repeat_outputs(self, outputs: Tensor, targets: Any) -> Outputs:
        """Give the outputs of one model that answers every example of a batch with these values."""

    def fit_new_task(
        self,
        task: Task,
        loss: PredictionLoss,
        head: Any,
        peers: Sequence[int],
        features: Tensor,
        labels: Tensor,
    ) -> NewTaskFit:
        """Fit a further task's rows of a trained head, which serves `peers`. The tensors are float64, on the CPU."""
        raise NotImplementedError

    # Losses

    @abstractmethod
    def losses(
        self, loss: PredictionLoss, outputs: Outputs, targets: Any, teachers: Tensor | None
    ) -> ExampleLosses:
        """Give each example's loss under each model.

        `teachers`, m×K, adds the pull of the models' class probabilities to the gradient. No value changes.
        """

    def loss_matrix(self, sums: Tensor, counts: Tensor) -> Tensor:
        """Turn the m×K loss sums of the whole batch into means, given each task's number of labels."""
        return sums / counts.clamp(min=1)[:, None]

    # Scores

    def scarce_validation_counts(self) -> Tensor | None:
        """Give each task's number of validation labels, if those may be too few to tell the models apart."""
        return None

    @abstractmethod
    def served_outputs(self, outputs: Outputs, assignment: Tensor, examples: Any) -> Outputs:
        """Keep each task's outputs under its serving model, as if K were 1. `examples` are the inputs or targets."""

    @abstractmethod
    def gather(self, served: Outputs, targets: Any) -> tuple[Any, dict[int, Tensor]]:
        """Give what the metrics need of a batch, on the CPU: a part to keep, and by task a part that adds up."""

    @abstractmethod
    def metrics(
        self, tasks: Iterable[int], kept: Sequence[Any], sums: Mapping[int, Tensor], score: Score
    ) -> dict[int, Metrics]:
        """Compute the metrics of these tasks, which all have a label, from what was gathered of a whole split."""

    @abstractmethod
    def test_batches(self, reader: Reader) -> Iterator[Batch]:
        """Read new inputs with their labels, into batches like those of training."""

    # Serving

    @abstractmethod
    def served(self, models: Models, serving: Serving) -> ServedModels:
        """Build the module to deploy."""

    @abstractmethod
    def with_blends(self, outputs: Outputs, weights: Tensor, examples: Any) -> Outputs:
        """Append blends to the K models' outputs, as if they were further models.

        `weights` has the shape (blends, m, K). `examples` are the inputs or the targets.
        """

    def adapt_reader(self, reader: Reader, example: Inputs) -> Reader:
        """Tell a reader what these tasks need of new inputs. `example` is a batch that the model takes."""
        if reader.request.task is not None:
            raise InputError(TAKES_NO_TASKS)
        return reader
