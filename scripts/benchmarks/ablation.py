"""Compare the default method with variants that each change one of its parts.

It takes the options of `mtg compare`:

    scripts/benchmark ablation --config celeba9-small --data.root data/celeba --seeds 100,101,102 --out runs/ablation
"""

import sys

import numpy as np
from torch import Tensor

from mtg.cli import main
from mtg.scalarization import Schedule
from mtg.training.methods import StchSet
from mtg.training.placement.placements import Placement, Steering


class NoDistillation(StchSet):
    """The models never learn from each other's predictions."""

    def __init__(self) -> None:
        super().__init__(distil=0)


class EarlyDistillation(StchSet):
    """The models learn from each other's predictions from the first step, without waiting for the probe."""

    def teachers(self) -> Tensor:
        return self.distil * self.shares()


class NoProbe(StchSet):
    """The losses alone place the tasks."""

    def __init__(self) -> None:
        super().__init__(prior=0)


class OneLook(StchSet):
    """The probe runs only once."""

    def __init__(self) -> None:
        super().__init__(looks=1)


class NoHubDiscount(StchSet):
    """The probe's affinities are not divided by the tasks' totals."""

    def _placement_class(self) -> type[Placement]:
        class Undiscounted(super()._placement_class()):
            """It is the placement that suits the data, less the discount."""

            def corrected(self, affinity: np.ndarray) -> np.ndarray:
                return affinity

        return Undiscounted


class NoRunningMean(StchSet):
    """The weights come from the batch's losses alone."""

    def __init__(self) -> None:
        super().__init__(memory=0)


class Floor(StchSet):
    """Every model keeps a share of every task."""

    def __init__(self) -> None:
        super().__init__(floor=0.3)


class AbsoluteMu(StchSet):
    """The inner μ follows the absolute schedule that suits the digits, whatever the task's loss."""

    def __init__(self) -> None:
        super().__init__(inner_mu=Schedule(0.1, 0.003))

    def _placement_class(self) -> type[Placement]:
        class Absolute(super()._placement_class()):
            """It is the placement that suits the data, with one inner μ for all tasks."""

            def steering(self) -> Steering:
                losses, inner_mu = super().steering()
                return Steering(losses, self.method.inner_mu.expand_as(inner_mu))

        return Absolute


VARIANTS = [
    NoDistillation,
    EarlyDistillation,
    NoProbe,
    OneLook,
    NoHubDiscount,
    NoRunningMean,
    Floor,
    AbsoluteMu,
]

if __name__ == "__main__":
    methods = ["stch-set", *(f"{__name__}.{variant.__name__}" for variant in VARIANTS)]
    sys.exit(main(["compare", "--methods", ",".join(methods), *sys.argv[1:]]))
