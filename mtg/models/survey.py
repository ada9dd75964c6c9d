"""Tries a user's module on its data before training. That finds its tasks, and whatever would go wrong later."""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from copy import deepcopy
from itertools import islice

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from mtg.data.batch import UsersBatch
from mtg.data.fingerprint import checksum_of
from mtg.data.loaders.source import Findings, Loaders
from mtg.data.seeding import seeded
from mtg.devices import switched_off
from mtg.errors import InputError, listed
from mtg.layouts.own_losses import rows_of
from mtg.models.activations import gradients_at, gradients_by_example, recording
from mtg.models.module_set import ModuleSet, Traits, losses_of, metrics_of
from mtg.models.networks import Networks
from mtg.models.own_calls import has_hook, has_lazy_layers, tell_device, users_code
from mtg.models.own_module import ModuleSource
from mtg.tasks.own_loss import OwnLoss
from mtg.tasks.task import Task

log = logging.getLogger(__name__)

_BATCHES_FOR_EACH_TASK = 3
_MOST_BATCHES = 200
_FAR_APART = 10  # a task is weighed if its gradient is so many times as long or short as the median task's
_SMALL_STEP = 0.1  # in the weights. What it changes in a loss is the least level of that loss
# The beginnings of the names of those hooks of a LightningModule that may change what it learns.
_HOOKS_THAT_MATTER = (
    "backward",
    "configure_callbacks",
    "configure_gradient",
    "lr_scheduler_step",
    "on_after",
    "on_before",
    "on_fit_start",
    "on_train_batch",
    "on_train_epoch",
    "on_train_start",
    "optimizer_",
    "transfer_",
)


def survey(source: ModuleSource, data: Loaders, weighs_losses: bool) -> Findings:
    """Run one untrained module on the validation data, and on some training batches. It trains nothing."""
    with seeded():
        module = source.build(trainer=data.idle_trainer).to(data._device)
        tell_device(module)
        _check_built_anew(source, module, data)

        def batches(split: str) -> Iterator[UsersBatch]:
            return (data.moved(batch, data._device) for batch in data.batches_of(split))

        with users_code("Reading the data"):
            first = next(batches("train"))
        with users_code("task_losses"):
            traits = _first_traits(source, module, first)
            val_examples, val_rows, labelled_share = _validate(source, traits, module.eval(), batches("val"))
            names = list(val_examples)
            sizes, examples = _gradient_sizes(source, traits, module.train(), batches("train"), names)
            traits = _with_probe_layers(source, traits, module.eval(), examples, names)
        with users_code("task_metrics"), torch.no_grad():
            metrics_of(traits, module, next(batches("val")), names)
    _warn_of_hooks(module)
    traits = traits._replace(has_width=bool(source.widths()), labelled_share=labelled_share)
    return Findings(
        _weighed_tasks(sizes, val_examples, weighs_losses), val_rows, _checksum(source, module), traits
    )


def module_set(source: ModuleSource, data: Loaders, count: int, networks: Networks) -> ModuleSet:
    """Build `count` untrained modules for this data."""
    traits = data.findings.traits
    width_percent = networks.backbone["init_args"]["width_percent"]
    modules = [source.build(width_percent, data.idle_trainer) for _ in range(count)]
    for module in filter(has_lazy_layers, modules):
        with torch.no_grad():
            losses_of(source, traits, module.eval(), data.sample_inputs())
        module.train()
    return ModuleSet(source, traits, data.tasks, modules, networks.trunk)


def _check_built_anew(source: ModuleSource, module: nn.Module, data: Loaders) -> None:
    """A function may hand out the same layers each time, which all models and all runs would then train together."""
    if not isinstance(source.model, nn.Module | type):
        other = source.build(trainer=data.idle_trainer)
        if set(module.parameters()) & {weight for weight in other.parameters() if weight.requires_grad}:
            raise InputError(
                "`model` gives the same weights each time. Let it build new layers, or give the module."
            )


