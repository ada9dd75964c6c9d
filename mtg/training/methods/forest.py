"""scikit-learn's extra trees, which show whether a network is the right tool for a table at all."""

from collections.abc import Iterator

import torch
from torch.nn import functional

from mtg.data import TaskDataModule
from mtg.errors import InputError
from mtg.layouts import layout_for
from mtg.models import ModelSet
from mtg.models.networks import Networks
from mtg.training.forest_fit import FEATURES_PER_SPLIT, ForestProblem, suits_forest
from mtg.training.method import Candidate, Cost, Search
from mtg.training.methods.mtl import Mtl

_LEAF_SIZES = (1, 3, 10)
_TREES = 200
_TREES_OF_A_LARGE_TABLE = 60
_LARGE_TABLE = 5000  # training rows
_MOST_VALUES = 2**26  # in a forest, which keeps its fit within about 2 GB


class Forest(Mtl):
    """Fits one forest of extra trees for all tasks, with the size of leaf that validation data favours.

    It is a yardstick: a study reports it, and says when it is clearly better, but judges grouping without it.

    Example:
        mtg.fit("table", method="forest", data={"path": "yeast.arff", "targets": "Class*"})
    """

    role = "yardstick"
    awaits_search = True
    trains_after_search = False
    _is_a_network = False
    _needs = "a table's rows and labels"

    @classmethod
    def _suits(cls, data: TaskDataModule) -> bool:
        return suits_forest(data)

    def _check_data(self, data: TaskDataModule) -> None:
        if not self._suits(data):
            raise InputError("forest needs a table, whose tasks are classes or regressions. Use mtl.")
        layout = layout_for(data.tasks)
        self._outputs = sum(layout.widths) if layout.shares_examples else max(layout.widths)

    def networks(self, given: Networks, groups: int, cost: Cost, maps: bool) -> Networks:
        return Networks({"class_path": "mtg.models.trees.Trees", "init_args": {"outputs": self._outputs}})

    def search(self, search: Search, models: ModelSet) -> None:
        if models.layout.shares_heads:
            raise InputError("forest has no heads to pool. Unset heads.")
        outputs = torch.arange(self._outputs)
        if not models.layout.shares_examples:
            outputs = torch.cat([outputs[:width] for width in models.layout.widths])
        passes_on = functional.one_hot(outputs, self._outputs).float()
        models.heads[0].load_state_dict({"weight": passes_on, "bias": torch.zeros(len(outputs))})
        search._keep_best(self, models, _forests(ForestProblem.of(search._data), search.seed))
        self.awaits_search = False


def _forests(problem: ForestProblem, seed: int) -> Iterator[Candidate]:
    """Yield each forest's arguments in scikit-learn, and its state dict."""
    trees = _TREES if len(problem.inputs) < _LARGE_TABLE else _TREES_OF_A_LARGE_TABLE
    smallest_leaf = problem.smallest_leaf(trees, _MOST_VALUES)
    for leaf in sorted({max(size, smallest_leaf) for size in _LEAF_SIZES}):
        arguments = {"n_estimators": trees, "min_samples_leaf": leaf, "max_features": FEATURES_PER_SPLIT}
        yield arguments, problem.fit(trees, leaf, seed)
