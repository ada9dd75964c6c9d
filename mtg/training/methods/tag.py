"""Task affinity groupings: Fifty et al., NeurIPS 2021, arXiv:2109.04617."""

from collections.abc import Sequence
from typing import cast

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor
from torch.func import functional_call

from mtg.data.batch import Batch, tensors_of
from mtg.devices import exact_float32
from mtg.errors import InputError
from mtg.models import ModelSet
from mtg.tasks.task import Task
from mtg.training.distributed import summed
from mtg.training.method import Search
from mtg.training.methods.fixed import Selected
from mtg.training.methods.mtl import Mtl
from mtg.training.module import GroupingModule

# The smallest look-ahead step, as a fraction of the peak learning rate. The change after a much smaller step is
# mostly rounding, and is then divided by that step.
_SMALLEST_STEP = 0.1


class Tag(Selected):
    """Trains one model on all tasks, and measures how a step on task j alone would change task i's loss.

    The affinity is Z[i, j] = 1 − L_i(θ − η ∇L_j) / L_i(θ), divided by η and averaged over the run, where θ excludes
    the heads. It then selects the groups by Z, and trains a model for each.

    Example:
        mtg.fit(method="tag", method_args={"every": 5})
    """

    reads_weights = True

    def __init__(self, every: int = 10) -> None:
        """
        Args:
            every: Steps between two look-aheads.
        """
        super().__init__()
        if every < 1:
            raise InputError(f"method_args.every must be at least 1, found {every}.")
        self.every = every

    def search(self, search: Search, models: ModelSet) -> None:
        """Train one model on all tasks while measuring their affinities, and select the groups by those."""
        measured = _MeasuredMtl(self.every)
        search.train(f"tag-every{self.every}", measured, 1)
        affinity = measured.sums / measured.counts.clamp(min=1)
        self.select(affinity.cpu().numpy(), "tag")


class _MeasuredMtl(Mtl):
    """Trains one model on all tasks, and adds up the look-ahead affinities once in `every` steps."""

    sums: Tensor  # m×m: the sum of the finite affinities
    counts: Tensor  # m×m: how many are in that sum

    def __init__(self, every: int) -> None:
        super().__init__()
        self.every = every

    def setup(self, tasks: Sequence[Task], models: int) -> None:
        super().setup(tasks, models)
        for name in ("sums", "counts"):
            self.register_buffer(name, torch.zeros(len(tasks), len(tasks)))

    def callbacks(self) -> list[Callback]:
        return [_LookAhead(self)]


class _LookAhead(Callback):
    """Measures the affinities before a training step, and adds them to the method's sums."""

    def __init__(self, method: _MeasuredMtl) -> None:
        self._method = method

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Batch, batch_idx: int
    ) -> None:
        if trainer.global_step % self._method.every == 0:
            optimizer = trainer.optimizers[0]
            rate = max(optimizer.param_groups[0]["lr"], _SMALLEST_STEP * optimizer.defaults["lr"])
            with exact_float32():
                affinity = look_ahead(cast(GroupingModule, pl_module), batch, rate) / rate
            self._method.sums += summed(affinity.nan_to_num(0.0, 0.0, 0.0))
            self._method.counts += summed(affinity.isfinite().float())


def look_ahead(module: GroupingModule, batch: Batch, rate: float) -> Tensor:
    """Measure by what fraction a gradient step on each task alone would lower every task's loss on the batch.

    The step has the learning rate `rate` and leaves out the heads. The models stay as they are.

    Returns:
        The m×m matrix Z on this device's batch, where Z[i, j] is the effect of task j's step on task i.
        It is NaN where a task has no label.
    """
    inputs, targets = batch
    models = module.models
    device = tensors_of(targets)[0].device
    shared = {
        name: weight
        for name, weight in models.named_parameters()
        if weight.requires_grad and not name.startswith("heads.")
    }

    def losses_under(buffers: dict[str, Tensor], weights: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Return each task's mean loss and label count, with these tensors in place of the models' own."""
        # Every call draws the same dropout, so that only the step makes the difference.
        with torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type):
            outputs = functional_call(models, buffers | weights, (inputs,))
        sums, counts = module.loss_matrix.per_example(outputs, targets).totals().unbind(dim=1)
        return sums / counts.detach().clamp(min=1), counts

    buffers = {name: buffer.clone() for name, buffer in models.named_buffers()}
    before, counts = losses_under(buffers, {})
    # The graph of `before` holds those buffers, so the later passes change a second copy.
    buffers = {name: buffer.clone() for name, buffer in buffers.items()}
    after = []
    for loss in before:
        gradients = torch.autograd.grad(
            loss, list(shared.values()), retain_graph=True, materialize_grads=True
        )
        with torch.no_grad():
            stepped = {
                name: shared[name] - rate * gradient for name, gradient in zip(shared, gradients, strict=True)
            }
            stepped_losses, _ = losses_under(buffers, stepped)
        after.append(stepped_losses)
    levels = before.detach()[:, None]
    affinity = (1 - torch.stack(after, dim=1) / levels) * levels.sign()  # a user's own loss may be negative
    return affinity.where(counts > 0, torch.nan)