@torch.no_grad()
def _first_traits(source: ModuleSource, module: nn.Module, batch: UsersBatch) -> Traits:
    """Find how the module must be called, and the order of its layers."""
    finished: dict[str, None] = {}
    content = deepcopy(batch.content)
    with ExitStack() as hooks:
        for name, layer in islice(module.named_modules(), 1, None):
            hooks.callback(
                layer.register_forward_hook(lambda *_, name=name: finished.setdefault(name)).remove
            )
        losses_of(source, Traits(), module, UsersBatch(content, batch.size))
    traits = Traits(
        changes_batches=checksum_of(content) != checksum_of(batch.content), layers=tuple(finished)
    )
    try:
        has_losses = bool(losses_of(source, traits, module.eval(), batch))
    except Exception:  # it may refuse in any way
        has_losses = False
    if not has_losses and losses_of(source, traits, module.train(), batch):
        log.info(
            "The module gives losses only in training mode. It is validated so, with its layers evaluating."
        )
        return traits._replace(scores_as_in_training=True)
    return traits


@torch.no_grad()
def _validate(
    source: ModuleSource, traits: Traits, module: nn.Module, batches: Iterable[UsersBatch]
) -> tuple[dict[str, int], list[int], float]:
    """Give each task's validation examples, the rows of each batch's losses, and the share of batches with a task."""
    examples: dict[str, int] = {}
    rows = []
    labelled = 0
    for batch in batches:
        losses = losses_of(source, traits, module, batch)
        rows.append(rows_of(losses, batch.size))
        for name, loss in losses.items():
            has_label = bool(loss.isfinite().any())
            examples[name] = examples.get(name, 0) + has_label * (len(loss) if loss.ndim else batch.size)
            labelled += has_label
    unlabelled = [name for name, count in examples.items() if not count]
    if unlabelled or not examples:
        raise InputError(
            f"No validation batch gives a finite loss for {listed(unlabelled) or 'any task'}. Validation data chooses "
            "each task's model, so add labels there, or leave the task out."
        )
    return examples, rows, labelled / (len(rows) * len(examples))


def _gradient_sizes(
    source: ModuleSource, traits: Traits, module: nn.Module, batches: Iterable[UsersBatch], names: list[str]
) -> tuple[dict[str, float], list[UsersBatch]]:
    """Give the mean length of each task's gradient, and a few batches that between them have every task."""
    weights = [weight for weight in module.parameters() if weight.requires_grad]
    if not weights:
        raise InputError(f"{type(module).__name__} has no weight that trains. Unfreeze some.")
    sizes: dict[str, list[float]] = defaultdict(list)
    seen = set()
    examples = []
    for batch in islice(batches, _MOST_BATCHES):
        losses = losses_of(source, traits, module, batch)
        _check_names(losses, names)
        seen |= set(losses)
        known = {name for name in names if sizes[name]}
        for name, loss in losses.items():
            if len(sizes[name]) < _BATCHES_FOR_EACH_TASK and loss.requires_grad and not loss.isnan().all():
                sizes[name].append(_gradient_size(name, loss, weights))
        if any(sizes[name] for name in set(names) - known):
            examples.append(batch)
        if all(len(sizes[name]) == _BATCHES_FOR_EACH_TASK for name in names):
            break
    detached = [name for name in names if name in seen and not sizes[name]]
    if detached:
        raise InputError(
            f"The loss of {listed(detached)} has no gradient. Compute it without .detach(), .item() or no_grad. If it "
            "is a metric, give it from task_metrics."
        )
    if set(names) - seen:
        raise InputError(
            f"task_losses gives {listed(name for name in names if name not in seen)} in validation, and not in the "
            f"first {_MOST_BATCHES} training batches. Use the same names in both, and shuffle the training data."
        )
    return {name: float(np.mean(sizes[name])) for name in names}, examples


def _check_names(losses: Mapping[str, Tensor], names: list[str]) -> None:
    new = [name for name in losses if name not in names]
    if new:
        raise InputError(
            f"task_losses gives {listed(new)} in training, and {listed(names)} in validation. A task must keep its "
            "name, and have labels in the validation data."
        )
    means = {name: float(loss.detach().mean()) for name, loss in losses.items()}
    for name in means.keys() & {"loss", "total", "total_loss"}:
        if len(means) > 2 and math.isclose(2 * means[name], sum(means.values()), rel_tol=1e-5):
            raise InputError(f"The loss {name!r} is the sum of the others, and no task. Leave it out.")


def _gradient_size(name: str, loss: Tensor, weights: list[nn.Parameter]) -> float:
    gradients = torch.autograd.grad(loss.nanmean(), weights, retain_graph=True, allow_unused=True)
    size = sum(float(part.to_dense().float().norm()) ** 2 for part in gradients if part is not None) ** 0.5
    if not np.isfinite(size):
        raise InputError(
            f"The gradient of {name!r} is NaN or infinite before any training. If labels are missing, leave those "
            "examples out before you compute the loss, and not after."
        )
    return size


