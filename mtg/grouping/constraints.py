"""What the user knows already: tasks that must share a model, and tasks that must not."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_array, eye_array, kron
from scipy.sparse.csgraph import connected_components

from mtg.errors import InputError, listed, unknown
from mtg.grouping.affinities import landmarks
from mtg.grouping.grouping import random_partition

Lists = Sequence[Sequence[str]]
_DRAWS = 100


@dataclass(frozen=True, eq=False)
class Constraints:
    """Holds the settings `together` and `apart`, by the tasks' positions.

    >>> constraints = Constraints.of([["a", "b"]], [["b", "c"]], ["a", "b", "c", "d"], models=2)
    >>> constraints.nearest(np.array([0, 1, 0, 0]), costs=np.array([[0, 9], [1, 0], [0, 1], [0, 1]])).tolist()
    [0, 0, 1, 0]

    Attributes:
        blocks: A number for each task. Those with the same number must share a model.
        apart: Lists of tasks, no two of which may share a model.
        models: K.
        shares: If set, the m×K shares with which the models train the tasks that are bound, once those are placed.
    """

    blocks: np.ndarray
    apart: list[list[int]]
    models: int
    shares: np.ndarray | None = None

    @classmethod
    def of(
        cls, together: Lists | None, apart: Lists | None, tasks: Sequence[str], models: int
    ) -> "Constraints":
        """Read the two settings, and refuse them if no grouping into so many models can keep to them."""
        links = [
            (first, other) for first, *others in _positions("together", together, tasks) for other in others
        ]
        rows, columns = np.array(links, int).reshape(-1, 2).T
        graph = coo_array((np.ones(len(links)), (rows, columns)), shape=(len(tasks), len(tasks)))
        count, blocks = connected_components(graph, directed=False)
        constraints = cls(blocks, _positions("apart", apart, tasks), models)
        for first, second in (pair for group in constraints.apart for pair in combinations(group, 2)):
            if blocks[first] == blocks[second]:
                raise InputError(
                    f"`apart` parts {tasks[first]!r} from {tasks[second]!r}, and `together` joins them, perhaps "
                    "through other tasks. Remove one of the two."
                )
        if count < models:
            raise InputError(
                f"`together` leaves only {count} groups, and K is {models}. Set --groups to {count}."
            )
        constraints.nearest(np.zeros(len(tasks), int), np.zeros((len(tasks), models)))
        return constraints

    @property
    def is_bound(self) -> np.ndarray:
        """It marks the tasks that a constraint names."""
        is_bound = np.bincount(self.blocks)[self.blocks] > 1
        is_bound[[task for group in self.apart for task in group]] = True
        return is_bound

    def hold_for(self, assignment: np.ndarray) -> bool:
        """Say whether they hold if task i has the model `assignment[i]`."""
        are_joined = len(set(zip(self.blocks, assignment, strict=True))) == len(set(self.blocks))
        return are_joined and all(len(set(assignment[group])) == len(group) for group in self.apart)

    def nearest(self, assignment: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """Give the assignment if they hold for it. Otherwise move the bound tasks, at the least sum of m×K `costs`."""
        if self.hold_for(assignment):
            return assignment
        bound = np.flatnonzero(self.is_bound)
        numbers, block_of_bound = np.unique(self.blocks[bound], return_inverse=True)
        by_block = np.zeros((len(numbers), self.models))
        np.add.at(by_block, block_of_bound, np.nan_to_num(costs[bound]))
        # A variable for each block and model says whether that model takes that block.
        rules = [LinearConstraint(kron(eye_array(len(numbers)), np.ones((1, self.models))), 1, 1)]
        for group in self.apart:
            is_in_group = np.isin(numbers, self.blocks[group])[None].astype(float)
            rules.append(LinearConstraint(kron(is_in_group, eye_array(self.models)), 0, 1))
        solution = milp(by_block.ravel(), constraints=rules, integrality=1, bounds=Bounds(0, 1))
        if not solution.success:
            raise InputError(f"{self.models} models are too few to keep these tasks apart. Raise --groups.")
        moved = assignment.copy()
        moved[bound] = solution.x.reshape(by_block.shape).argmax(axis=1)[block_of_bound]
        return moved

    def random(self, seed: int) -> np.ndarray:
        """Draw an assignment for which they hold."""
        generator = np.random.default_rng(seed)
        for _ in range(_DRAWS):
            drawn = np.array(random_partition(self.blocks.max() + 1, self.models, generator))[self.blocks]
            if self.hold_for(drawn):
                break
        stays = np.eye(self.models)[drawn]
        return self.nearest(drawn, generator.random(stays.shape) - stays)

    def for_clustering(self, affinity: np.ndarray) -> np.ndarray:
        """Change the affinities so that linkage joins each block first, and tasks that are apart last."""
        highest = np.nanmax(affinity)
        chosen = landmarks(len(affinity))
        affinity = np.where(self.blocks[:, None] == self.blocks[chosen], 2 * highest, affinity)
        for group in self.apart:
            for task in group:
                affinity[task, np.isin(chosen, group) & (chosen != task)] = -highest * len(chosen) ** 2
        return affinity


@dataclass(frozen=True, eq=False)
class KeptGroups(Constraints):
    """Holds every task to the model that an earlier run gave it, which is its number in `blocks`."""

    @property
    def is_bound(self) -> np.ndarray:
        return np.ones(len(self.blocks), bool)

    def nearest(self, assignment: np.ndarray, costs: np.ndarray) -> np.ndarray:
        return self.blocks

    def random(self, seed: int) -> np.ndarray:
        return self.blocks


def _positions(setting: str, groups: Lists | None, tasks: Sequence[str]) -> list[list[int]]:
    position_of = {name: position for position, name in enumerate(tasks)}
    for group in groups or ():
        for name in group:
            if name not in position_of:
                raise unknown(f"task in `{setting}`:", name, tasks)
        if len(set(group)) < max(len(group), 2):
            raise InputError(
                f"Each list in `{setting}` needs two or more different tasks, as in [[a, b]], found [{listed(group)}]."
            )
    return [[position_of[name] for name in group] for group in groups or ()]
