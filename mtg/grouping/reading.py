"""Grouping files, as mtg writes them and as people do."""

import json
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from mtg.errors import InputError, listed, unknown
from mtg.files import paths
from mtg.files.storage import FORMAT, check_format
from mtg.files.text import read_text

Lists = list[list[str]]

_SHAPE = 'Write a list of tasks for each model, as in {"groups": [["a", "b"], ["c"]]}.'
_KEYS = ("format", "groups", "also_trains", "score", "exact", "rule")  # `mtg select` prints the last three


def read_groups(path: Path) -> tuple[Lists, Lists]:
    """The tasks that each model serves, and those that it only trains on."""
    if path.is_dir():
        if not (path / paths.GROUPING).is_file():
            raise InputError(f"{path} holds no grouping.json. Give the folder of one finished run.")
        path = path / paths.GROUPING
    if path.suffix.lower() in (".json", ".yaml", ".yml"):
        # macOS may store an accent apart from its letter. Tables' columns are read in this same form.
        return parse_groups(_load_as_text(unicodedata.normalize("NFC", read_text(path)), path))
    from mtg.grouping.tables import read_grouping_table  # pandas is slow to import

    return read_grouping_table(path)


def parse_groups(content: Any) -> tuple[Lists, Lists]:
    """Take the stored form, or its groups alone: a list, or a mapping from the groups' names."""
    if not isinstance(content, Mapping) or not content.keys() & {"format", "groups", "also_trains"}:
        content = {"groups": content}
    if str(version := content.get("format", FORMAT)) != str(FORMAT):
        check_format(version, "The grouping")
    if "loss_matrix" in content:
        raise InputError("These are a run's results. Give the run's folder, or its grouping.json.")
    for key in content:
        if key not in _KEYS:
            raise unknown("key", key, _KEYS[:3])
    groups, also_trains = content.get("groups"), content.get("also_trains") or []
    if isinstance(also_trains, Mapping):
        names = list(groups) if isinstance(groups, Mapping) else []
        if strays := [name for name in also_trains if name not in names]:
            raise InputError(
                f"`also_trains` names {listed(strays)}, and `groups` does not. Use one set of names."
            )
        also_trains = [also_trains.get(name) for name in names]
    return _lists(groups), _lists(also_trains)


def _lists(groups: Any) -> Lists:
    if isinstance(groups, Mapping):
        groups = list(groups.values())
    if not isinstance(groups, list | tuple):
        raise InputError(f"Found {str(groups)[:60]!r} in place of the groups. {_SHAPE}")
    for group in groups:
        if group and not isinstance(group, list | tuple):
            raise InputError(f"Found {str(group)[:60]!r} in place of a group. {_SHAPE}")
    return [[_name(task) for task in group or ()] for group in groups]


def _name(task: Any) -> str:
    if not isinstance(task, str | int) or task == "":
        raise InputError(f"Found {str(task)[:60]!r} in place of a task. Put the task's name in quotes.")
    return str(task)


def _load_as_text(text: str, path: Path) -> Any:
    """Keep every scalar as it is spelt, so that tasks named 007 or `no` keep their names."""
    if not text.strip():
        raise InputError(f"{path} is empty. {_SHAPE}")
    try:
        return json.loads(text, parse_int=str, parse_float=str, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        json_fault = f"line {error.lineno}: {error.msg}"
    try:  # YAML also forgives hand-written JSON its single quotes, comments and trailing commas
        return yaml.load(text.expandtabs(4), _TextLoader)
    except yaml.YAMLError as error:
        fault = json_fault if path.suffix.lower() == ".json" else " ".join(str(error).split())
        raise InputError(f"{path} cannot be read ({fault}). {_SHAPE}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    keys = [key for key, _ in pairs]
    if repeated := {str(key) for key in keys if keys.count(key) > 1 or not isinstance(key, str)}:
        raise InputError(f"The key {listed(sorted(repeated))} is repeated, or is no name. Write each once.")
    return dict(pairs)


class _TextLoader(yaml.BaseLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        return _without_repeats(self.construct_pairs(node, deep))
