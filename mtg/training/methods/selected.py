"""What HOA and TAG share: a grouping selected from affinities, then trained afresh."""

import logging

import numpy as np

from mtg.grouping.selection import Rule, select
from mtg.training.methods.fixed import FixedInAdvance

log = logging.getLogger(__name__)


class Selected(FixedInAdvance):
    awaits_search = True

    def select(self, affinity: np.ndarray, rule: Rule) -> None:
        selection = select(affinity, self.task_names, self.models, rule)
        if not selection.exact:
            log.warning(
                "With %d tasks, a heuristic selects the groups, and may miss the best.", len(affinity)
            )
        self.fix(selection.grouping)
