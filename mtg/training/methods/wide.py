"""One model, widened to the cost of K."""

from mtg.errors import InputError
from mtg.models.networks import Networks
from mtg.training.methods.equal_cost import Cost, EqualCost, nearest_width


class Wide(EqualCost):
    """Naive MTL, with the backbone's `width` or `widths` scaled until its FLOPs are nearest those of K models.

    Example:
        mtg.fit(method="wide")
    """

    def networks(self, given: Networks, groups: int, cost: Cost, maps: bool) -> Networks:
        if not given.has_width:
            raise InputError(
                f"wide needs a backbone with a `width` or `widths`, and {given.backbone['class_path']} has neither. "
                "Use ensemble, which suits any backbone."
            )
        return nearest_width(given, cost(given, groups), cost, 1.0, groups + 1.0)
