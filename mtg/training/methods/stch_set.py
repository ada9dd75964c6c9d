"""mtg's default: STCH-Set on running losses, steered by a probe of which tasks look at the same things."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from pytorch_lightning import Callback
from torch import Tensor

from mtg.data import TaskDataModule
from mtg.devices import Constant, with_gradient_of
from mtg.errors import InputError
from mtg.layouts import layout_for
from mtg.models import ModelSet
from mtg.scalarization import Schedule, soft_assignment, stch_set
from mtg.tasks.task import Task
from mtg.training.distributed import gathered
from mtg.training.methods.affinity import discount_hubs, regrouped, suggest_models, unsure_of
from mtg.training.methods.probe import BranchingProbe, Probe
from mtg.training.methods.second_opinion import second_opinion
from mtg.training.methods.stch_set_paper import StchSetPaper

_STANDARD_ERRORS = 2.0  # taking the spread of a loss between examples to be about its mean
_NEARLY_EVEN = 0.5
_NOISY_OUTER = 100.0  # with pooled heads or routing, a task's loss is too noisy to weigh it by
_POOLED_INNER = 0.4  # its loss alone must tie it to a model
_NEVER = 1e4  # the handicap of a model that does not see the task's rows


class StchSet(StchSetPaper):
    """STCH-Set's weights come from a steadier matrix than the batch's, and apply to the batch's gradient.

    That matrix is a running mean of L, raised by `prior` wherever the probe suggests another model.
    The inner μ and the prior are fractions of the task's own loss, so they need no tuning to its scale.
    Once the probe has run, the models that share a task also learn each other's class probabilities.

    Example:
        mtg.fit(method="stch-set", method_args={"prior": 1, "distil": 0})
    """

    running: Tensor
    seen: Tensor
    discouraged: Tensor
    doubted: Tensor
    former_defaults: ClassVar = {1: {"patience": None}}

    def __init__(
        self,
        mu: Schedule | float = Schedule(1.0),
        inner_mu: Schedule | float = Schedule(0.5, 0.2),
        memory: float = 0.95,
        prior: float = 0.5,
        probe_at: float = 0.3,
        distil: float = 3.0,
        looks: int = 2,
        patience: int | None = 5,
        floor: float = 0.0,
        route: bool | None = None,
        **kwargs: Any,
    ) -> None:
        """
        Args:
            mu: The outer smoothing: how much the worst task dominates.
            inner_mu: The inner smoothing, as a fraction of the task's loss.
            memory: How much of the running mean each step keeps. 0 uses the batch alone.
            prior: By what fraction of its loss a model must beat the probe's choice. 0 skips the probe.
            probe_at: The fraction of the run at which the probe runs.
            distil: How much the blended class probabilities count as a label, where the true one counts 1.
            looks: How often the probe may run. It runs again while a task is near its constant baseline.
            patience: The probe runs early when the validation loss has not fallen this many times in a row.
            floor: The least weight with which a model learns a task, as a fraction of the task's best model's.
            route: Where tasks have their own examples, run each row through one model: the first until the probe,
                and then its group's copy of that. K models then cost what one does. By default, only adapters do.
        """
        super().__init__(mu, inner_mu, **kwargs)
        for name, value in (("memory", memory), ("probe_at", probe_at), ("floor", floor)):
            if not 0 <= value < 1:
                raise InputError(f"method_args.{name} must be at least 0 and below 1, found {value}.")
        for name, value in (("prior", prior), ("distil", distil)):
            if not 0 <= value < math.inf:
                raise InputError(f"method_args.{name} must be finite and at least 0, found {value}.")
        for name, count in (("looks", looks), ("patience", patience)):
            if count is not None and count < 1:
                raise InputError(f"method_args.{name} must be at least 1, found {count}.")
        self.memory, self.prior, self.distil, self.patience = memory, prior, distil, patience
        self.floor, self.route = floor, route
        self.probe_at = [look * probe_at for look in range(1, looks + 1) if look * probe_at < 1]

    def setup(self, tasks: Sequence[Task], models: int) -> None:
        super().setup(tasks, models)
        self.register_buffer("running", torch.ones(len(tasks), models))
        self.register_buffer("seen", torch.zeros(len(tasks), 1))
        self.register_buffer("discouraged", torch.zeros(len(tasks), models))
        self.register_buffer("doubted", torch.zeros(len(tasks)))
        self.register_load_state_dict_pre_hook(_without_doubts)
        layout = layout_for(tasks)
        self._regroups = not layout.measures_every_task
        self._handicap, self._is_pooled = self.prior * layout.interference, layout.shares_heads
        self._routes = False
        if self.route and layout.measures_every_task:
            raise InputError(
                "method_args.route needs tasks with their own examples. Give --data.task_column, or unset it."
            )
        if self.route:
            self.prefer_routing()
        self._val_counts: Constant | None = None
        if (counts := layout.scarce_validation()) is not None:
            self.expect_ties(counts)

    def expect_ties(self, val_counts: Tensor) -> None:
        self._val_counts = Constant(val_counts.float()[:, None])

    def prefer_routing(self) -> None:
        self._routes = self.route is not False and self._regroups and self._probes and bool(self.probe_at)

    def _find_pairs(self) -> Tensor | None:
        return self.shares() > 0 if self._routes else None

    def callbacks(self) -> list[Callback]:
        if not self._probes:
            return super().callbacks()
        probe = (
            BranchingProbe(self.probe_at[:1], self._branch, None, self._schedule, self.patience)
            if self._routes
            else Probe(self.probe_at, self._steer, self._reconsider, self._schedule, self.patience)
        )
        return [*super().callbacks(), probe]

    def has_grouped(self) -> bool:
        return not self._probes or bool(self.discouraged.any())

    def objective(self, losses: Tensor, labelled: Tensor) -> Tensor:
        self.seen += labelled[:, None]
        rate = (1 / self.seen.clamp(min=1)).clamp(min=1 - self.memory) * labelled[:, None]
        self.running.lerp_(losses.detach().to(self.running.dtype), rate)
        steady, inner_mu = self._steady()
        return stch_set(
            with_gradient_of(steady, losses),
            self.mu * (_NOISY_OUTER if self._is_pooled or self._routes else 1),
            inner_mu,
            self.preference,
            self.ideal,
            labelled=labelled,
        )

    def teachers(self) -> Tensor | None:
        if self.distil == 0 or self.models == 1 or self._routes or self._is_pooled:
            return None
        # Before the probe, the pull would keep the models from finding their own tasks.
        has_probed = self.discouraged.amax() if self._probes else 1
        return has_probed * self.distil * self.shares()

    def shares(self) -> Tensor:
        return soft_assignment(*self._steady())

    def assign(self, val_losses: Tensor) -> Tensor:
        """Where ties are expected, a task leaves the model that trained it most only for a clearly better one.

        That is two standard errors, or the margin of `prior` if the probe was sure. So luck cannot place a task.
        """
        if self._routes:
            return self.discouraged.argmin(dim=1)
        if self._val_counts is None:
            return super().assign(val_losses)
        shares, by_probe = self.shares(), self.prior * self.discouraged.amax() * (1 - self.doubted[:, None])
        margin = by_probe.maximum(_STANDARD_ERRORS * self._val_counts.like(shares).rsqrt())
        level = val_losses.gather(1, shares.argmax(dim=1, keepdim=True)).abs()
        handicap = margin * level * (1 - shares / shares.amax(dim=1, keepdim=True))
        return (val_losses + handicap.nan_to_num()).argmin(dim=1)

    def unsure(self, assignment: Tensor) -> Tensor:
        """By the probe, or because the task is shared about evenly, or has left the probe's choice."""
        shares = self.shares()
        serving_share = shares.gather(1, assignment[:, None])
        is_shared = (shares > _NEARLY_EVEN * serving_share).sum(dim=1) > 1
        is_overruled = self.discouraged.gather(1, assignment[:, None])[:, 0] > 0
        return (self.doubted > 0) | is_shared | is_overruled

    @property
    def _probes(self) -> bool:
        return self.prior > 0 and self.models > 1 and not self._is_pooled

    def _steer(self, affinity: np.ndarray, learned: np.ndarray) -> None:
        affinity = self._discounted(affinity)
        suggested = suggest_models(affinity, learned, self.running.cpu().double().numpy())
        if self._regroups:
            suggested = regrouped(affinity, suggested, self.models)
        self.discouraged.copy_(1 - torch.eye(self.models)[suggested])
        self.doubted.copy_(torch.from_numpy(unsure_of(affinity, suggested, self.models) | ~learned))

    def _branch(self, affinity: np.ndarray, learned: np.ndarray) -> None:
        self._steer(affinity, learned)
        self._forget_pairs()

    def _reconsider(self, models: ModelSet, data: TaskDataModule) -> None:
        servers, unsure = self.discouraged.argmin(dim=1).cpu().numpy(), self.doubted.nonzero()[:, 0].tolist()
        # The first process decides, since batch norms may differ between them.
        moved = gathered(second_opinion(models, data, servers, unsure))[0]
        self.discouraged.copy_(1 - torch.eye(self.models)[moved])

    def _discounted(self, affinity: np.ndarray) -> np.ndarray:
        return discount_hubs(affinity)

    def _steady(self) -> tuple[Tensor, Tensor]:
        if self._routes:
            servers = self.discouraged.argmin(dim=1, keepdim=True)
            is_own = torch.arange(self.models, device=servers.device) == servers
            served_loss = self.running.where(is_own, 0.0).sum(dim=1, keepdim=True)
            return served_loss + _NEVER * ~is_own, self.inner_mu.expand(len(served_loss))
        level = self.running.nan_to_num(1.0, 1.0, 1.0).amin(dim=1).abs().clamp(min=1e-8)
        steady, inner_mu = (
            self.running + self._handicap * level[:, None] * self.discouraged,
            self.inner_mu * level * (_POOLED_INNER if self._is_pooled else 1),
        )
        if self.floor:
            steady = steady.minimum((steady.amin(dim=1) - math.log(self.floor) * inner_mu)[:, None])
        return steady, inner_mu


def _without_doubts(method: StchSet, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """A checkpoint of an earlier release has none."""
    if f"{prefix}discouraged" in state:
        state.setdefault(f"{prefix}doubted", torch.zeros_like(method.doubted))
