"""One model, widened to the cost of K."""

import logging
from collections.abc import Mapping
from typing import Any

from mtg.errors import InputError
from mtg.training.methods.equal_cost import Cost, EqualCost, Networks

log = logging.getLogger(__name__)

_WIDTHS = ("width", "widths")
_HALVINGS = 8
_TOLERANCE = 0.1


class Wide(EqualCost):
    """Naive MTL, with the backbone's `width` or `widths` scaled until its FLOPs are nearest those of K models."""

    def networks(self, given: Networks, groups: int, cost: Cost, maps: bool) -> Networks:
        if not has_width(given.backbone):
            raise InputError(
                f"wide needs a backbone with a `width` or `widths`, and {given.backbone['class_path']} has neither. "
                "Use ensemble, which suits any backbone."
            )
        target, low, high = cost(given, groups), 1.0, groups + 1.0
        tried = [(given, cost(given, 1))]
        for _ in range(_HALVINGS):
            scale = (low + high) / 2
            candidate = given._replace(backbone=_scaled(given.backbone, scale))
            flops = next((known for seen, known in tried if seen == candidate), None) or cost(candidate, 1)
            tried.append((candidate, flops))
            low, high = (scale, high) if flops < target else (low, scale)
        best, flops = min(tried, key=lambda pair: abs(pair[1] - target))
        if abs(flops - target) > _TOLERANCE * target:
            log.warning(
                "The nearest width gives wide %.2f times the FLOPs of %d models.", flops / target, groups
            )
        return best


def has_width(backbone: Mapping[str, Any]) -> bool:
    return any(backbone["init_args"].get(name) for name in _WIDTHS)


def _scaled(backbone: Mapping[str, Any], scale: float) -> dict[str, Any]:
    widths = {
        name: [round(scale * width) for width in value] if isinstance(value, list) else round(scale * value)
        for name in _WIDTHS
        if (value := backbone["init_args"].get(name))
    }
    return {**backbone, "init_args": backbone["init_args"] | widths}
