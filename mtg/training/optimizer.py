"""The optimiser and its learning rate over the run."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

from pytorch_lightning import Trainer
from torch import nn
from torch.optim import AdamW
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau

from mtg.errors import InputError


@dataclass(frozen=True)
class Optimizer:
    """Fused AdamW.

    Args:
        lr: The peak learning rate.
        weight_decay: Decoupled decay of the weight matrices. Biases and norms have none.
        schedule: "cosine" warms up and then falls to 0. "plateau" halves the rate when the validation
            loss stalls.
        warmup: The fraction of a cosine run that warms up.
        patience: Epochs without progress that the plateau rule lets pass.
    """

    lr: float = 1e-3
    weight_decay: float = 0.0
    schedule: Literal["cosine", "plateau", "constant"] = "cosine"
    warmup: float = 0.1
    patience: int = 10

    def __post_init__(self) -> None:
        if not 0 < self.lr < math.inf:
            raise InputError(f"optimizer.lr must be above 0, found {self.lr}.")
        if not 0 <= self.warmup < 1:
            raise InputError(f"optimizer.warmup must be at least 0 and below 1, found {self.warmup}.")
        for name in ("weight_decay", "patience"):
            if not getattr(self, name) >= 0:
                raise InputError(f"optimizer.{name} must be at least 0, found {getattr(self, name)}.")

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
        if self.schedule == "plateau":
            return optimizer, self.on_plateau(optimizer)
        scheduler = {"scheduler": self.per_step(optimizer, max(steps, 1)), "interval": "step"}
        return {"optimizer": optimizer, "lr_scheduler": scheduler}, None

    def build(self, weights: Iterable[nn.Parameter], others: Iterable[nn.Parameter], fused: bool) -> AdamW:
        """`weights` are the models' parameters, and `others` the method's, which never decay."""
        trained = [weight for weight in weights if weight.requires_grad]
        groups = [
            {"params": [weight for weight in trained if weight.ndim > 1], "weight_decay": self.weight_decay},
            {
                "params": [weight for weight in trained if weight.ndim <= 1] + list(others),
                "weight_decay": 0.0,
            },
        ]
        return AdamW(groups, self.lr, fused=fused)

    def per_step(self, optimizer: AdamW, steps: float) -> LambdaLR:
        def factor(step: int) -> float:
            if self.schedule == "constant":
                return 1.0
            warm = self.warmup * steps
            if step < warm:
                return min((step + 1) / warm, 1.0)
            return (1 + math.cos(math.pi * (step - warm) / (steps - warm))) / 2

        return LambdaLR(optimizer, factor)

    def on_plateau(self, optimizer: AdamW) -> ReduceLROnPlateau:
        return ReduceLROnPlateau(optimizer, factor=0.5, patience=self.patience)
