"""Guards a run's folder, so that a run is never overwritten and keeps to the data that it began with."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from mtg.classes import path_of
from mtg.config import Config
from mtg.data import TaskDataModule
from mtg.errors import InputError, listed
from mtg.files import paths
from mtg.files.paths import CHECKPOINTS, CONFIG, GROUPING, MODEL, PAGE, RESULTS, STUDY
from mtg.files.storage import read_json, write_json, write_text
from mtg.runs.checkpoints import LAST, CheckpointFiles, is_valid

log = logging.getLogger(__name__)

_CONTENTS = (CONFIG, RESULTS, GROUPING, MODEL, CHECKPOINTS, PAGE, STUDY)


def check_usable(folder: Path, config: Config, resume: bool) -> None:
    """Refuse a folder that already holds a run, unless that run is being resumed with its own settings."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder as --out.")
    if resume and (folder / CONFIG).exists():
        differences = config.differences(folder / CONFIG)
        if differences:
            raise InputError(
                f"The run in {folder} has other settings: {'; '.join(differences)}. "
                "Resume it with its own settings, or choose another --out."
            )
        return
    found = [name for name in _CONTENTS if (folder / name).exists()]
    if found:
        fix = "Add --resume to go on with it, or choose" if CONFIG in found else "Choose"
        raise InputError(f"{folder} already holds a run ({found[0]}). {fix} another --out.")


def claim(folder: Path | None, config: Config, resume: bool, held: ExitStack) -> Path:
    """Lock the folder until `held` closes, and store the config. Without a folder, make a new one in runs/."""
    folder = folder or new_folder(config["method"].rpartition(".")[2])
    folder.mkdir(parents=True, exist_ok=True)
    try:
        held.enter_context(FileLock(folder / ".lock", timeout=0))
    except Timeout:
        raise InputError(
            f"Another run is writing to {folder}. Let it end, or choose another --out. If none is, a killed job has "
            f"left the lock file {folder / '.lock'}: remove that."
        ) from None
    check_usable(folder, config, resume)
    if not (folder / CONFIG).exists():
        write_text(folder / CONFIG, config.to_yaml())
    return folder


def new_folder(name: str) -> Path:
    """Create the folder runs/NAME-N, with the lowest number N that is free."""
    for number in count(1):
        folder = Path("runs") / f"{name}-{number}"
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            continue
        break
    return folder


def record_data(folder: Path, data: TaskDataModule) -> None:
    """Store the data's fingerprint, or refuse data that differs from the stored one."""
    check_same_data(folder, data)
    if not (folder / paths.DATA).exists():
        arguments = data._arguments()  # config.yaml lacks those of a source that was given as an object
        source = arguments and {"class_path": path_of(type(data)), "init_args": arguments}
        write_json(
            folder / paths.DATA,
            {"fingerprint": data.fingerprint, "encoder": data._encoder_checksum, "source": source},
        )


def check_same_data(folder: Path, data: TaskDataModule) -> None:
    """Refuse data that differs from what the run in this folder was trained on."""
    encoder = read_json(folder / paths.DATA).get("encoder") if (folder / paths.DATA).exists() else None
    if encoder and encoder != data._encoder_checksum:
        raise InputError(
            f"The encoder {data._encoder_name} has other weights than when {folder} began. Restore it, or choose "
            "another --out."
        )
    changed = _changed_parts(folder, data)
    if changed == ["model"]:
        raise InputError(
            f"{folder} was trained with another `model`. Pass that again, or choose another --out."
        )
    if changed:
        raise InputError(
            f"The data has changed since the checkpoint, in its {listed(changed)}. {folder} was trained on "
            "the data as it was: restore that, or choose another --out."
        )


def check_finished_run(folder: Path, load: Callable[[], TaskDataModule]) -> None:
    """Refuse to return a finished run as the result for other data than it was trained on.

    Its own data may be gone by now, so data that `load` cannot read gives only a warning.
    """
    try:
        data = load()
        data.fingerprint  # noqa: B018 (it reads the data)
        data._encoder_checksum  # noqa: B018
    except InputError as error:
        log.warning("%s is finished. Its data cannot be read now, so it was not compared: %s", folder, error)
    else:
        check_same_data(folder, data)


def _changed_parts(folder: Path, data: TaskDataModule) -> list[str]:
    """Name the parts of the data whose checksums differ from those that the run stored."""
    if (folder / paths.DATA).exists():
        return _differing(read_json(folder / paths.DATA)["fingerprint"], data.fingerprint)
    # A run without the file has checksums of its labels and splits in its checkpoint.
    checkpoint = folder / paths.CHECKPOINTS / LAST
    if not (checkpoint.exists() and is_valid(checkpoint)):
        return []
    stored = CheckpointFiles().load_checkpoint(checkpoint).get(type(data).__qualname__, {})
    return _differing(stored, data.state_dict())


def _differing(stored: dict[str, object], now: dict[str, str]) -> list[str]:
    return [part for part, value in now.items() if stored.get(part, value) != value]
