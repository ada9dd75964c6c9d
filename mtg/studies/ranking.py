"""Ranks groupings of a finished run's tasks by the probe's affinities, without training them."""

import logging

from mtg.errors import InputError
from mtg.grouping import Grouping
from mtg.grouping.sources import GroupingSource, labelled_groupings
from mtg.studies.stored import StoredRun

log = logging.getLogger(__name__)


class Ranking:
    """Scores groupings of one run's tasks, and says whether the scores mean anything."""

    def __init__(self, run: StoredRun) -> None:
        if run.affinities is None:
            raise InputError(
                f"{run.why_no_affinities} Run `mtg fit` again, or train groupings with `mtg evaluate`."
            )
        self.run = run
        self.affinities = run.affinities
        self._tasks = run.tasks
        self._has_warned = False

    @property
    def groupings_differ(self) -> bool:
        return True

    def score(self, grouping: Grouping) -> float:
        """Score a grouping by the tasks that each model serves."""
        return self.affinities.score(grouping.assignment(self._tasks))

    def score_of_one(self, source: GroupingSource) -> float:
        """Load and score one grouping, and warn once if that says little."""
        loaded = list(labelled_groupings(source, [self.run.results["groups"]]).values())
        if len(loaded) != 1:
            raise InputError(f"`score` takes one grouping, found {len(loaded)}. Call it for each.")
        score = self.score(loaded[0][0])
        if not (self._has_warned or self.groupings_differ):
            log.warning("Groupings of these tasks will hardly differ, so their scores are mostly noise.")
        self._has_warned = True
        return score
