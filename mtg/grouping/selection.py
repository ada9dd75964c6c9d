"""The best K groups under an affinity matrix, by the rule of HOA or of TAG."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Literal, get_args

import numpy as np

from mtg.errors import InputError, unknown
from mtg.grouping.grouping import Grouping, check_models
from mtg.grouping.search import MOST_TASKS, Affinities, exact_search, local_search

Rule = Literal["hoa", "tag"]


@dataclass(frozen=True)
class Selection:
    """A grouping, the mean score of its tasks, and whether it is proven to be the best.

    >>> select(np.ones((2, 2)), ["a", "b"], 1, "hoa").exact
    True

    Attributes:
        grouping: The chosen groups.
        score: The mean score of the tasks.
        exact: False after a local search.
    """

    grouping: Grouping
    score: float
    exact: bool


def select(affinity: np.ndarray, tasks: Sequence[str], groups: int, rule: Rule) -> Selection:
    """Choose the groups with the highest mean score: exactly up to 14 tasks, by local search beyond.

    A task's score in a group is the mean of its row's entries for the other members. Groups may overlap,
    and a task is served where it scores highest. Every group serves at least one task.

    >>> select(np.array([[5, 9, 1], [9, 5, 1], [1, 1, 5]]), ["a", "b", "c"], 2, "hoa").grouping.groups
    (('a', 'b'), ('c',))

    Args:
        affinity: m×m. Entry [i, j] is how well task i does when it trains with task j; higher is better.
        tasks: The names of the rows, and of the columns.
        groups: K.
        rule: Under `hoa` (Standley et al. 2020), a task alone scores its diagonal entry. Under `tag`
            (Fifty et al. 2021), no task trains alone and the diagonal is not read.
    """
    matrix = np.asarray(affinity, dtype=np.float64)
    _check(matrix, tasks, groups, rule)
    alone = matrix.diagonal() if rule == "hoa" else np.full(len(tasks), -np.inf)
    affinities = Affinities(np.where(np.eye(len(tasks), dtype=bool), 0.0, matrix), alone)
    exact = len(tasks) <= MOST_TASKS
    members = (exact_search if exact else local_search)(affinities, groups)
    score = float(affinities.scores(members).max(axis=0).mean())
    return Selection(_as_grouping(members, affinities, tasks), score, exact)


def _as_grouping(members: np.ndarray, affinities: Affinities, tasks: Sequence[str]) -> Grouping:
    serving = affinities.scores(members).argmax(axis=0)
    for idle in np.setdiff1d(np.arange(len(members)), serving):
        # A further group cannot raise the score. A copy of the busiest takes one task at no loss.
        busiest = np.bincount(serving).argmax()
        members[idle] = members[busiest]
        serving[np.flatnonzero(serving == busiest)[-1]] = idle
    order = list(dict.fromkeys(serving))
    return Grouping(
        [compress(tasks, serving == k) for k in order],
        [compress(tasks, members[k]) for k in order],
    )


def _check(matrix: np.ndarray, tasks: Sequence[str], groups: int, rule: str) -> None:
    if rule not in get_args(Rule):
        raise unknown("rule", rule, get_args(Rule))
    if matrix.shape != (len(tasks), len(tasks)):
        raise InputError(
            f"{len(tasks)} tasks need as many rows and columns of affinities, found {matrix.shape}."
        )
    check_models(groups, len(tasks))
    if rule == "tag" and len(tasks) < 2:
        raise InputError("The TAG rule lets no task train alone, so it needs two tasks or more.")
    undefined = ~np.isfinite(matrix)
    if rule == "tag":
        np.fill_diagonal(undefined, False)
    if undefined.any():
        row, column = np.argwhere(undefined)[0]
        raise InputError(
            f"The affinity in row {tasks[row]!r}, column {tasks[column]!r} is {matrix[row, column]}. "
            "Give a number for every pair; only the TAG rule does without the diagonal."
        )
