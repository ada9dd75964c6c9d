"""A table's encoding as a torch module, for exports that take its columns."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from mtg.data.columns.column import TRUTH
from mtg.data.raw import RawInputs, Words, WrittenDates
from mtg.data.tabular.calendar import PERIODS, WAVES, WIDTHS
from mtg.data.tabular.features import MOST_DEVIATIONS, Feature, column_of, home_offset
from mtg.files.cells import to_number

_GAPS = ("", "nan", "None", "<NA>", "NaT")  # as Python and pandas print one
_UNSEEN = -1.0


def raw_table(features: Sequence[Feature], missing: frozenset[str]) -> RawInputs:
    """Describe one input for each feature: float64 with NaN for a gap, or strings."""
    gaps = missing.union(_GAPS)
    strings: dict[str, Words | WrittenDates] = {}
    about = {}
    for feature in features:
        name = feature["name"]
        about[column_of(feature)] = "numbers, with NaN for a gap"
        if feature["kind"] == "category":
            positions = {category: float(place) for place, category in enumerate(feature["categories"])}
            strings[name] = Words(_spellings(positions, gaps), _UNSEEN)
            about[name] = "categories as strings, with an empty one for a gap"
        elif feature["kind"] == "flag" and feature.get("in_words", True):
            strings[name] = Words(_spellings(TRUTH, gaps))
            about[name] = "yes or no as strings, such as true and 0, with an empty one for a gap"
        elif feature["kind"] == "date":
            strings[name] = WrittenDates(
                gaps, "offsets" not in feature, home_offset(feature), feature.get("order")
            )
            about[name] = (
                "dates as strings, such as 2024-03-01 or 2024-03-01 14:30, with an empty one for a gap"
            )
    example = {
        column_of(feature): torch.zeros((2, feature["of"]) if "in" in feature else 2, dtype=torch.float64)
        for feature in features
    }
    codes = [code for code in map(to_number, missing) if not np.isnan(code)]
    return RawInputs(example, TableEncoder(features, codes), strings=strings, about=about)


def _spellings(numbers: dict[str, float], gaps: Iterable[str]) -> dict[str, float]:
    """Add the other spellings that `predict` takes for a word, such as True for true and 7.0 for 7."""
    spellings = dict.fromkeys(gaps, np.nan)
    for word, number in numbers.items():
        if word in TRUTH:
            spellings |= dict.fromkeys((word.title(), word.upper()), number)
        if word.removeprefix("-").isdecimal():
            spellings[f"{word}.0"] = number
    return spellings | numbers


class TableEncoder(nn.Module):
    """Gives what `EncodedRows` does, from a float64 column for each feature. A category is given by its position."""

    means: Tensor
    deviations: Tensor
    is_flag: Tensor
    is_number: Tensor
    order: Tensor

    def __init__(self, features: Sequence[Feature], missing_codes: Sequence[float] = ()) -> None:
        super().__init__()
        self._missing_codes = missing_codes
        self._numeric = [feature for feature in features if feature["kind"] != "category"]
        self._categorical = [feature for feature in features if feature["kind"] == "category"]
        for name, key in (("means", "mean"), ("deviations", "std")):
            self.register_buffer(name, torch.tensor([one[key] for one in self._numeric], dtype=torch.float64))
        for kind in ("flag", "number"):
            self.register_buffer(
                f"is_{kind}", torch.tensor([one["kind"] == kind for one in self._numeric]).bool()
            )
        self.register_buffer("order", torch.tensor(self._order(), dtype=torch.long))

    def forward(self, columns: dict[str, Tensor]) -> Tensor:
        blocks = [self._numbers(columns)] if self._numeric else []
        for feature in self._categorical:
            codes = columns[feature["name"]][:, None]
            blocks.append((codes == torch.arange(len(feature["categories"])).double()).float())
            if feature["marks_gaps"]:
                blocks.append(_is_gap(codes).float())
        return torch.cat(blocks, dim=1)

    def _numbers(self, columns: dict[str, Tensor]) -> Tensor:
        """All columns are encoded at once, since an export is slow to trace each of hundreds."""
        raw = torch.stack([_values(columns, feature) for feature in self._numeric], dim=1)
        is_gap = _is_gap(raw)
        for code in self._missing_codes:
            is_gap = is_gap | ((raw == raw.new_tensor(code)) & self.is_number)
        raw = raw + ((raw == -1) & self.is_flag)  # −1 means no
        values = ((raw - self.means) / self.deviations).float().clamp(-MOST_DEVIATIONS, MOST_DEVIATIONS)
        parts = [
            _date_part(columns[one["name"]], part) for one in self._numeric for part in one.get("parts", ())
        ]
        return torch.cat([values.where(~is_gap, 0.0), is_gap.float(), *parts], dim=1).index_select(
            1, self.order
        )

    def _order(self) -> list[int]:
        """Give the place of each of the model's inputs among the values, then the gaps, and then the dates' parts."""
        count = len(self._numeric)
        order = []
        start = 2 * count
        for place, feature in enumerate(self._numeric):
            width = sum(WIDTHS[part] for part in feature.get("parts", ()))
            order += [place, *[count + place] * feature["marks_gaps"], *range(start, start + width)]
            start += width
        return order


def _values(columns: dict[str, Tensor], feature: Feature) -> Tensor:
    values = columns[column_of(feature)]
    return values[:, feature["position"]] if "in" in feature else values


def _is_gap(values: Tensor) -> Tensor:
    return values != values


def _date_part(days: Tensor, part: str) -> Tensor:
    """Give what `encoded_part` does."""
    days = days[:, None]
    if part == "weekday":
        weekday = days.floor() - 7 * (days.floor() / 7).floor()
        return (weekday == torch.arange(7).double()).float()
    turns = days / days.new_tensor(PERIODS[part])
    angles = 2 * np.pi * torch.from_numpy(WAVES).float() * (turns - turns.floor()).float()
    return torch.cat([angles.sin(), angles.cos()], dim=1).where(~_is_gap(days), 0.0)
