"""Who may write to a run folder. A run is never overwritten."""

from contextlib import ExitStack
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from mtg.config import Config
from mtg.errors import InputError
from mtg.files.layout import CHECKPOINTS, CONFIG, GROUPING, MODEL, PAGE, RESULTS, STUDY
from mtg.files.storage import write_text

_CONTENTS = (CONFIG, RESULTS, GROUPING, MODEL, CHECKPOINTS, PAGE, STUDY)


def check_usable(folder: Path, config: Config, resume: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder as --out.")
    if resume and (folder / CONFIG).exists():
        if differences := config.differences(folder / CONFIG):
            raise InputError(
                f"The run in {folder} has other settings: {'; '.join(differences)}. "
                "Resume it with its own settings, or choose another --out."
            )
    elif found := [name for name in _CONTENTS if (folder / name).exists()]:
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
            f"Another run is writing to {folder}. Let it end, or choose another --out."
        ) from None
    check_usable(folder, config, resume)
    if not (folder / CONFIG).exists():
        write_text(folder / CONFIG, config.to_yaml())
    return folder


def new_folder(name: str) -> Path:
    for number in count(1):
        folder = Path("runs") / f"{name}-{number}"
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            continue
        break
    return folder
