"""What is predicted: a task, and the kind that gives its labels their meaning."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import accumulate
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from torch import Tensor

from mtg.classes import import_class, path_of
from mtg.errors import InputError, unknown

MAX_TASKS = 10_000

_BUILT_IN = {
    "binary": "Binary",
    "multiclass": "Multiclass",
    "regression": "Regression",
    "log_regression": "LogRegression",
    "segmentation": "Segmentation",
    "pixel_regression": "PixelRegression",
    "depth": "Depth",
    "normals": "Normals",
}

MAX_CLASSES = 10_000


@cache
def kind_named(name: str) -> "TaskKind":
    """The kind with this name, or at this class path.

    >>> kind_named("regression").label_type
    'number'
    """
    if name not in _BUILT_IN and "." not in name:
        raise unknown("task kind", name, _BUILT_IN)
    return import_class(_BUILT_IN.get(name, name), TaskKind, "mtg.tasks")()


@dataclass(frozen=True)
class Task:
    """One target. Its labels are 0 or 1, a position in `classes`, or a number; NaN marks a missing label.

    >>> Task("fruit", "multiclass", ("fig", "pear", "plum")).outputs
    3

    Args:
        name: Names the task in groupings, results and predictions.
        kind: What the labels mean: the name of a built-in kind, or the class path of a `TaskKind`.
        classes: The class names. A binary task may give two, the positive one last.
        shares: The class frequencies among the training labels. Fitted, like `mean` and `std`.
        mean: Labels are standardised for training by this mean.
        std: And by this standard deviation.
        options: Further JSON values, which only the kind reads.
        own_examples: Where each task has its own examples, how many it trains and validates on. Fitted.
        heads: The run's setting of this name.
    """

    name: str
    kind: str = "binary"
    classes: tuple[str, ...] = ()
    shares: tuple[float, ...] = ()
    mean: float = 0.0
    std: float = 1.0
    options: dict[str, Any] = field(default_factory=dict, hash=False)
    own_examples: tuple[int, ...] = ()
    heads: str = "own"

    def __post_init__(self) -> None:
        if isinstance(self.kind, type):
            path = path_of(self.kind)
            names = {f"mtg.tasks.{cls}": name for name, cls in _BUILT_IN.items()}
            object.__setattr__(self, "kind", names.get(path, path))
        self.handler.check_task(self)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Task":
        tuples = {name: tuple(fields.get(name, ())) for name in ("classes", "shares", "own_examples")}
        return cls(**{**fields, **tuples})

    @property
    def handler(self) -> "TaskKind":
        """The object that `kind` names."""
        return kind_named(self.kind)

    @property
    def outputs(self) -> int:
        """How many of a head's outputs it takes."""
        return self.handler.outputs(self)

    @property
    def class_count(self) -> int:
        return self.handler.class_count(self)

    def check(self, labels: np.ndarray) -> None:
        """Refuse labels that this kind of task cannot have."""
        self.handler.check_labels(self, labels[~np.isnan(labels)])

    def fitted(self, training_labels: np.ndarray) -> "Task":
        """This task with the statistics of its training labels."""
        known = training_labels[~np.isnan(training_labels)].astype(np.float64)
        if len(known) == 0:
            raise InputError(f"Task {self.name!r} has no training label. Add labels, or leave it out.")
        if known.min() == known.max():
            raise InputError(
                f"Task {self.name!r} has only one {'class' if self.class_count else 'value'} in the "
                "training split, so there is nothing to learn. Add other examples, or leave it out."
            )
        return self.handler.fit(self, known)

    def standardised(self, labels: np.ndarray) -> np.ndarray:
        """Labels in the user's units, as the loss takes them."""
        return ((self.handler.learned(labels.astype(np.float64)) - self.mean) / self.std).astype(np.float32)


def output_positions(tasks: Sequence[Task], chosen: Sequence[int]) -> list[int]:
    """Where the chosen tasks' outputs lie in a head that has those of all `tasks` side by side."""
    starts = [0, *accumulate(task.outputs for task in tasks)]
    return [position for index in chosen for position in range(starts[index], starts[index + 1])]


def alike(tasks: Sequence[Task]) -> list[list[int]]:
    """The tasks' positions, gathered by kind and width. One call scores each such block."""
    blocks: dict[tuple[str, int], list[int]] = {}
    for index, task in enumerate(tasks):
        blocks.setdefault((task.kind, task.outputs), []).append(index)
    return list(blocks.values())


@dataclass(frozen=True)
class MetricColumn:
    """How a report shows a metric.

    >>> MetricColumn("Accuracy %", scale=100, style=".2f").higher_is_better
    True

    Args:
        heading: The column's heading.
        scale: Multiplies the value, as 100 does for a percentage.
        style: A format specification.
        higher_is_better: The direction in which the metric improves.
    """

    heading: str
    scale: float = 1
    style: str = ".3f"
    higher_is_better: bool = True


