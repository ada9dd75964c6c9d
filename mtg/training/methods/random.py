"""A grouping drawn by chance: what K models gain by their size alone."""

from mtg.grouping import Grouping
from mtg.models import ModelSet
from mtg.training.method import Search
from mtg.training.methods.fixed import FixedInAdvance


class Random(FixedInAdvance):
    """Draws, by the run's seed, one of the partitions into K groups.

    Example:
        mtg.fit(method="random")
    """

    role = "chance"
    awaits_search = True

    def search(self, search: Search, models: ModelSet) -> None:
        self.fix(Grouping.random(self.task_names, self.models, search.seed))
