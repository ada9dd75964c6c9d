"""The default method, with one of its parts changed at a time. It takes the options of `mtg compare`.

python scripts/ablation.py --config celeba9-small --data.root data/celeba --seeds 100,101,102 --out runs/ablation
"""

import sys

import numpy as np
import torch
from torch import Tensor

from mtg.cli import main
from mtg.scalarization import Schedule
from mtg.training.methods import StchSet


class NoDistillation(StchSet):
    def __init__(self) -> None:
        super().__init__(distil=0)


class EarlyDistillation(StchSet):
    def teachers(self) -> Tensor:
        return self.distil * self.shares()


class NoProbe(StchSet):
    def __init__(self) -> None:
        super().__init__(prior=0)


class OneLook(StchSet):
    def __init__(self) -> None:
        super().__init__(looks=1)


class NoHubDiscount(StchSet):
    def _discounted(self, affinity: np.ndarray) -> np.ndarray:
        return affinity


class NoRunningMean(StchSet):
    def __init__(self) -> None:
        super().__init__(memory=0)


class Floor(StchSet):
    def __init__(self) -> None:
        super().__init__(floor=0.3)


class AbsoluteMu(StchSet):
    """With the absolute schedule that suits the digits."""

    def __init__(self) -> None:
        super().__init__(inner_mu=Schedule(0.1, 0.003))

    def _steady(self) -> tuple[Tensor, Tensor]:
        return super()._steady()[0], self.inner_mu * torch.ones_like(self.preference)


if __name__ == "__main__":
    variants = [f"{__name__}.{variant.__name__}" for variant in StchSet.__subclasses__()]
    sys.exit(main(["compare", "--methods", ",".join(["stch-set", *variants]), *sys.argv[1:]]))
