"""What is worth a word about a task's maps, once all are read."""

import logging
from collections import Counter

import numpy as np

from mtg.data.images.decoding import Note
from mtg.errors import listed

_MANY_PIXELS, _FAR_SPANS = 0.005, 3


class Doubts:
    def __init__(self, task: str) -> None:
        self._task = task
        self.no_data: set[str] = set()
        self.turned: set[str] = set()  # photos whose EXIF tag may or may not hold for their map
        self.pages: dict[str, int] = {}
        self._extremes: Counter[float] = (
            Counter()
        )  # each map's two lowest and highest values, by their pixels
        self._pixels = 0

    def add_values(self, stored: np.ndarray) -> None:
        self._pixels += stored.size
        for _ in range(2):
            if stored.size:
                is_low, is_high = stored == stored.min(), stored == stored.max()
                self._extremes += Counter(
                    {stored.min().item(): int(is_low.sum()), stored.max().item(): int(is_high.sum())}
                )
                stored = stored[~(is_low | is_high)]

    def notes(self) -> list[Note]:
        key, warnings = f"data.maps.{self._task}", []
        if self.turned:
            warnings.append(
                f"An EXIF tag turns some photos ({len(self.turned):,}), such as {min(self.turned)}, and their maps of "
                f"{self._task!r} have none. Set {key}.upright: true if the maps fit the photos as they are shown, or "
                "false if they follow the stored pixels."
            )
        if self.pages:
            warnings.append(
                f"Some maps of {self._task!r} ({len(self.pages):,}) have several pages, and only the first is read: "
                f"{min(self.pages)} has {self.pages[min(self.pages)]}. Save all of a map in one page."
            )
        warnings += [
            f"In the maps of {self._task!r}, {value:g} fills {self._extremes[value] / self._pixels:.1%} of the pixels, "
            f"far from all other values. If it marks a pixel without a label, add it to {key}.ignore."
            for value in self._far_values()
        ]
        declared = (
            f"Maps of {self._task!r} declare {listed(sorted(self.no_data))} as no-data, so it is ignored."
        )
        return [(logging.INFO, declared)] * bool(self.no_data) + [
            (logging.WARNING, text) for text in warnings
        ]

    def _far_values(self) -> list[float]:
        if len(values := sorted(self._extremes)) < 5:
            return []
        reach = _FAR_SPANS * (values[-2] - values[1])
        gaps = {values[0]: values[1] - values[0], values[-1]: values[-1] - values[-2]}
        return [
            value
            for value, gap in gaps.items()
            if value and gap > reach and self._extremes[value] >= _MANY_PIXELS * self._pixels
        ]
