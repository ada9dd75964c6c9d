"""A fitted forest as a module, so that it is scored, stored and exported like a network."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mtg.data.batch import Inputs
from mtg.devices import full_precision
from mtg.layouts.features import TaskAware

VALUE, LOGIT, LOG = range(3)  # how a mean of labels becomes an output
KNOWN_SCALE = 1e-3  # of the targets that mark known labels: so small that they sway no split
_LEAST_PROBABILITY = 2e-3  # a forest often gives 0, which has no finite loss


class Trees(TaskAware):
    """Walks all trees at once, and gives the tasks' outputs as its features. `state_of` gives it a forest.

    Where tasks have their own examples, the trees also read a few numbers that describe the example's task.
    """

    roots: Tensor
    columns: Tensor  # for each node, the input that it splits on
    children_of: Tensor  # for each node, the two that follow. A leaf leads to itself
    leaf_rows: Tensor  # for each node, its row of `leaf_values`
    depth: Tensor
    column_means: Tensor
    links: Tensor  # these three have a row for each task with its own examples, or one row for all tasks
    task_features: Tensor
    label_units: Tensor  # the shift and the scale from a task's standardised labels to the forest's

    def __init__(self, outputs: int) -> None:
        super().__init__()
        self._outputs = outputs
        self._depth = 0
        self.thresholds = nn.Parameter(torch.empty(0), requires_grad=False)
        self.leaf_values = nn.Parameter(torch.empty(0), requires_grad=False)
        for name in ("roots", "columns", "children_of", "leaf_rows", "depth", "links"):
            self.register_buffer(name, torch.empty(0, dtype=torch.int32))
        for name in ("column_means", "task_features", "label_units"):
            self.register_buffer(name, torch.empty(0))
        self.register_load_state_dict_pre_hook(_take_shapes)

    def prepare(self, tasks: int, reads_maps: bool, inputs: Inputs, task: Tensor | None) -> None:
        """The forest brings all that depends on the tasks."""

    def forward(self, inputs: Tensor, task: Tensor | None) -> Tensor:
        if len(self.roots) == 0:
            return inputs.new_zeros(inputs.shape[0], self._outputs)
        if task is None:
            task = torch.zeros_like(inputs[:, 0], dtype=torch.long)
        inputs = torch.cat([inputs, self.task_features[task]], dim=1)
        nodes = self.roots.long().expand(inputs.shape[0], -1)
        for _ in range(self._depth):
            goes_right = inputs.gather(1, self.columns[nodes].long()) > self.thresholds[nodes]
            nodes = self.children_of[2 * nodes + goes_right.long()].long()
        means = self._known_means(self.leaf_values[self.leaf_rows[nodes].long()].mean(dim=1))

        shift, scale = self.label_units[task].chunk(2, dim=1)
        probabilities = means.clamp(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
        links = self.links[task]
        of_classes = probabilities.log() - (links == LOGIT) * (1 - probabilities).log()
        return ((means - shift) / scale).where(links == VALUE, of_classes)

    def _known_means(self, predictions: Tensor) -> Tensor:
        """Give the mean of the known labels in a row's leaves, where a missing one has counted as its column's mean."""
        count = self.column_means.shape[0]
        if predictions.shape[1] == count:
            return self.column_means + predictions
        share_known = predictions[:, count:] / KNOWN_SCALE
        return self.column_means + predictions[:, :count] / share_known.clamp(min=1e-6)


class ForestPath(nn.Module):
    """Gives a forest a share in every answer, where tasks share their rows. The networks have the rest."""

    share: Tensor

    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.trees = Trees(outputs)
        self.register_buffer("share", torch.zeros(()))

    def forward(self, inputs: Tensor, outputs: Tensor) -> Tensor:
        """Mix the forest into `outputs`, of shape (batch, K, outputs). The result has that shape too."""
        with full_precision(outputs):
            answers = self.trees(inputs.to(self.share.dtype), None)
            return outputs + self.share * (answers[:, None] - outputs)


def state_of(forest: Any) -> dict[str, Tensor]:
    """Lay the trees of a scikit-learn forest end to end, as the entries of a state dict of `Trees`."""
    trees = [estimator.tree_ for estimator in forest.estimators_]
    roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
    is_leaf = np.concatenate([tree.children_left < 0 for tree in trees])
    children = np.concatenate(
        [
            root + np.c_[tree.children_left, tree.children_right]
            for root, tree in zip(roots, trees, strict=True)
        ]
    )
    children[is_leaf] = np.flatnonzero(is_leaf)[:, None]
    integers = {
        "roots": roots,
        "columns": np.concatenate([tree.feature for tree in trees]).clip(min=0),
        "children_of": children.ravel(),
        "leaf_rows": (is_leaf.cumsum() - 1).clip(min=0),
        "depth": [max(tree.max_depth for tree in trees)],
    }
    floats = {
        "thresholds": np.concatenate([tree.threshold for tree in trees]),
        "leaf_values": np.concatenate([tree.value[tree.children_left < 0, :, 0] for tree in trees]),
    }
    state = {name: torch.tensor(values, dtype=torch.int32) for name, values in integers.items()}
    return state | {name: torch.tensor(values, dtype=torch.float32) for name, values in floats.items()}


def _take_shapes(trees: Trees, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Make room for the forest that is being loaded, whose size only fitting decides."""
    for name, value in trees.state_dict(keep_vars=True).items():
        if prefix + name in state:
            room = value.new_empty(state[prefix + name].shape)
            setattr(trees, name, nn.Parameter(room, False) if isinstance(value, nn.Parameter) else room)
    if f"{prefix}depth" in state:
        trees._depth = int(state[f"{prefix}depth"].sum())
