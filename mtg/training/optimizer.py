"""The optimiser and its learning rate over the run."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, Literal

import torch
from pytorch_lightning import Trainer
from torch import Tensor, nn
from torch.optim import AdamW
from torch.optim.lr_scheduler import CyclicLR, LambdaLR, LRScheduler, OneCycleLR, ReduceLROnPlateau

from mtg.classes import build, import_class
from mtg.errors import InputError
from mtg.models.sharding import laid_out_like


@dataclass(frozen=True)
class Optimizer:
    """Trains with fused AdamW and a choice of schedules, or with any of torch's optimisers and schedulers.

    Args:
        lr: The peak learning rate.
        weight_decay: Decoupled decay of the weight matrices. Biases and norms have none.
        schedule: "cosine" warms up and then falls to 0. "plateau" halves the rate when the validation
            loss stalls.
        warmup: The fraction of a cosine run that warms up.
        patience: Epochs without progress that the plateau rule lets pass.
        algorithm: An optimiser's class, or a `functools.partial` of it, in place of AdamW.
        scheduler: A scheduler's class, or a `functools.partial` of it, in place of `schedule`.
            ReduceLROnPlateau watches the validation loss, and OneCycleLR is told the length of the run.
        interval: When `scheduler` steps. By default each epoch, but each step for OneCycleLR and CyclicLR.
        reference_steps: `lr` and `weight_decay` hold for a run of up to so many steps. One that is n times as long
            divides both by √n. A preset's value lapses where you give either of them.

    Example:
        >>> from functools import partial
        >>> sgd = Optimizer(lr=0.1, algorithm=partial(torch.optim.SGD, momentum=0.9))
        >>> sgd.build(nn.Linear(2, 1).parameters(), [], fused=False).defaults["momentum"]
        0.9
    """

    lr: float = 1e-3
    weight_decay: float = 0.0
    schedule: Literal["cosine", "plateau", "constant"] = "cosine"
    warmup: float = 0.1
    patience: int = 10
    algorithm: Callable[..., torch.optim.Optimizer] | None = None
    scheduler: Callable[..., LRScheduler] | None = None
    interval: Literal["epoch", "step"] | None = None
    reference_steps: int | None = None

    def __post_init__(self) -> None:
        if not 0 < self.lr < math.inf:
            raise InputError(f"optimizer.lr must be above 0, found {self.lr}.")
        if not 0 <= self.warmup < 1:
            raise InputError(f"optimizer.warmup must be at least 0 and below 1, found {self.warmup}.")
        for name in ("weight_decay", "patience"):
            value = getattr(self, name)
            if not value >= 0:
                raise InputError(f"optimizer.{name} must be at least 0, found {value}.")
        if self.reference_steps is not None and self.reference_steps < 1:
            raise InputError(f"optimizer.reference_steps must be at least 1, found {self.reference_steps}.")
        if self.algorithm or self.scheduler:
            self._try_a_step()

    def configure(
        self, weights: Iterable[nn.Parameter], others: Iterable[nn.Parameter], trainer: Trainer
    ) -> tuple[Any, ReduceLROnPlateau | None]:
        """Build the optimiser and its scheduler for the trainer's run.

        Returns:
            What Lightning's `configure_optimizers` should return, and the plateau scheduler or None.
            The module steps a plateau scheduler itself.
        """
        steps = trainer.estimated_stepping_batches
        if not 0 <= steps < math.inf:
            raise InputError(
                "The schedules are fractions of the run. Give the Trainer max_epochs or max_steps."
            )
        # Lightning cannot clip the gradients that a fused optimiser unscales itself.
        fused = not (trainer.gradient_clip_val and "mixed" in trainer.precision)
        optimizer = self.build(weights, others, fused)
        if self.reference_steps and steps > self.reference_steps:
            for group, name in product(optimizer.param_groups, ("lr", "weight_decay")):
                group[name] = group.get(name, 0.0) * math.sqrt(self.reference_steps / steps)
        optimizer.register_load_state_dict_pre_hook(_lay_out_state_like_weights)
        if not fused and optimizer.defaults.get("fused"):
            raise InputError("A fused optimiser cannot clip under mixed precision. Unset optimizer.fused.")
        scheduler, interval = self._build_scheduler(optimizer, max(int(steps), 1))
        if isinstance(scheduler, ReduceLROnPlateau):
            return optimizer, scheduler
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": interval}}, None

    def build(
        self, weights: Iterable[nn.Parameter], others: Iterable[nn.Parameter], fused: bool
    ) -> torch.optim.Optimizer:
        """Build the optimiser, with one parameter group that decays and one that does not.

        Args:
            weights: The models' parameters. Frozen ones are left out, and only the matrices decay.
            others: The method's parameters, which never decay.
            fused: Whether the default AdamW uses its fused kernel.
        """
        trained = [weight for weight in weights if weight.requires_grad]
        matrices = [weight for weight in trained if weight.ndim > 1]
        biases_and_norms = [weight for weight in trained if weight.ndim <= 1]
        groups: list[dict[str, Any]] = [
            {"params": matrices},
            {"params": [*biases_and_norms, *others], "weight_decay": 0.0},
        ]
        if self.algorithm is None:
            # `fused=False` alone would also switch off the foreach kernels, and loop over the tensors.
            kernels: dict[str, Any] = {"fused": True} if fused else {"foreach": True}
            return AdamW(groups, self.lr, weight_decay=self.weight_decay, **kernels)
        arguments = {"lr": self.lr}
        if self.weight_decay:
            arguments["weight_decay"] = self.weight_decay
        arguments.update(getattr(self.algorithm, "keywords", {}))  # a partial's own arguments win
        return self.algorithm(groups, **arguments)

    def per_step(self, optimizer: torch.optim.Optimizer, steps: float) -> LambdaLR:
        """Build the scheduler for a run of `steps` steps: a constant rate, or a linear warm-up and a cosine decay."""

        def factor(step: int) -> float:
            if self.schedule == "constant":
                return 1.0
            warmup_steps = self.warmup * steps
            if step < warmup_steps:
                return min((step + 1) / warmup_steps, 1.0)
            return (1 + math.cos(math.pi * (step - warmup_steps) / (steps - warmup_steps))) / 2

        return LambdaLR(optimizer, factor)

    def on_plateau(self, optimizer: torch.optim.Optimizer) -> ReduceLROnPlateau:
        """Build the scheduler that halves the rate when the validation loss stalls for over `patience` epochs."""
        return ReduceLROnPlateau(optimizer, factor=0.5, patience=self.patience)

    def _build_scheduler(self, optimizer: torch.optim.Optimizer, steps: int) -> tuple[LRScheduler, str]:
        """Return the scheduler for a run of `steps` steps, and the interval at which it steps."""
        if self.scheduler is None:
            if self.schedule == "plateau":
                return self.on_plateau(optimizer), "step"
            return self.per_step(optimizer, steps), "step"
        scheduler_class = getattr(self.scheduler, "func", self.scheduler)
        given = getattr(self.scheduler, "keywords", {})
        if scheduler_class is OneCycleLR and not (given.get("total_steps") or given.get("epochs")):
            scheduler = self.scheduler(optimizer, total_steps=steps)
        else:
            scheduler = self.scheduler(optimizer)
        if isinstance(scheduler, ReduceLROnPlateau) and scheduler.mode != "min":
            raise ValueError("ReduceLROnPlateau watches the validation loss, so its mode must be min")
        if isinstance(scheduler, OneCycleLR) and self.interval != "epoch" and scheduler.total_steps < steps:
            raise InputError(
                f"OneCycleLR ends after {scheduler.total_steps} of the run's {steps} steps. "
                "Leave its length out, and it spans the run."
            )
        default_interval = "step" if isinstance(scheduler, OneCycleLR | CyclicLR) else "epoch"
        return scheduler, self.interval or default_interval

    def _try_a_step(self) -> None:
        """Step on dummy weights, to find a bad argument or an unsuitable optimiser before a run has begun."""
        weights = [nn.Parameter(torch.ones(2, 2)), nn.Parameter(torch.ones(2))]
        for weight in weights:
            weight.grad = torch.ones_like(weight)
        try:
            optimizer = self.build(weights, [], fused=False)
            self._build_scheduler(optimizer, 2)
            if not optimizer.defaults.get("capturable"):  # that needs a GPU
                optimizer.step()
        except (ArithmeticError, RuntimeError, TypeError, ValueError) as error:
            reason = " ".join(str(error).split()).rstrip(".")
            raise InputError(
                f"The optimiser or its scheduler cannot be used: {reason}. "
                "It gets dense gradients, in a group of weight matrices and a group of biases and norms."
            ) from None


def _lay_out_state_like_weights(optimizer: torch.optim.Optimizer, stored: dict[str, Any]) -> None:
    """Give each tensor of a stored optimiser state the shards or the memory order of its weight.

    A run may resume sharded from a checkpoint that was not, or the reverse.
    """
    weights = [weight for group in optimizer.param_groups for weight in group["params"]]
    states = {}
    for index, state in stored["state"].items():
        states[index] = dict(state)
        for name, value in state.items():
            if isinstance(value, Tensor) and value.ndim and value.shape == weights[index].shape:
                states[index][name] = laid_out_like(weights[index], value)
    stored["state"] = states


def optimizer_from(
    optimizer: Mapping[str, Any], lr_scheduler: Mapping[str, Any] | None, build: Callable[..., Any] = build
) -> Optimizer:
    """Build an `Optimizer` from the `optimizer` and `lr_scheduler` sections of a config."""
    settings = dict(optimizer)
    if "class_path" in settings:
        schedule = {key: settings.pop(key) for key in ("schedule", "warmup", "patience")}
        algorithm = _partial_from(settings, torch.optim.Optimizer, build)
        settings = {"lr": settings["lr"], **schedule, "algorithm": algorithm}
    if lr_scheduler:
        arguments = {key: value for key, value in lr_scheduler.items() if key not in ("interval", "monitor")}
        settings["scheduler"] = _partial_from(arguments, LRScheduler, build)
        settings["interval"] = lr_scheduler["interval"]
    return Optimizer(**settings)


def _partial_from(section: Mapping[str, Any], base: type, build: Callable[..., Any]) -> partial[Any]:
    """Bind a config section's class to all its arguments but the first, which only training can supply."""
    arguments = dict(section)
    path = arguments.pop("class_path")
    typed = build({"class_path": path, "init_args": arguments}, Callable[[Any], base])
    return partial(import_class(path, base, "torch.optim"), **typed.keywords)
