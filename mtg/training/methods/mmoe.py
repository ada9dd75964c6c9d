"""Multi-gate mixture of experts: Ma et al., KDD 2018."""

from mtg.errors import InputError
from mtg.models.networks import Networks
from mtg.training.method import Cost
from mtg.training.methods.equal_cost import TOLERANCE, EqualCost, nearest_width, warn_if_unequal


class Mmoe(EqualCost):
    """Copies of the backbone are the experts. Each task's head reads them through a softmax gate of its own.

    Where the backbone has a width, it is scaled so that the whole costs what K models do.

    Example:
        mtg.fit(method="mmoe", method_args={"experts": 2})
    """

    _needs = "the models' features, to mix them"

    def __init__(self, experts: int = 1, gate_dropout: float = 0.2) -> None:
        """
        Args:
            experts: How many narrower experts take the place of each of the K models. Without a width, it is 1.
            gate_dropout: The chance that a gate leaves an expert out, in training.
        """
        super().__init__()
        if experts < 1:
            raise InputError(f"method_args.experts must be at least 1, found {experts}.")
        if not 0 <= gate_dropout < 1:
            raise InputError(
                f"method_args.gate_dropout must be at least 0 and below 1, found {gate_dropout}."
            )
        self.experts = experts
        self.gate_dropout = gate_dropout

    def networks(self, given: Networks, groups: int, cost: Cost, maps: bool) -> Networks:
        count = groups * (self.experts if given.has_width else 1)

        def gated(networks: Networks) -> Networks:
            expert, stem, *_ = networks.split()
            arguments = {"experts": [expert] * count, "dropout": self.gate_dropout}
            return Networks({"class_path": "mtg.models.experts.GatedExperts", "init_args": arguments}, stem)

        target = cost(given, groups)
        ratio = cost(gated(given), 1) / target
        if abs(ratio - 1) > TOLERANCE and given.has_width:
            return gated(
                nearest_width(given, target, lambda scaled: cost(gated(scaled), 1), 0.0, groups + 1.0)
            )
        warn_if_unequal(ratio)
        return gated(given)
