"""Fast adaptive multitask optimization: Liu et al., NeurIPS 2023, arXiv:2306.03792."""

import math
from collections.abc import Sequence
from typing import Any, cast

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor
from torch.func import functional_call

from mtg.data.batch import Batch
from mtg.errors import InputError
from mtg.scalarization.arguments import check_positive
from mtg.tasks.task import Task
from mtg.training.methods.mtl import Mtl
from mtg.training.module import GroupingModule

_SMALLEST_LOSS = 1e-8
_ADAM_BETA1 = 0.9
_ADAM_BETA2 = 0.999
_ADAM_EPSILON = 1e-8


class Famo(Mtl):
    """Trains one model on a weighted sum of the losses, with weights that make all log losses fall alike.

    The weight of task i is c z_i / L_i, where z = softmax(ξ) and c makes the weights add up to 1.
    After each step it scores the batch again, and moves ξ towards the tasks whose log loss fell least.

    Example:
        mtg.fit(method="famo", method_args={"rate": 0.01})
    """

    role = "variant"
    reads_weights = True
    _needs = "losses that are known to stay above 0"
    logits: Tensor  # ξ
    levels: Tensor  # the running mean of each task's loss
    moments: Tensor  # Adam's first and second moment of ξ's gradient
    steps: Tensor  # how many steps Adam has taken

    def __init__(self, rate: float = 0.001, decay: float = 0.001, memory: float = 0.9) -> None:
        """
        Args:
            rate: The learning rate of ξ, under Adam.
            decay: γ, which pulls ξ towards 0.
            memory: How much of its running mean the L_i in a weight keeps at each step. 0 is the paper's form.
        """
        super().__init__()
        check_positive("method_args.rate", rate)
        if not 0 <= decay < math.inf:
            raise InputError(f"method_args.decay must be finite and at least 0, found {decay}.")
        if not 0 <= memory < 1:
            raise InputError(f"method_args.memory must be at least 0 and below 1, found {memory}.")
        self.rate = rate
        self.decay = decay
        self.memory = memory

    def setup(self, tasks: Sequence[Task], models: int) -> None:
        super().setup(tasks, models)
        self.register_buffer("logits", torch.zeros(len(tasks)))
        self.register_buffer("levels", torch.zeros(len(tasks)))  # 0 until the task has had a label
        self.register_buffer("moments", torch.zeros(2, len(tasks)))
        self.register_buffer("steps", torch.zeros(()))

    def callbacks(self) -> list[Callback]:
        return [_SecondPass(self)]

    def weighted(self, losses: Tensor, weights: Tensor) -> Tensor:
        return losses  # its own weights take the place of relative losses

    def objective(self, losses: Tensor, labelled: Tensor) -> Tensor:
        latest = losses.detach()[:, 0].clamp(min=_SMALLEST_LOSS).to(self.levels.dtype)
        memory = self.memory * (self.levels > 0).to(latest.dtype)
        levels = latest.lerp(self.levels, memory)
        self.levels.copy_(levels.where(labelled, self.levels))
        weights = (self.logits.softmax(dim=0) / levels).where(labelled, 0.0)
        return (weights * losses[:, 0]).sum() / weights.sum().clamp(min=torch.finfo(weights.dtype).tiny)

    def learn(self, after: Tensor, labelled: Tensor) -> None:
        """Update ξ by one step of Adam, from how much the model's step lowered each task's log loss.

        Args:
            after: The batch's m losses after the model's step.
            labelled: Which tasks have a label in the batch.
        """
        before = self.latest[:, 0]
        ratios = before.clamp(min=_SMALLEST_LOSS) / after.clamp(min=_SMALLEST_LOSS)
        improvements = ratios.log().nan_to_num(0.0, 0.0, 0.0)
        shares = self.logits.softmax(dim=0) * labelled
        shares = shares / shares.sum().clamp(min=torch.finfo(shares.dtype).tiny)
        mean_improvement = (shares * improvements).sum()
        self._adam_step(shares * (improvements - mean_improvement) + self.decay * self.logits)

    def _adam_step(self, gradient: Tensor) -> None:
        self.steps += 1
        first_moment, second_moment = self.moments
        first_moment.lerp_(gradient.to(self.moments.dtype), 1 - _ADAM_BETA1)
        second_moment.lerp_((gradient**2).to(self.moments.dtype), 1 - _ADAM_BETA2)
        mean = first_moment / (1 - _ADAM_BETA1**self.steps)
        mean_square = second_moment / (1 - _ADAM_BETA2**self.steps)
        self.logits -= self.rate * mean / (mean_square.sqrt() + _ADAM_EPSILON)


class _SecondPass(Callback):
    """Scores each batch again after the optimiser's step, and lets FAMO learn from the change.

    It draws the first pass's dropout again, so that only the step makes the difference.
    """

    def __init__(self, method: Famo) -> None:
        self._method = method

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self._step = trainer.global_step
        self._random_state = _get_random_state(pl_module.device)

    @torch.no_grad()
    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Batch, batch_idx: int
    ) -> None:
        if trainer.global_step == self._step:  # the gradient is still accumulating
            return
        module = cast(GroupingModule, pl_module)
        inputs, targets = batch
        # The pass runs on copies of the buffers, so that it leaves the batch-norm statistics alone.
        buffers = {name: buffer.clone() for name, buffer in module.models.named_buffers()}
        state_after_step = _get_random_state(module.device)
        _set_random_state(self._random_state, module.device)
        with trainer.precision_plugin.forward_context():
            predictions = functional_call(module.models, buffers, (inputs,))
        _set_random_state(state_after_step, module.device)
        losses, labelled = module.loss_matrix(predictions, targets)
        self._method.learn(losses[:, 0], labelled)


def _get_random_state(device: torch.device) -> Tensor:
    if device.type == "cpu":
        return torch.get_rng_state()
    return torch.get_device_module(device).get_rng_state(device)


def _set_random_state(state: Tensor, device: torch.device) -> None:
    if device.type == "cpu":
        torch.set_rng_state(state)
    else:
        torch.get_device_module(device).set_rng_state(state, device)
