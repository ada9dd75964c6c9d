"""One model, widened to the cost of K."""

from mtg.data import TaskDataModule
from mtg.errors import InputError
from mtg.layouts import layout_for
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

    @classmethod
    def _suits(cls, data: TaskDataModule) -> bool:
        return layout_for(data.tasks).has_outputs or data.findings.traits.has_width  # type: ignore[attr-defined]

    def _check_data(self, data: TaskDataModule) -> None:
        if not self._suits(data):
            raise InputError(
                "wide needs a module whose class takes a `width`, `hidden` or `d_model`, by keyword. For another name, "
                "pass a function, as in model=lambda width=64: MyModule(channels=width)."
            )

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
