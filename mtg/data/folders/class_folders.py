"""Files whose folders are their labels: root/<task>/<class>/."""

import logging
from collections import defaultdict
from pathlib import Path

import pandas as pd

from mtg.data.columns.splits import is_split_name, split_named
from mtg.data.columns.task_column import TaskColumn
from mtg.data.columns.unknowns import Unknowns
from mtg.data.folders.split_folders import by_folder, place_files
from mtg.data.folders.store import Store
from mtg.errors import InputError, listed
from mtg.files.cells import tidy

log = logging.getLogger(__name__)

FILE, SPLIT = "file", "(split)"
_LAYOUT = "Give a label table with --data.labels FILE, or lay the files out as root/<task>/<class>/."


def label_table(store: Store, column: TaskColumn, finds_splits: bool) -> pd.DataFrame:
    """The label table that the folders stand for. `column` has any tasks that are known already.

    A folder that holds all the files, or all of a task's as Office-31's images/ does, is passed over. With
    `finds_splits`, folders of several splits give the column SPLIT.
    """
    known = {*column.values, *column.left_out}
    above = [store.path.resolve().name] if known else []  # one task's folder may be given alone
    paths = {name: [tidy(part) for part in (*above, *name.split("/")[:-1])] for name in store.names}
    splits: dict[str, int] = {}
    if finds_splits:
        placed = dict(zip(paths, place_files(list(paths.values())), strict=True))
        if strays := [name for name, place in placed.items() if place.is_stray]:
            log.warning(
                "Folders that lie beside split folders, and name no split, are left out: %s",
                by_folder(strays),
            )
        paths = {name: place.folders for name, place in placed.items() if not place.is_stray}
        splits = {name: split_named(placed[name].split or "train") for name in paths}
    by_task: dict[str, dict[str, list[str]]] = defaultdict(dict)
    for name, folders in _below_common(paths, spare=2, unless=known).items():
        if len(folders) < 2:
            besides = ", besides those that name splits" if any(splits.values()) else ""
            raise InputError(
                f"The label table is not set, and {name} lies in no such folders{besides}. {_LAYOUT}"
            )
        by_task[folders[0]][name] = folders[1:]
    rows = [
        (name, task, folders[0])
        for task, task_paths in by_task.items()
        for name, folders in _below_common(task_paths, spare=1).items()
    ]
    for names in (set(by_task), {label for _, _, label in rows}):
        if all(map(is_split_name, names)) and "crossval" not in names:  # stored runs have it as a class
            raise InputError(
                f"The folders {listed(sorted(names))} name splits, not tasks or classes. {_LAYOUT}"
            )
    table = pd.DataFrame(rows, columns=[FILE, column.name, column.targets[0]])
    if len(set(splits.values())) > 1:
        table[SPLIT] = table[FILE].map(splits)
    return table.astype({column.targets[0]: "category"})  # declared, so that a class may be called NA


def task_in_path(path: str, column: TaskColumn, unknowns: Unknowns) -> str:
    """The folder above a file that is named after a task."""
    folders = [tidy(part) for part in Path(path).absolute().parts[:-1]]
    known = {*column.values, *column.left_out}
    # The file's own folder comes last, since a class may have a task's name.
    for folder in (*reversed(folders[:-1]), folders[-1]):
        if folder in known:
            return folder
    if unknowns.are_skipped:
        return str(Path(path).parent)
    raise InputError(
        f"{path} lies in no folder that is named after a task: {listed(column.values)}. Give its task with "
        "--task, or a table of files and their tasks with --labels, or go on with --unknown skip."
    )


def _below_common(
    paths: dict[str, list[str]], spare: int, unless: set[str] | frozenset[str] = frozenset()
) -> dict[str, list[str]]:
    """Without the first folders that all have in common, as long as `spare` levels remain."""
    depth = 0
    while all(len(folders) > depth + spare for folders in paths.values()):
        level = {folders[depth] for folders in paths.values()}
        if len(level) > 1 or level <= unless:
            break
        depth += 1
    return {name: folders[depth:] for name, folders in paths.items()}
