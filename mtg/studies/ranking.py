"""Ranks groupings of a finished run's tasks by the probe's affinities, without training them."""

import logging
from functools import cached_property

import numpy as np
import pandas as pd

from mtg.errors import InputError
from mtg.grouping import Grouping
from mtg.grouping.affinities import LEAST_SCORE
from mtg.grouping.sources import GroupingSource, labelled_groupings
from mtg.studies.stored import StoredRun

log = logging.getLogger(__name__)

_LEAST_OWN_GAIN = 0.15  # below it, models that trained on different groups are much the same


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

    @cached_property
    def why_alike(self) -> str | None:
        """It says why groupings of these tasks will hardly differ, and is None where they will."""
        if self.score(self.run.grouping) < LEAST_SCORE:
            return "The tasks fall into no clusters."
        gain = self._gain_of_own_models()
        if gain < _LEAST_OWN_GAIN:
            return f"A task's own model has only {max(gain, 0):.0%} less validation loss than the run's other models."
        return None

    def _gain_of_own_models(self) -> float:
        """Give the mean fraction of a task's loss that its own model saves. It is NaN if no other was measured."""
        losses = pd.DataFrame(self.run.losses)
        is_own = np.eye(losses.shape[1], dtype=bool)[self.run.grouping.assignment(self._tasks)]
        own = losses.where(is_own).mean(axis=1)
        others = losses.where(~is_own).mean(axis=1)
        return float(((others - own) / np.maximum(own.abs(), others.abs())).mean())

    def score(self, grouping: Grouping) -> float:
        """Score a grouping by the tasks that each model serves."""
        return self.affinities.score(grouping.assignment(self._tasks))

    def score_of_one(self, source: GroupingSource) -> float:
        """Load and score one grouping, and warn once if that says little."""
        loaded = list(labelled_groupings(source, [self.run.results["groups"]]).values())
        if len(loaded) != 1:
            raise InputError(f"`score` takes one grouping, found {len(loaded)}. Call it for each.")
        score = self.score(loaded[0][0])
        if self.why_alike and not self._has_warned:
            log.warning("Groupings will hardly differ, so their scores are mostly noise. %s", self.why_alike)
        self._has_warned = True
        return score
