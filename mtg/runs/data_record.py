"""Keeps a run or a study to the data that it started with."""

import logging
from collections.abc import Callable
from pathlib import Path

from mtg.data import TaskDataModule
from mtg.errors import InputError, listed
from mtg.files import layout
from mtg.files.storage import read_json, write_json
from mtg.runs.checkpoints import LAST, CheckpointFiles, is_valid

log = logging.getLogger(__name__)


def record_data(folder: Path, data: TaskDataModule) -> None:
    """Store the data's fingerprint, or refuse data that differs from the stored one."""
    check_same_data(folder, data)
    if not (folder / layout.DATA).exists():
        write_json(folder / layout.DATA, {"fingerprint": data.fingerprint})


def check_same_data(folder: Path, data: TaskDataModule) -> None:
    if changed := _changed(folder, data):
        raise InputError(
            f"The data has changed since the checkpoint, in its {listed(changed)}. {folder} was trained on "
            "the data as it was: restore that, or choose another --out."
        )


def check_finished_run(folder: Path, load: Callable[[], TaskDataModule]) -> None:
    """A finished run is returned as it is, but not as the answer for other data. Its own data may be gone."""
    try:
        data = load()
        data.fingerprint  # noqa: B018 (it reads the data)
    except InputError as error:
        log.warning("%s is finished. Its data cannot be read now, so it was not compared: %s", folder, error)
    else:
        check_same_data(folder, data)


def _changed(folder: Path, data: TaskDataModule) -> list[str]:
    if (folder / layout.DATA).exists():
        return _differing(read_json(folder / layout.DATA)["fingerprint"], data.fingerprint)
    # A run without the file has checksums of its labels and splits in its checkpoint.
    checkpoint = folder / layout.CHECKPOINTS / LAST
    if not (checkpoint.exists() and is_valid(checkpoint)):
        return []
    return _differing(
        CheckpointFiles().load_checkpoint(checkpoint).get(type(data).__qualname__, {}), data.state_dict()
    )


def _differing(stored: dict[str, object], now: dict[str, str]) -> list[str]:
    return [part for part, value in now.items() if stored.get(part, value) != value]
