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
_ADAM_BETAS, _ADAM_EPSILON = (0.9, 0.999), 1e-8


class Famo(Mtl):
    """One model on Σ_i c z_i / L_i × L_i, where z = softmax(ξ) and c makes those weights add up to 1.

    After each step it scores the batch again, and moves ξ towards the tasks whose log loss fell least.

    Example:
        mtg.fit(method="famo", method_args={"rate": 0.01})
    """

    role = "variant"
    reads_weights = True
    logits: Tensor
    levels: Tensor
    moments: Tensor
    steps: Tensor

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
        self.rate, self.decay, self.memory = rate, decay, memory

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
        levels = latest.lerp(self.levels, self.memory * (self.levels > 0).to(latest.dtype))
        self.levels.copy_(levels.where(labelled, self.levels))
        weights = (self.logits.softmax(dim=0) / levels).where(labelled, 0.0)
        return (weights * losses[:, 0]).sum() / weights.sum().clamp(min=torch.finfo(weights.dtype).tiny)

    def learn(self, after: Tensor, labelled: Tensor) -> None:
        """One step of Adam on ξ, from the batch's m losses after the model's step."""
        before, shares = self.latest[:, 0], self.logits.softmax(dim=0) * labelled
        falls = (
            (before.clamp(min=_SMALLEST_LOSS) / after.clamp(min=_SMALLEST_LOSS))
            .log()
            .nan_to_num(0.0, 0.0, 0.0)
        )
        shares = shares / shares.sum().clamp(min=torch.finfo(shares.dtype).tiny)
        gradient = shares * (falls - (shares * falls).sum()) + self.decay * self.logits
        self.steps += 1
        for moment, power, beta in zip(self.moments, (1, 2), _ADAM_BETAS, strict=True):
            moment.lerp_((gradient**power).to(moment.dtype), 1 - beta)
        mean, square = (
            moment / (1 - beta**self.steps) for moment, beta in zip(self.moments, _ADAM_BETAS, strict=True)
        )
        self.logits -= self.rate * mean / (square.sqrt() + _ADAM_EPSILON)


class _SecondPass(Callback):
    """It draws the first pass's dropout again, so that only the step makes the difference."""

    def __init__(self, method: Famo) -> None:
        self._method = method

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self._step, self._random_state = trainer.global_step, _random_state(pl_module.device)

    @torch.no_grad()
    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Batch, batch_idx: int
    ) -> None:
        if trainer.global_step == self._step:  # the gradient is still accumulating
            return
        module, (inputs, targets) = cast(GroupingModule, pl_module), batch
        statistics = {name: buffer.clone() for name, buffer in module.models.named_buffers()}
        afterwards = _random_state(module.device)
        _set_random_state(self._random_state, module.device)
        with trainer.precision_plugin.forward_context():
            predictions = functional_call(module.models, statistics, (inputs,))
        _set_random_state(afterwards, module.device)
        losses, labelled = module.loss_matrix(predictions, targets)
        self._method.learn(losses[:, 0], labelled)


def _random_state(device: torch.device) -> Tensor:
    return (
        torch.get_rng_state()
        if device.type == "cpu"
        else torch.get_device_module(device).get_rng_state(device)
    )


def _set_random_state(state: Tensor, device: torch.device) -> None:
    if device.type == "cpu":
        torch.set_rng_state(state)
    else:
        torch.get_device_module(device).set_rng_state(state, device)
