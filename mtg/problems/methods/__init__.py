"""The seven methods that Lin et al. compare, in the order of their tables."""

from mtg.errors import unknown
from mtg.problems.methods.base import SolverMethod
from mtg.problems.methods.most import Most
from mtg.problems.methods.separate import Ls, Stch, Tch
from mtg.problems.methods.som import Som
from mtg.problems.methods.tchebycheff_set import StchSet, TchSet

METHODS: dict[str, type[SolverMethod]] = {
    "ls": Ls,
    "tch": Tch,
    "stch": Stch,
    "most": Most,
    "som": Som,
    "tch-set": TchSet,
    "stch-set": StchSet,
}


def named_method(name: str) -> type[SolverMethod]:
    if name not in METHODS:
        raise unknown("method", name, METHODS)
    return METHODS[name]
