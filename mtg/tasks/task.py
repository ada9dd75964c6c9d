"""What is predicted: a task, and the statistics that its training labels give it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, Literal, get_args

import numpy as np

from mtg.errors import InputError, unknown

Kind = Literal["binary", "multiclass", "regression"]

MAX_TASKS = 10_000
MAX_CLASSES = 10_000


@dataclass(frozen=True)
class Task:
    """One target. Its labels are 0 or 1, a position in `classes`, or a number; NaN marks a gap.

    Args:
        name: Names the task in groupings, results and predictions.
        kind: What the labels mean.
        classes: The class names. A binary task may give two, the positive one last.
        shares: Each class's share of the training labels. Fitted, like `mean` and `std`.
    """

    name: str
    kind: Kind = "binary"
    classes: tuple[str, ...] = ()
    shares: tuple[float, ...] = ()
    mean: float = 0.0
    std: float = 1.0

    def __post_init__(self) -> None:
        if self.kind not in get_args(Kind):
            raise unknown("task kind", self.kind, get_args(Kind))
        if self.kind == "multiclass" and not 2 <= len(self.classes) <= MAX_CLASSES:
            raise InputError(
                f"Task {self.name!r} has {len(self.classes):,} classes, and a multi-class task takes 2 to "
                f"{MAX_CLASSES:,}. Leave it out, or change its kind."
            )

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Task":
        return cls(**{**fields, "classes": tuple(fields["classes"]), "shares": tuple(fields["shares"])})

    @property
    def outputs(self) -> int:
        """How many of a head's outputs it takes."""
        return len(self.classes) if self.kind == "multiclass" else 1

    @property
    def class_count(self) -> int:
        return {"binary": 2, "multiclass": len(self.classes), "regression": 0}[self.kind]

    def check(self, labels: np.ndarray) -> None:
        """Refuse labels that this kind of task cannot have."""
        known = labels[~np.isnan(labels)]
        if self.kind == "regression":
            valid, rule = np.isfinite(known), "finite numbers"
        else:
            valid = (known >= 0) & (known < self.class_count) & (known == known.round())
            rule = f"whole numbers from 0 to {self.class_count - 1}"
        if not valid.all():
            raise InputError(
                f"Task {self.name!r} has the label {known[~valid][0]:g}, and {self.kind} labels are {rule}, "
                "or NaN for a gap. Correct the label, or change the task's kind."
            )

    def fitted(self, training_labels: np.ndarray) -> "Task":
        known = training_labels[~np.isnan(training_labels)].astype(np.float64)
        if len(known) == 0:
            raise InputError(f"Task {self.name!r} has no training label. Add labels, or leave it out.")
        if known.min() == known.max():
            raise InputError(
                f"Task {self.name!r} has only one {'value' if self.kind == 'regression' else 'class'} in the "
                "training split, so there is nothing to learn. Add other examples, or leave it out."
            )
        if self.kind == "regression":
            return replace(self, mean=float(known.mean()), std=float(known.std()))
        counts = np.bincount(known.astype(np.int64), minlength=self.class_count)
        return replace(self, shares=tuple((counts / len(known)).tolist()))


def output_positions(tasks: Sequence[Task], chosen: Sequence[int]) -> list[int]:
    """Where the chosen tasks' outputs lie in a head that has those of all `tasks` side by side."""
    starts = [0, *accumulate(task.outputs for task in tasks)]
    return [position for index in chosen for position in range(starts[index], starts[index + 1])]