def _with_probe_layers(
    source: ModuleSource, traits: Traits, module: nn.Module, batches: list[UsersBatch], names: list[str]
) -> Traits:
    """Choose the earliest layers that two tasks or more depend on. With none, `probe_layers` stays empty."""
    leaves = [name for name in traits.layers if not module.get_submodule(name)._modules]
    firsts: dict[str, None] = {}
    with switched_off(torch.backends.cudnn):  # its recurrent layers have no gradient in evaluation mode
        with torch.enable_grad(), recording(module, leaves) as activations:
            for batch in batches:
                losses_of(source, traits, module, batch)
                firsts |= dict.fromkeys(one.layer for one in activations if one.is_first)
                activations.clear()
        shared = _shared_layers(source, traits, module, batches, list(firsts))
        shared = shared or _shared_layers(source, traits, module, batches, leaves)[:1]
        if not shared:
            return traits
        pairs = torch.zeros(len(names), len(names))
        values = 0
        for batch in batches:
            with recording(module, shared) as activations:
                losses = losses_of(source, traits, module, batch)
            if activations:
                values = max(values, activations[0].values[0].numel())
                has_label = (
                    gradients_by_example(activations, losses, names, batch.size).any(dim=2).float().cpu()
                )
                pairs += has_label.T @ has_label
    # Untrained heads of zeros give no gradient at all, and then say nothing of the rows.
    measured = pairs[pairs.diagonal() > 0][:, pairs.diagonal() > 0]
    shares_rows = 2 * (int(measured.count_nonzero()) - len(measured)) >= len(measured) * (len(measured) - 1)
    return traits._replace(probe_layers=tuple(shared), probe_values=values, shares_rows=shares_rows)


def _shared_layers(
    source: ModuleSource, traits: Traits, module: nn.Module, batches: list[UsersBatch], layers: list[str]
) -> list[str]:
    readers = set()
    for batch in batches:
        with recording(module, layers) as activations:
            losses = losses_of(source, traits, module, batch)
        for task, loss in losses.items():
            gradients = zip(activations, gradients_at(activations, loss), strict=True)
            readers |= {(one.layer, task) for one, gradient in gradients if gradient is not None}
    counts = Counter(layer for layer, _ in readers)
    return [layer for layer in layers if counts[layer] > 1]


def _weighed_tasks(
    sizes: Mapping[str, float], val_examples: Mapping[str, int], weighs_losses: bool
) -> list[Task]:
    """Leave the user's weights as they are, except where a loss would drown the others or be drowned by them."""
    median = float(np.exp(np.median(np.log([size for size in sizes.values() if size > 0] or [1.0]))))
    tasks = []
    for name, size in sizes.items():
        size = size or median
        is_weighed = weighs_losses and not median / _FAR_APART <= size <= median * _FAR_APART
        wanted = median if is_weighed else size
        # Rounded, so that every process and device finds the same.
        options = {
            "weight": float(f"{wanted / size:.1g}"),
            "val_examples": val_examples[name],
            "least_level": float(f"{_SMALL_STEP * wanted:.1g}"),
        }
        tasks.append(Task(name, OwnLoss, options=options))  # type: ignore[arg-type]
    weights = [f"{task.name} by {task.options['weight']:g}" for task in tasks if task.options["weight"] != 1]
    if weights:
        log.info(
            "The losses differ widely in scale, so training weighs %s. relative_loss=False keeps your weights.",
            listed(weights),
        )
    return tasks


def _warn_of_hooks(module: nn.Module) -> None:
    hooks = [name for name in dir(LightningModule) if name.startswith(_HOOKS_THAT_MATTER)]
    skipped = [name for name in hooks if has_hook(module, name)]
    if skipped:
        log.warning(
            "mtg does not call %s of %s. Move what training needs into task_losses or the DataModule.",
            listed(skipped),
            type(module).__name__,
        )


def _checksum(source: ModuleSource, module: nn.Module) -> int:
    """Sum up the module's class, shapes and plain arguments, and the weights of one that was given as an object."""
    shapes = [(name, list(weight.shape)) for name, weight in module.named_parameters()]
    arguments = [getattr(source.model, "args", ()), sorted(getattr(source.model, "keywords", {}).items())]
    is_given = isinstance(source.model, nn.Module) and not has_lazy_layers(source.model)
    return checksum_of(
        [type(module).__name__, shapes, arguments, source.model.state_dict() if is_given else ()]
    )
