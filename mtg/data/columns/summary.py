"""What is said about the tasks before training: what was guessed, what is left out, and what is too rare."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mtg.data.columns.column import stray_value
from mtg.data.columns.problems import all_or_some
from mtg.data.columns.targets import OwnTarget, Target
from mtg.data.columns.task_column import FEWEST_ROWS
from mtg.data.examples import TEST, TRAIN, VAL
from mtg.errors import InputError, listed
from mtg.tasks.task import MAX_TASKS

log = logging.getLogger(__name__)

_FEW_TO_VALIDATE = 5
_RARE_SHARE = 0.1
_ROWS_LOOKED_AT = 5000
_MOST_CODES = 30
_FEWEST_WITHHELD = 5


def learnable(targets: Sequence[Target], splits: Mapping[str, np.ndarray]) -> list[Target]:
    """The targets that can be trained and validated. The others are named, with the cause."""
    kept, by_fault = [], defaultdict(list)
    for target in targets:
        if fault := fault_of(target, splits):
            by_fault[fault].append(target)
        else:
            kept.append(target)
    if not by_fault:
        return kept
    lines = [
        f"{all_or_some([repr(one.task.name) for one in some])}: {fault}." for fault, some in by_fault.items()
    ]
    partly_blank = [one for some in by_fault.values() for one in some if _is_marked_or_blank(one)]
    if partly_blank:
        lines.append(f"If a blank means no, say so: {_label_map(partly_blank, 'blank: no')}")
    if not kept:
        raise InputError(" ".join(["No task can be learned. Add labels, or choose other targets.", *lines]))
    log.warning("Tasks left out (%d). %s", len(targets) - len(kept), " ".join(lines))
    return kept


def describe(targets: Sequence[Target]) -> None:
    by_kind = defaultdict(list)
    for target in targets:
        by_kind[target.task.kind].append(target)
    for kind, some in by_kind.items():
        counts = {int(np.count_nonzero(~np.isnan(one.labels))) for one in some}
        is_even = len(some) > 1 and len(counts) == 1
        log.info(
            "%s tasks (%d)%s: %s",
            kind.capitalize().replace("_", " "),
            len(some),
            f", with {counts.pop():,} labels each" if is_even else "",
            all_or_some([_details(one, with_count=not is_even) for one in some]),
        )
    missing = sum(int(np.isnan(target.labels).sum()) for target in targets)
    if missing and len(targets) > 12:
        log.info("Missing labels: %s of %s.", f"{missing:,}", f"{len(targets) * len(targets[0].labels):,}")
    if skewed := dict.fromkeys(one.column.header for one in by_kind["regression"] if _is_skewed(one.labels)):
        log.warning(
            "The labels of %s span orders of magnitude, so the largest few decide the loss. To learn their "
            "logarithm, name them in --data.log_targets.",
            all_or_some(list(map(repr, skewed))),
        )
    warn_of_strays([one for one in by_kind["regression"] if one.column.header not in skewed])
    # Among named classes, NA may well be one more.
    doubtful = [
        f"{one.task.name} ({np.isnan(one.labels).sum():,} missing, with {listed(map(repr, words))})"
        for one in targets
        if one.task.classes and (words := sorted(one.column.missing_words - {"?"}))
    ]
    if doubtful:
        log.warning(
            "Words are read as missing labels in %s. If they are classes, give the words for missing with "
            "--data.missing, or '' for none.",
            all_or_some(doubtful),
        )


def warn_of_strays(regressions: Sequence[Target]) -> None:
    """Warn of a label that lies far from all others of its task."""
    strays = {one.task.name: stray_value(one.labels) for one in regressions}
    if found := [f"{value:g} in {name!r}" for name, value in strays.items() if value is not None]:
        log.warning(
            "Some labels lie far from all others of their task, and would decide its loss: %s. If such a value "
            "means missing, name it in --data.missing. If it is a mistake, correct it.",
            all_or_some(found),
        )


def warn_of_minus_one(targets: Sequence[Target], inferred: Sequence[Target]) -> None:
    """-1 means "unsure" in some label files, and "no" in others."""
    graded = [one for one in inferred if not _has_classes(one) and _holds(one.labels, {-1, 0, 1})]
    signed = [
        one
        for one in targets
        if one.task.handler.label_type == "flag"
        and not one.task.classes
        and one.column.holds_minus_one
        and (graded or np.isnan(one.labels).any() or len(one.column.counts) > 2)
    ]
    coded = [one for one in targets if _has_minus_one_beside_codes(one)]
    facts = [
        sentence.format(all_or_some([repr(one.task.name) for one in some]))
        for sentence, some in {
            "The labels -1, 0 and 1 are read as numbers for regression in {}.": graded,
            "-1 is read as no in {}.": signed,
            "-1 is learned like any other label in {}.": coded,
        }.items()
        if some
    ]
    if facts:
        option = _label_map(graded + signed + coded, "-1: missing")
        log.warning(
            "%s If -1 means unsure or unlabelled, map it to missing, no or yes: %s", " ".join(facts), option
        )


def _has_minus_one_beside_codes(target: Target) -> bool:
    """Say whether -1 stands beside classes that are counted from 0, or named in words."""
    if target.task.classes:
        others = set(target.task.classes) - {"-1"}
        are_words = not any(name.lstrip("-").isdecimal() for name in others)
        return "-1" in target.task.classes and (are_words or others >= {"0", "1", "2"}) and "-2" not in others
    values = pd.unique(target.labels[:_ROWS_LOOKED_AT])
    values = np.sort(values[~np.isnan(values)])
    return 3 < len(values) <= _MOST_CODES and np.array_equal(values, np.arange(len(values)) - 1)


def warn_of_new_labels(targets: Sequence[Target]) -> None:
    """Give training's warnings for the labels that test a run, or that add a task to it."""
    warn_of_strays(
        [
            one
            for one in targets
            if one.task.kind == "regression" and len(one.labels) and not _is_skewed(one.labels)
        ]
    )
    withheld = [
        repr(one.task.name)
        for one in targets
        if one.column.holds_minus_one
        and len(one.column.counts) == 1
        and one.column.filled.sum() >= _FEWEST_WITHHELD
    ]
    if withheld:
        log.warning(
            "Every label of %s is -1. If that means withheld, as in many test files, the scores mean nothing: use "
            "`mtg predict`.",
            all_or_some(withheld),
        )


