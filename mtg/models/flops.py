"""What it costs to answer one example."""

import logging

import torch
from torch.utils.flop_counter import FlopCounterMode

from mtg.data.batch import Inputs, size_of
from mtg.models.served import ServedModels

log = logging.getLogger(__name__)


@torch.no_grad()
def count_flops(model: ServedModels, inputs: Inputs) -> int | None:
    """By torch's counter, which sees convolutions, matrix products and attention. A multiply-add is two."""
    try:
        with FlopCounterMode(display=False) as counter:
            model.outputs(inputs)
    except (
        RuntimeError,
        AssertionError,
        NotImplementedError,
    ) as error:  # a count is not worth a finished run
        log.warning("torch cannot count this model's FLOPs: %s", error)
        return None
    return counter.get_total_flops() // size_of(inputs)
