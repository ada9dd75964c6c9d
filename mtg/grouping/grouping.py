"""The grouping: a value that says which model serves which task."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from mtg.errors import InputError, listed, unknown
from mtg.files.storage import FORMAT, write_json
from mtg.grouping.reading import parse_groups, read_groups

Groups = tuple[tuple[str, ...], ...]


@dataclass(frozen=True, init=False)
class Grouping:
    """The tasks of each of K models.

    >>> grouping = Grouping([["a", "b"], ["c"]], also_trains=[[], ["a"]])
    >>> grouping.assignment(["a", "b", "c"])
    [0, 0, 1]
    >>> grouping.trains(["a", "b", "c"]).tolist()
    [[True, True], [True, False], [False, True]]

    Args:
        groups: For each model, the tasks that it serves. An empty group is an unused model.
        also_trains: For each model, the tasks that it trains on while another model serves them.
    """

    groups: Groups
    also_trains: Groups

    def __init__(self, groups: Iterable[Iterable[str]], also_trains: Iterable[Iterable[str]] = ()) -> None:
        served = _as_tuples(groups)
        helping = _as_tuples(also_trains) or ((),) * len(served)
        if not any(served):
            raise InputError("The grouping names no task. List each task under the model that serves it.")
        if len(helping) != len(served):
            raise InputError(
                f"`also_trains` needs one list for each of the {len(served)} groups, found {len(helping)}. "
                "Write [] for a model that trains on nothing more."
            )
        if twice := [task for task, count in Counter(chain(*served)).items() if count > 1]:
            raise InputError(
                f"The grouping serves {listed(map(repr, twice))} twice. Name a task in one group only; "
                "other models can train on it through `also_trains`, or `serves` = false in a table."
            )
        helping = tuple(
            tuple(task for task in dict.fromkeys(extra) if task not in group)
            for group, extra in zip(served, helping, strict=True)
        )
        object.__setattr__(self, "groups", served)
        object.__setattr__(self, "also_trains", helping)

    @classmethod
    def from_assignment(cls, tasks: Sequence[str], assignment: Iterable[int], models: int) -> "Grouping":
        """The grouping in which model `assignment[i]`, from 0, serves `tasks[i]`."""
        groups: list[list[str]] = [[] for _ in range(models)]
        for task, model in zip(tasks, assignment, strict=True):
            if not 0 <= model < models:
                raise InputError(f"The model of {task!r} must be from 0 to {models - 1}, found {model}.")
            groups[model].append(task)
        return cls(groups)

    @classmethod
    def random(cls, tasks: Sequence[str], models: int, seed: int) -> "Grouping":
        """One of the partitions of the tasks into `models` groups, none empty, each as likely as another."""
        check_models(models, len(tasks))
        partition = random_partition(len(tasks), models, np.random.default_rng(seed))
        return cls.from_assignment(tasks, partition, models)

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> "Grouping":
        return cls(*parse_groups(content))

    @classmethod
    def load(cls, path: Path | str) -> "Grouping":
        """Read a JSON or YAML file, a table of task and group, or a run's folder."""
        try:
            return cls(*read_groups(Path(path)))
        except InputError as error:
            raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None

    def to_json(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "groups": [list(group) for group in self.groups],
            "also_trains": [list(extra) for extra in self.also_trains],
        }

    def save(self, path: Path | str) -> None:
        write_json(Path(path), self.to_json())

    def check(self, tasks: Sequence[str]) -> None:
        """Raise an `InputError` unless the grouping serves exactly these tasks."""
        known, served = set(tasks), set(chain(*self.groups))
        missing = [task for task in tasks if task not in served]
        for task in chain(*self.groups):
            if task not in known:  # a misspelt name leaves its task without a group
                raise unknown("task in the grouping:", task, missing or tasks)
        for task in chain(*self.also_trains):
            if task not in known:
                raise unknown("task in `also_trains`:", task, tasks)
        if missing:
            raise InputError(f"No group serves {listed(map(repr, missing))}. Put every task in one group.")

    def assignment(self, tasks: Sequence[str]) -> list[int]:
        """The model, from 0, that serves each task."""
        self.check(tasks)
        model_of = {task: model for model, group in enumerate(self.groups) for task in group}
        return [model_of[task] for task in tasks]

    def trains(self, tasks: Sequence[str]) -> np.ndarray:
        """An m×K matrix that is true where model k trains on task i."""
        trains = np.eye(len(self.groups), dtype=bool)[self.assignment(tasks)]
        for model, extra in enumerate(self.also_trains):
            trains[:, model] |= np.array([task in extra for task in tasks])
        return trains

    def agreement(self, other: "Grouping") -> float:
        """The adjusted Rand index of who is served together: 1 for the same groups, about 0 by chance."""
        from sklearn.metrics import adjusted_rand_score  # slow to import

        tasks = list(chain(*self.groups))
        return float(adjusted_rand_score(self.assignment(tasks), other.assignment(tasks)))


def _as_tuples(groups: Iterable[Iterable[str]]) -> Groups:
    groups = list(groups)
    if any(isinstance(group, str) for group in groups):
        raise InputError(f"Each group must be a list of tasks, as in [['a', 'b'], ['c']], found {groups}.")
    return tuple(tuple(group) for group in groups)


def check_models(models: int, tasks: int) -> None:
    if not 1 <= models <= tasks:
        raise InputError(f"--groups must be from 1 to the number of tasks, {tasks}, found {models}.")


def random_partition(tasks: int, models: int, generator: np.random.Generator) -> list[int]:
    """The group of each task, uniform over partitions.

    Drawing again until no group is empty would never end with K near m. This follows the recurrence that
    counts partitions instead, S(n, k) = S(n − 1, k − 1) + k S(n − 1, k): task n opens a group, or joins one.
    """
    log_count = np.full((tasks + 1, models + 1), -np.inf)
    log_count[0, 0] = 0.0
    log_choices = np.log(np.arange(1, models + 1))
    for n in range(1, tasks + 1):
        log_count[n, 1:] = np.logaddexp(log_count[n - 1, :-1], log_choices + log_count[n - 1, 1:])

    backwards, k = [], models
    for n in range(tasks, 0, -1):
        if generator.random() < np.exp(log_count[n - 1, k - 1] - log_count[n, k]):
            k -= 1
            backwards.append(k)
        else:
            backwards.append(int(generator.integers(k)))
    return backwards[::-1]
