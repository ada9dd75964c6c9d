"""The layout of a user's own module, which has its own heads and gives only its losses."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor, nn

from mtg.data.batch import Batch, UsersBatch
from mtg.data.preprocessor import Reader
from mtg.devices import Constant, with_gradient_of
from mtg.errors import InputError, listed
from mtg.layouts.layout import Layout, Metrics, Score
from mtg.layouts.losses import ExampleLosses, PredictionLoss
from mtg.layouts.served import ServedModels, Serving
from mtg.tasks.task import Task

_EXAMPLES = "count"


class ModuleOutputs(NamedTuple):
    """Stands in the place of the K models' outputs.

    Attributes:
        losses: They have a row for each example if the module gives one loss for each, and otherwise one row.
        metrics_of: Gives the user's metrics of this batch under one model, by task and name.
    """

    losses: ExampleLosses
    metrics_of: Callable[[int], Mapping[str, Mapping[str, float]]]


class OwnLosses(Layout):
    """Asks each of the K modules for its losses by task. Targets only say whether a batch counts."""

    has_outputs = False

    def __init__(self, tasks: Sequence[Task]) -> None:
        super().__init__(tasks)
        self._names = [task.name for task in tasks]
        self._known_names = set(self._names)
        self.loss_weights = Constant([float(task.options["weight"]) for task in tasks])
        self.least_levels = Constant([float(task.options["least_level"]) for task in tasks])

    def description(self) -> dict[str, Any]:
        return super().description() | {"own_module": True}

    def outputs(self, models: Any, inputs: UsersBatch, trains: Tensor | None) -> ModuleOutputs:
        by_model = [models.losses_of(model, inputs) for model in range(len(models))]
        unknown = [name for losses in by_model for name in losses if name not in self._known_names]
        if unknown:
            raise InputError(
                f"task_losses gave the new name {unknown[0]!r}, after {listed(self._names)}. A task may be absent from "
                "a batch, but it must be in the validation data, and keep its name."
            )
        rows = 1 if models.training else rows_of(by_model[0], inputs.size)
        losses = _stacked(by_model, self._names, inputs.size, rows, next(models.parameters()))
        return ModuleOutputs(losses, lambda model: models.metrics_of(model, inputs))

    def losses(
        self, loss: PredictionLoss, outputs: ModuleOutputs, targets: Tensor, teachers: Tensor | None
    ) -> ExampleLosses:
        return ExampleLosses(outputs.losses.sums * targets, outputs.losses.counts * targets)

    def loss_matrix(self, sums: Tensor, counts: Tensor) -> Tensor:
        """Methods take a mean over the tasks, where a user's optimiser expects the gradient of their sum."""
        means = super().loss_matrix(sums, counts)
        return with_gradient_of(means.detach(), len(self.tasks) * means)

    def scarce_validation_counts(self) -> Tensor:
        return torch.tensor([task.options["val_examples"] for task in self.tasks])

    def served_outputs(
        self, outputs: ModuleOutputs, assignment: Tensor, examples: Any
    ) -> list[dict[str, Any]]:
        """Give each task's metrics under its serving model, with the number of examples that they are of."""
        by_model = {model: outputs.metrics_of(model) for model in set(assignment.tolist())}
        counts = outputs.losses.counts.sum(dim=0).tolist()
        return [
            {**by_model[model].get(name, {}), _EXAMPLES: count}
            for name, model, count in zip(self._names, assignment.tolist(), counts, strict=True)
        ]

    def gather(self, served: list[dict[str, Any]], targets: Tensor) -> tuple[Any, dict[int, Tensor]]:
        return served if targets.any() else None, {}

    def metrics(
        self, tasks: Iterable[int], kept: Sequence[Any], sums: Mapping[int, Tensor], score: Score
    ) -> dict[int, Metrics]:
        return {task: _mean_metrics([batch[task] for batch in kept if batch]) for task in tasks}

    def served(self, models: Any, serving: Serving) -> ServedModels:
        return _ServedModules(models, serving)

    def repeat_outputs(self, outputs: Tensor, targets: Any) -> NoReturn:
        raise needs_outputs("A constant baseline")

    def with_blends(self, outputs: Any, weights: Tensor, examples: Any) -> NoReturn:
        raise needs_outputs("A blend")

    def test_batches(self, reader: Reader) -> Iterator[Batch]:
        raise needs_outputs("Testing on new inputs")