class TaskKind(ABC):
    """All that differs between kinds of task. A subclass needs only `loss`, and keeps no state.

    A task names it by its class path. Labels reach `loss` and `metrics` as floats, less the task's `mean`
    and divided by its `std`, and are never missing there.

    >>> class Count(TaskKind):
    ...     def loss(self, outputs, targets):
    ...         return outputs[..., 0].exp() - targets * outputs[..., 0]
    ...     def decode(self, task, outputs):
    ...         return outputs[..., 0].exp()
    >>> Count().loss(torch.zeros(2, 1), torch.tensor([0.0, 3.0]))
    tensor([1., 1.])

    Attributes:
        label_type: How a table's column is read: as yes and no, as sorted classes, or as numbers.
        title: Heads the kind's table in a report. By default, the name of its class.
        metric_columns: How a report shows each of `metrics`. One that is left out gets its own name.
        summary_metrics: The metrics that count towards Δm%.
        distils: Whether the models learn from each other's predictions, through `distillation_loss`.
        relative_loss: Whether the setting of this name weighs the task by 1 / its loss, which must be positive.
        per_pixel: Whether a label is a map. `PerPixelKind` sets it.
        decodes_alike: Whether `decode` and `columns` read only a task's classes, and put numbers on its scale by
            its `std` and `mean`. One call then serves many tasks. A subclass does not inherit it.
    """

    label_type: ClassVar[Literal["flag", "class", "number", "map"]] = "number"
    title: ClassVar[str] = ""
    metric_columns: ClassVar[Mapping[str, MetricColumn]] = {}
    summary_metrics: ClassVar[tuple[str, ...]] = ()
    distils: ClassVar[bool] = False
    relative_loss: ClassVar[bool] = False
    per_pixel: ClassVar[bool] = False
    decodes_alike: ClassVar[bool] = False
    # Whether a metric that `metric_columns` leaves out is better when it is higher. None says that this is unknown.
    _undeclared_metrics_rise: ClassVar[Any] = True

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls.decodes_alike = vars(cls).get("decodes_alike", False)

    # Labels

    def class_count(self, task: Task) -> int:
        """0 where the labels are no classes."""
        return {"flag": 2, "class": len(task.classes)}.get(self.label_type, 0)

    def check_task(self, task: Task) -> None:
        """Refuse a task that is declared wrongly."""
        if self.label_type == "class" and not 2 <= len(task.classes) <= MAX_CLASSES:
            raise InputError(
                f"Task {task.name!r} has {len(task.classes):,} classes, and a multi-class task takes 2 to "
                f"{MAX_CLASSES:,}. Leave it out, or change its kind."
            )

    def check_labels(self, task: Task, labels: np.ndarray) -> None:
        """Refuse labels that this kind cannot have."""
        valid, rule = np.isfinite(labels), "finite numbers"
        if classes := self.class_count(task):
            valid = (labels >= 0) & (labels < classes) & (labels == labels.round())
            rule = f"whole numbers from 0 to {classes - 1}"
        if not valid.all():
            raise InputError(
                f"Task {task.name!r} has the label {labels[~valid][0]:g}, and {task.kind} labels are {rule}, "
                "or NaN where missing. Correct the label, or change the task's kind."
            )

    def fit(self, task: Task, labels: np.ndarray) -> Task:
        """The task with what its training labels say: by default, the class frequencies."""
        if not (classes := self.class_count(task)):
            return task
        counts = np.bincount(labels.astype(np.int64), minlength=classes)
        return replace(task, shares=tuple((counts / len(labels)).tolist()))

    def learned(self, labels: np.ndarray) -> np.ndarray:
        """The labels on the scale that `mean` and `std` are of. A kind that changes it also overrides `restored`."""
        return labels

    def restored(self, values: Tensor) -> Tensor:
        """The inverse of `learned`."""
        return values

    def rescaled(self, answers: Tensor, mean: Tensor, std: Tensor) -> Tensor:
        """With `decodes_alike`: a task's answers, from those that it would give with a mean of 0 and a std of 1."""
        return answers * std + mean

    # Head and loss

    def outputs(self, task: Task) -> int:
        """The width of the task's head."""
        return 1

    def constant_outputs(self, task: Task) -> Tensor:
        """The outputs of the best predictor that ignores its input. The head starts there."""
        return torch.zeros(self.outputs(task))

    @abstractmethod
    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """From outputs of shape (..., width) and targets of shape (...), a loss of shape (...)."""

    def distillation_loss(self, outputs: Tensor, teachers: Tensor) -> Tensor:
        """Each model's loss with the models' own predictions as labels.

        `outputs` has the shape (batch, K, ..., width). `teachers` broadcasts against it, and says how much
        each model's prediction counts. Only the gradient of the result is used.
        """
        raise NotImplementedError

    def evidence(self, outputs: Tensor) -> Tensor:
        """One number for each prediction. The probe compares two tasks by its gradient."""
        return outputs.sum(dim=-1)

    # Metrics and decoding

    def metrics(self, task: Task, outputs: Tensor, labels: Tensor) -> dict[str, Any]:
        """Of a whole split, with at least one label, in float64 on the CPU. None for what is undefined."""
        return {}

    def takes(self, task: Task, metric: Any) -> bool:
        """Whether one of torchmetrics' own metrics can score this task's decoded answers."""
        return False

    def decode(self, task: Task, outputs: Tensor) -> Tensor:
        """The answers of the deployed model, from outputs of shape (batch, width). It must be exportable."""
        return outputs.squeeze(-1)

    def columns(self, task: Task, answers: np.ndarray, probabilities: bool = False) -> dict[str, np.ndarray]:
        """The task's columns in a table of predictions, from its decoded answers."""
        if answers.ndim > 1:
            return {f"{task.name}:{position}": column for position, column in enumerate(answers.T)}
        if self.label_type == "class" and np.issubdtype(answers.dtype, np.integer):
            return {task.name: np.array(task.classes, dtype=object)[answers]}
        return {task.name: answers}
