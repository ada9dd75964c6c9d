"""Everything about a descent except its method: the paper's choices, and mtg's."""

from dataclasses import dataclass, fields, replace
from typing import Literal, get_args

from mtg.errors import unknown
from mtg.problems.arguments import check_count
from mtg.scalarization import Schedule

RecipeName = Literal["default", "paper"]

_ALWAYS_IN_KEY = ("relative", "relocates")


@dataclass(frozen=True)
class SolverRecipe:
    """A recipe holds every choice of a descent except its method.

    Args:
        optimiser: mtg's annealed Adam, or one of the schedule-free optimisers that the authors use.
        rate: Its learning rate.
        steps: The number of gradient steps.
        mu: The outer smoothing.
        inner_mu: The inner smoothing.
        relative: Whether smoothings are multiples of the values' present spread, and so free of units.
        relocates: Whether a merged or unused solution moves to where it is needed. Needs `adam`.
        rate_floor: The lowest fraction of the rate to which plateaus may reduce it. Needs `adam`.
        outlier_mu: The inner smoothing of an objective far above the rest, as a multiple of how far.
            Needs `relative`.
    """

    optimiser: Literal["adam", "schedule-free sgd", "schedule-free adamw"]
    rate: float
    steps: int
    mu: Schedule
    inner_mu: Schedule
    relative: bool = False
    relocates: bool = False
    rate_floor: float = 1.0
    outlier_mu: float = 0.0

    @property
    def key(self) -> str:
        """This text names stored trials. An option that is off is left out, so adding one keeps them valid."""
        listed = []
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name in _ALWAYS_IN_KEY or value != field.default:
                listed.append(f"{field.name}={value!r}")
        return f"Recipe({', '.join(listed)})"


DEFAULT = SolverRecipe(
    optimiser="adam",
    rate=0.2,
    steps=600,
    mu=Schedule(1.0, 0.05),
    inner_mu=Schedule(6.0, 0.5),
    relative=True,
    relocates=True,
    rate_floor=0.1,
    outlier_mu=5.0,
)
PAPER = SolverRecipe(
    optimiser="schedule-free sgd",
    rate=0.01,
    steps=10_000,
    mu=Schedule.paper(),
    inner_mu=Schedule.paper(),
)

_STEPS_PER_DIMENSION = 30
_MOST_STEPS = 3000


def named_recipe(name: str, dimensions: int, steps: int | None = None) -> SolverRecipe:
    """Return the recipe `default` or `paper`. Unless `steps` is given, the default grows with the dimensions."""
    if name not in get_args(RecipeName):
        raise unknown("recipe", name, get_args(RecipeName))
    recipe = DEFAULT if name == "default" else PAPER
    if steps is not None:
        return replace(recipe, steps=check_count("steps", steps))
    if name == "default":
        steps = max(recipe.steps, _STEPS_PER_DIMENSION * dimensions)
        return replace(recipe, steps=min(steps, _MOST_STEPS))
    return recipe
