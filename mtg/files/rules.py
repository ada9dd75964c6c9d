"""The rules for reading data that earlier releases lacked. A stored config or model keeps those it began with."""

from dataclasses import dataclass, field, fields
from functools import cache

# The lowest value of data.rules. data.legacy_reading turns off the rules of this version, and no others.
FIRST_VERSION = 2


def _since(version: int) -> bool:
    return field(default=True, metadata={"since": version})


@dataclass(frozen=True)
class ReadingRules:
    """Says for each rule whether it holds. By default, all do.

    To add a rule, add a field with the version of data.rules that brings it.

    >>> rules = ReadingRules.of(legacy=False, version=2)
    >>> rules.finds_dates, rules.encodes_date_parts
    (True, False)
    """

    # A first row that looks like the rows below it is data. Otherwise it is always the header.
    detects_missing_header: bool = _since(2)
    # In a column whose classes are declared, a word such as NA is a class and not a missing value.
    keeps_declared_classes: bool = _since(2)
    # A comment at the end of an ARFF line is not part of that line.
    strips_arff_comments: bool = _since(2)
    # A weight at the end of an ARFF row is not part of that row.
    strips_arff_weights: bool = _since(2)
    # An ARFF cell that is not among its attribute's declared classes is refused.
    checks_arff_classes: bool = _since(2)
    # A target that plainly lists tags gives a task for each tag, even if data.tags does not name it.
    finds_tags: bool = _since(2)
    # A feature of dates is read as time, and a target of dates is refused. Otherwise dates are classes.
    finds_dates: bool = _since(2)
    # A column of cells such as "<0.5" or "5 mg" is meant as numbers. Otherwise they are classes.
    finds_decorated_numbers: bool = _since(2)
    # Of two classes, one that is plainly the negative comes first. Otherwise they are in sorted order.
    puts_negative_class_first: bool = _since(2)
    # A label table may name images of any format that mtg decodes, and not only JPEG, PNG and WebP.
    reads_all_image_formats: bool = _since(2)
    # An image's path in a label table may start below the folders that hold all the images.
    matches_paths_below_top: bool = _since(2)

    # The copies of a table's row stay in one split.
    groups_copies: bool = _since(3)
    # A table's automatic batch size grows with the number of tasks that have their own rows.
    grows_batches: bool = _since(3)
    # A feature may spell its dates as one number, such as 20240131.
    finds_numeric_dates: bool = _since(3)
    # A date gives its weekday, season and time of day. Otherwise it gives only a trend.
    encodes_date_parts: bool = _since(3)
    # Where a column is declared to hold classes, 2.10 and 2.1 are two classes.
    keeps_class_spelling: bool = _since(3)
    # In a column of counts, a task whose own rows hold only 0 and 1 is a regression too. Otherwise it is binary.
    keeps_counts_numeric: bool = _since(3)
    # Folders such as train/ and test/ give the splits of files that have a label table or class folders.
    finds_split_folders: bool = _since(3)
    # Split folders may lie inside the folders of maps and of their images, and not only around them.
    finds_map_splits_inside: bool = _since(3)
    # The name of a folder of maps or of their images may hold the split, as train_masks does.
    finds_map_splits_in_names: bool = _since(3)
    # A split folder around those folders may have any case, and be called dev, crossval or testing.
    knows_all_map_split_names: bool = _since(3)
    # If no split folder is for training, images with maps that lie in none train. Otherwise they are left out.
    trains_on_unsplit_maps: bool = _since(3)
    # The usual size of the images sets the size of the maps. Otherwise the first image does.
    measures_usual_size: bool = _since(3)
    # Values of a segmentation that have one name are one class.
    merges_classes: bool = _since(3)
    # A flip swaps a segmentation's left and right classes.
    mirrors_classes: bool = _since(3)

    # In a table of tabs, a line that is a whole row is one, whatever quote marks it holds.
    reads_unquoted_tabs: bool = _since(4)
    # A row that repeats the header is left out.
    drops_repeated_headers: bool = _since(4)
    # A target's cells may be vectors of 0 and 1, JSON or tags between # marks, and a feature's vectors of numbers.
    reads_all_lists: bool = _since(4)
    # Quarters, weeks, seconds since 1970 and further dates of digits are dates, and durations are numbers.
    reads_all_times: bool = _since(4)
    # A date's features are of its local time. Otherwise they are of UTC.
    keeps_local_time: bool = _since(4)
    # Equal images stay in one split, and so do equal rows of different tasks.
    groups_all_copies: bool = _since(4)

    @staticmethod
    @cache
    def of(legacy: bool, version: int) -> "ReadingRules":
        """Return the rules that hold under the stored settings data.legacy_reading and data.rules."""
        holds = {}
        for rule in fields(ReadingRules):
            since = rule.metadata["since"]
            holds[rule.name] = not legacy if since == FIRST_VERSION else version >= since
        return ReadingRules(**holds)


LATEST_RULES = ReadingRules()
LATEST_VERSION: int = max(rule.metadata["since"] for rule in fields(ReadingRules))