class _ServedModules(ServedModels):
    """Holds the modules that serve a task, so that their cost can be counted."""

    def __init__(self, models: Any, serving: Serving) -> None:
        nn.Module.__init__(self)
        self._losses_of = models.losses_of
        self._in_use = serving.models_in_use
        self.backbones = nn.ModuleList(models.backbones[model] for model in self._in_use)
        self.eval()

    def outputs(self, inputs: UsersBatch) -> list[Mapping[str, Tensor]]:
        return [self._losses_of(model, inputs) for model in self._in_use]


def needs_outputs(what: str) -> InputError:
    """Give the error for something that cannot work on losses alone."""
    return InputError(
        f"{what} needs the models' outputs, and your own module gives only its losses. Take the trained module from "
        "Run.module_for(task)."
    )


def rows_of(losses: Mapping[str, Tensor], examples: int) -> int:
    """Give the number of a batch's examples if each has its own losses, and otherwise 1."""
    is_by_example = all(loss.shape[:1] == (examples,) for loss in losses.values())
    return examples if losses and is_by_example else 1


def _stacked(
    by_model: Sequence[Mapping[str, Tensor]], names: Sequence[str], examples: int, rows: int, weight: Tensor
) -> ExampleLosses:
    """Lay the K modules' losses out by row, model and task. A loss that is NaN under every model has no label."""
    absent = weight.new_full((rows,), torch.nan, dtype=torch.float32)
    means = []
    counts = []
    for name in names:
        given = [losses.get(name) for losses in by_model]
        means += [absent if loss is None else _row_means(loss, rows) for loss in given]
        counts.append(absent if given[0] is None else _row_counts(given[0], examples, rows))
    has_label = ~torch.stack(means).detach().isnan().unflatten(0, (len(names), -1)).all(dim=1)
    if not has_label.all():
        # A mean of no labels may be 0/0, whose gradient is NaN even where it is weighed by 0. So it leaves the graph.
        in_batch = has_label.any(dim=1).repeat_interleave(len(by_model)).tolist()
        zero = _zero_with_gradient(weight).expand(rows)
        means = [mean if is_in else zero for mean, is_in in zip(means, in_batch, strict=True)]
    weights = torch.stack(counts).where(has_label, 0.0)
    losses = torch.stack(means).unflatten(0, (len(names), -1)).where(has_label[:, None], 0.0)
    return ExampleLosses((losses * weights[:, None]).permute(2, 1, 0), weights.T)


def _zero_with_gradient(weight: Tensor) -> Tensor:
    """A step needs a graph, even on a batch that has no label at all."""
    return weight.new_zeros((), dtype=torch.float32).requires_grad_(torch.is_grad_enabled())


def _row_means(loss: Tensor, rows: int) -> Tensor:
    by_row = loss.float().reshape(rows, -1)
    return by_row[:, 0] if by_row.shape[1] == 1 else by_row.nanmean(dim=1)


def _row_counts(loss: Tensor, examples: int, rows: int) -> Tensor:
    """A mean counts for the batch's examples. Otherwise each entry along the first axis counts once."""
    if loss.ndim == 0:
        return loss.new_full((1,), examples, dtype=torch.float32)
    is_known = ~loss.isnan().reshape(len(loss), -1).all(dim=1)
    return is_known.reshape(rows, -1).sum(dim=1).float()


def _mean_metrics(batches: Sequence[Mapping[str, float]]) -> Metrics:
    """Average a task's metrics over the batches, each weighed by its examples."""
    means: Metrics = {_EXAMPLES: round(sum(batch[_EXAMPLES] for batch in batches))}
    for name in dict.fromkeys(name for batch in batches for name in batch if name != _EXAMPLES):
        known = [batch for batch in batches if name in batch and batch[_EXAMPLES]]
        total = sum(batch[_EXAMPLES] for batch in known)
        means[name] = sum(batch[name] * batch[_EXAMPLES] for batch in known) / total if total else None
    return means
