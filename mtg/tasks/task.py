"""What is predicted: a task, and the statistics that its training labels give it."""

import importlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np

from mtg.classes import import_class, path_of
from mtg.errors import InputError, unknown

if TYPE_CHECKING:
    from mtg.tasks.kind import TaskKind

MAX_TASKS = 10_000

_BUILT_IN = {
    "binary": "Binary",
    "multiclass": "Multiclass",
    "regression": "Regression",
    "segmentation": "Segmentation",
    "pixel_regression": "PixelRegression",
    "depth": "Depth",
    "normals": "Normals",
}


@cache
def kind_named(name: str) -> "TaskKind":
    """The kind with this name, or at this class path.

    >>> kind_named("regression").label_type
    'number'
    """
    if name not in _BUILT_IN and "." not in name:
        raise unknown("task kind", name, _BUILT_IN)
    base = importlib.import_module("mtg.tasks").TaskKind  # the kinds import this file
    return import_class(_BUILT_IN.get(name, name), base, "mtg.tasks")()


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
    """

    name: str
    kind: str = "binary"
    classes: tuple[str, ...] = ()
    shares: tuple[float, ...] = ()
    mean: float = 0.0
    std: float = 1.0
    options: dict[str, Any] = field(default_factory=dict, hash=False)
    own_examples: tuple[int, ...] = ()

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
        return ((labels.astype(np.float64) - self.mean) / self.std).astype(np.float32)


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
