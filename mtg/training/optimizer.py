"""The optimiser and its learning rate over the run."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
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
    """Fused AdamW with a choice of schedules, or any of torch's optimisers and schedulers.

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

    def __post_init__(self) -> None:
        if not 0 < self.lr < math.inf:
            raise InputError(f"optimizer.lr must be above 0, found {self.lr}.")
        if not 0 <= self.warmup < 1:
            raise InputError(f"optimizer.warmup must be at least 0 and below 1, found {self.warmup}.")
        for name in ("weight_decay", "patience"):
            if not getattr(self, name) >= 0:
                raise InputError(f"optimizer.{name} must be at least 0, found {getattr(self, name)}.")
        if self.algorithm or self.scheduler:
            self._try_a_step()

    def configure(
        self, weights: Iterable[nn.Parameter], others: Iterable[nn.Parameter], trainer: Trainer
    ) -> tuple[Any, ReduceLROnPlateau | None]:
        """What `configure_optimizers` returns, and the plateau rule, which the module steps itself."""
        steps = trainer.estimated_stepping_batches
        if not 0 <= steps < math.inf:
            raise InputError(
                "The schedules are fractions of the run. Give the Trainer max_epochs or max_steps."
            )
        # Lightning cannot clip the gradients that a fused optimiser unscales itself.
        fused = not (trainer.gradient_clip_val and "mixed" in trainer.precision)
        optimizer = self.build(weights, others, fused)
        optimizer.register_load_state_dict_pre_hook(_laid_out_like_weights)
        if not fused and optimizer.defaults.get("fused"):
            raise InputError("A fused optimiser cannot clip under mixed precision. Unset optimizer.fused.")
        scheduler, interval = self._scheduler(optimizer, max(int(steps), 1))
        if isinstance(scheduler, ReduceLROnPlateau):
            return optimizer, scheduler
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": interval}}, None

    def build(
        self, weights: Iterable[nn.Parameter], others: Iterable[nn.Parameter], fused: bool
    ) -> torch.optim.Optimizer:
        """`weights` are the models' parameters, and `others` the method's, which never decay."""
        trained = [weight for weight in weights if weight.requires_grad]
        groups: list[dict[str, Any]] = [
            {"params": [weight for weight in trained if weight.ndim > 1]},
            {
                "params": [weight for weight in trained if weight.ndim <= 1] + list(others),
                "weight_decay": 0.0,
            },
        ]
        if self.algorithm is None:
            # `fused=False` alone would also switch off the foreach kernels, and loop over the tensors.
            kernels: dict[str, Any] = {"fused": True} if fused else {"foreach": True}
            return AdamW(groups, self.lr, weight_decay=self.weight_decay, **kernels)
        decay = {"weight_decay": self.weight_decay} if self.weight_decay else {}
        return self.algorithm(groups, **{"lr": self.lr, **decay, **getattr(self.algorithm, "keywords", {})})

    def per_step(self, optimizer: torch.optim.Optimizer, steps: float) -> LambdaLR:
        def factor(step: int) -> float:
            if self.schedule == "constant":
                return 1.0
            warm = self.warmup * steps
            if step < warm:
                return min((step + 1) / warm, 1.0)
            return (1 + math.cos(math.pi * (step - warm) / (steps - warm))) / 2

        return LambdaLR(optimizer, factor)

    def on_plateau(self, optimizer: torch.optim.Optimizer) -> ReduceLROnPlateau:
        return ReduceLROnPlateau(optimizer, factor=0.5, patience=self.patience)

    def _scheduler(self, optimizer: torch.optim.Optimizer, steps: int) -> tuple[LRScheduler, str]:
        if self.scheduler is None:
            on_plateau = self.schedule == "plateau"
            return self.on_plateau(optimizer) if on_plateau else self.per_step(optimizer, steps), "step"
        cls, given = getattr(self.scheduler, "func", self.scheduler), getattr(self.scheduler, "keywords", {})
        lacks_length = cls is OneCycleLR and not (given.get("total_steps") or given.get("epochs"))
        scheduler = self.scheduler(optimizer, **({"total_steps": steps} if lacks_length else {}))
        if isinstance(scheduler, ReduceLROnPlateau) and scheduler.mode != "min":
            raise ValueError("ReduceLROnPlateau watches the validation loss, so its mode must be min")
        if isinstance(scheduler, OneCycleLR) and self.interval != "epoch" and scheduler.total_steps < steps:
            raise InputError(
                f"OneCycleLR ends after {scheduler.total_steps} of the run's {steps} steps. "
                "Leave its length out, and it spans the run."
            )
        by_step = isinstance(scheduler, OneCycleLR | CyclicLR)
        return scheduler, self.interval or ("step" if by_step else "epoch")

    def _try_a_step(self) -> None:
        """Finds a bad argument, or an optimiser that cannot train these models, before a run has begun."""
        weights = [nn.Parameter(torch.ones(2, 2)), nn.Parameter(torch.ones(2))]
        for weight in weights:
            weight.grad = torch.ones_like(weight)
        try:
            optimizer = self.build(weights, [], fused=False)
            self._scheduler(optimizer, 2)
            if not optimizer.defaults.get("capturable"):  # that needs a GPU
                optimizer.step()
        except (ArithmeticError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(
                f"The optimiser or its scheduler cannot be used: {' '.join(str(error).split()).rstrip('.')}. "
                "It gets dense gradients, in a group of weight matrices and a group of biases and norms."
            ) from None


def _laid_out_like_weights(optimizer: torch.optim.Optimizer, stored: dict[str, Any]) -> None:
    """A run may resume sharded from a checkpoint that was not, or the reverse."""
    weights = [weight for group in optimizer.param_groups for weight in group["params"]]
    stored["state"] = {
        index: {
            name: laid_out_like(weights[index], value)
            if isinstance(value, Tensor) and value.ndim and value.shape == weights[index].shape
            else value
            for name, value in state.items()
        }
        for index, state in stored["state"].items()
    }


def optimizer_from(
    optimizer: Mapping[str, Any], lr_scheduler: Mapping[str, Any] | None, build: Callable[..., Any] = build
) -> Optimizer:
    """From a config's two sections of these names."""
    settings = dict(optimizer)
    if "class_path" in settings:
        schedule = {key: settings.pop(key) for key in ("schedule", "warmup", "patience")}
        settings = {
            "lr": settings["lr"],
            **schedule,
            "algorithm": _factory(settings, torch.optim.Optimizer, build),
        }
    if lr_scheduler:
        arguments = {key: value for key, value in lr_scheduler.items() if key not in ("interval", "monitor")}
        settings |= {
            "scheduler": _factory(arguments, LRScheduler, build),
            "interval": lr_scheduler["interval"],
        }
    return Optimizer(**settings)


def _factory(section: Mapping[str, Any], base: type, build: Callable[..., Any]) -> partial[Any]:
    """The section's class with all its arguments but the first, which only training can supply."""
    arguments = dict(section)
    path = arguments.pop("class_path")
    typed = build({"class_path": path, "init_args": arguments}, Callable[[Any], base])
    return partial(import_class(path, base, "torch.optim"), **typed.keywords)
