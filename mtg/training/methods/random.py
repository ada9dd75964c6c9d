"""A grouping drawn by chance, which shows what K models gain by their size alone."""

from mtg.grouping import Grouping
from mtg.models import ModelSet
from mtg.training.method import Search
from mtg.training.methods.fixed import FixedInAdvance


class Random(FixedInAdvance):
    """Trains a random partition of the tasks into K groups, which it draws by the run's seed.

    Example:
        mtg.fit(method="random")
    """

    role = "chance"
    awaits_search = True

    def search(self, search: Search, models: ModelSet) -> None:
        self.fix(Grouping.random(self.task_names, self.models, search.seed))
