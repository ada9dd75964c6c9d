"""Builds a module's parts again from the description in a run's checkpoint."""

from typing import Any

import torch
from torchmetrics import Metric

from mtg.errors import InputError
from mtg.models.description import build_models, completed
from mtg.models.parts import build_part
from mtg.training.loss import Loss
from mtg.training.method import Method
from mtg.training.optimizer import optimizer_from

DESCRIPTION = "mtg_module"


def arguments_from(checkpoint: Any) -> dict[str, Any]:
    """Build the arguments of `GroupingModule` from a checkpoint, given as a path or an open file."""
    description = torch.load(checkpoint, map_location="cpu", weights_only=True).get(DESCRIPTION)
    if hasattr(checkpoint, "seek"):
        checkpoint.seek(0)
    if description is None:
        raise InputError(
            f"{checkpoint} does not describe its models. Pass `models` and `method` to load_from_checkpoint, "
            "or open a finished run with mtg.Run(folder)."
        )
    description = completed(description)
    return {
        "models": build_models(description),
        "method": build_part(description["method"], Method),
        "loss": build_part(description["loss"], Loss),
        "optimizer": optimizer_from(description["optimizer"], description["lr_scheduler"], build_part),
        "metrics": [build_part(metric, Metric) for metric in description["metrics"]],
        "monitor": description["monitor"],
        "relative_loss": description["relative_loss"],
        "blend": description["may_blend"],
    }
