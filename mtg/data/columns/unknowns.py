"""Tasks and classes that a trained model meets for the first time."""

import logging
from collections import Counter
from typing import Any

from mtg.errors import InputError, listed

log = logging.getLogger(__name__)

SETTING = '--unknown skip (in Python, unknown="skip")'


class Unknowns:
    """Says whether one call of `predict` or `test` goes on past them, and counts their rows."""

    def __init__(self, policy: str = "error") -> None:
        if policy not in ("error", "skip"):
            raise InputError(f"`unknown` must be error or skip, found {policy!r}.")
        self.are_skipped = policy == "skip"
        self.tasks: Counter[str] = Counter()
        self.labels: Counter[str] = Counter()  # of a new class, by task

    def warn(self) -> None:
        if self.tasks:
            log.warning(
                "Skipped rows whose task training did not have (%d): %s",
                self.tasks.total(),
                listed(map(repr, self.tasks)),
            )
        if self.labels:
            log.warning(
                "Labels of a class that training did not have count as errors in the accuracy, and are left out of "
                "the other metrics: %s",
                listed(f"{task} ({count:,})" for task, count in self.labels.items()),
            )

    def counted(self, task: str, scores: dict[str, Any]) -> dict[str, Any]:
        """A task's scores, with its labels of new classes as errors."""
        if not (new := self.labels[task]):
            return scores
        count = scores["count"] + new
        shares = {name: scores[name] or 0 for name in ("accuracy", "majority_accuracy") if name in scores}
        lowered = {name: share * scores["count"] / count for name, share in shares.items()}
        return scores | lowered | {"count": count, "unknown_labels": new}