def warn_of_rare(targets: Sequence[Target], vals: Sequence[np.ndarray]) -> None:
    """`vals` picks each target's validation labels."""
    rare = []
    for target, val in zip(targets, vals, strict=True):
        if not _has_classes(target):
            continue
        overall, validated = _minority(target.labels), _minority(target.labels[val])
        is_rare = overall < _RARE_SHARE * np.count_nonzero(~np.isnan(target.labels))
        if validated == 0 or (is_rare and validated < _FEW_TO_VALIDATE):
            rare.append(f"{target.task.name} ({validated})")
    if rare:
        log.warning(
            "Tasks that train but cannot be judged (%d), with so few validation examples outside their "
            "commonest class: %s. Their metrics and groups say little. Add examples, or leave them out.",
            len(rare),
            all_or_some(rare),
        )


def fault_of(target: Target, splits: Mapping[str, np.ndarray]) -> str | None:
    train = target.labels[splits["train"]]
    known = train[~np.isnan(train)]
    if len(known) == 0:
        return "no training label"
    if known.min() == known.max():
        return f"only one {'class' if _has_classes(target) else 'value'} in the training split"
    return "no validation label" if np.isnan(target.labels[splits["val"]]).all() else None


def _details(target: Target, with_count: bool) -> str:
    task, labels = target.task, target.labels
    missing = int(np.isnan(labels).sum())
    facts = [f"{len(labels) - missing:,} labels"] * with_count
    if task.handler.label_type == "flag":
        facts.append(
            f"{np.count_nonzero(labels == 1):,} positive" + (f": {task.classes[-1]}" if task.classes else "")
        )
    elif task.classes:
        facts.append(
            f"{len(task.classes):,} classes"
            + (f": {'/'.join(task.classes)}" if len(task.classes) <= 6 else "")
        )
    if missing:
        words = listed(map(repr, sorted(target.column.missing_words)))
        facts.append(f"{missing:,} missing" + (f", with {words}" if words else ""))
    return f"{task.name} ({'; '.join(facts)})" if facts else task.name


def _label_map(targets: Sequence[Target], entry: str) -> str:
    names = list(dict.fromkeys(target.column.name for target in targets))
    entries = ", ".join(f'"{name}": {{{entry}}}' for name in (names if len(names) <= 4 else ["*"]))
    return f"--data.label_map '{{{entries}}}'"


def _has_classes(target: Target) -> bool:
    return target.task.handler.label_type != "number"


def _is_marked_or_blank(target: Target) -> bool:
    known = target.labels[~np.isnan(target.labels)]
    return _has_classes(target) and 0 < len(known) < len(target.labels) and known.min() == known.max()


def _is_skewed(labels: np.ndarray) -> bool:
    known = labels[~np.isnan(labels)]
    if len(known) < 20 or known.min() <= 0 or known.max() < 100 * known.min():
        return False
    low, median, high = np.quantile(known, [0.05, 0.5, 0.95])
    return bool(high >= 100 * low and known.mean() > 3 * median)


def _holds(labels: np.ndarray, values: set[int]) -> bool:
    return not (np.abs(labels) > 1).any() and set(np.unique(labels[~np.isnan(labels)]).tolist()) == values


def _minority(labels: np.ndarray) -> int:
    counts = np.bincount(labels[~np.isnan(labels)].astype(np.int64), minlength=1)
    return int(counts.sum() - counts.max())


def learnable_own(targets: Sequence[OwnTarget], splits: np.ndarray) -> list[OwnTarget]:
    """The targets that can be trained and validated. The others are named, with the cause."""
    kept, by_fault = [], defaultdict(list)
    for one in targets:
        task_splits = {"train": splits[one.rows] == TRAIN, "val": splits[one.rows] == VAL}
        if len(one.rows) < FEWEST_ROWS:
            by_fault[f"fewer than {FEWEST_ROWS} labelled rows, too few to split"].append(repr(one.task.name))
        elif fault := fault_of(one, task_splits):
            by_fault[fault].append(repr(one.task.name))
        else:
            kept.append(one)
    faults = " ".join(f"{all_or_some(names)}: {fault}." for fault, names in by_fault.items())
    if targets and not kept:
        raise InputError(f"No task can be learned. Add rows, or check --data.task_column. {faults}")
    if faults:
        log.warning("Tasks left out (%d). %s", len(targets) - len(kept), faults)
    if len(kept) > MAX_TASKS:
        raise InputError(f"mtg takes 1 to {MAX_TASKS:,} tasks, found {len(kept):,}. Choose fewer targets.")
    return kept


def describe_own(targets: Sequence[OwnTarget], splits: np.ndarray) -> None:
    sizes = [len(one.rows) for one in targets]
    span = " to ".join(f"{size:,}" for size in sorted({min(sizes), max(sizes)}))
    log.info("Each task has its own rows: %s of them.", span)
    describe(targets)
    warn_of_rare(targets, [splits[one.rows] == VAL for one in targets])
    if untested := [repr(one.task.name) for one in targets if not (splits[one.rows] == TEST).any()]:
        log.warning("No test row, so not in the test totals: %s", listed(untested))
