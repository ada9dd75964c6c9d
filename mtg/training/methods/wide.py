"""One model, widened to the cost of K."""

from mtg.errors import InputError
from mtg.models.networks import Networks
from mtg.training.method import Cost
from mtg.training.methods.equal_cost import EqualCost, nearest_width


class Wide(EqualCost):
    """Naive MTL, with the backbone's `width` or `widths` scaled until its FLOPs are nearest those of K models.

    Where tasks have their own examples, a prediction runs only one of the K. There it matches their parameters.
    On a pretrained encoder, an adapter gets K times the rank, and a pooler K times the width.

    Example:
        mtg.fit(method="wide")
    """

    def networks(self, given: Networks, groups: int, cost: Cost, maps: bool) -> Networks:
        exact = given.exactly_larger(groups)
        if exact is not None:
            return exact
        if not given.has_width:
            raise InputError(
                f"wide needs a backbone with a `width` or `widths`, and {given.backbone['class_path']} has neither. "
                "Use ensemble, which suits any backbone."
            )
        return nearest_width(given, cost(given, groups), lambda wider: cost(wider, 1), 1.0, groups + 1.0)
