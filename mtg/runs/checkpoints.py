"""Checkpoint files: written whole, two at a time, and read without unpickling code."""

import logging
import shutil
import zipfile
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning.plugins.io import CheckpointIO

from mtg.files.storage import FORMAT, check_format, remove_leftovers, replacing

log = logging.getLogger(__name__)

LAST = "last.ckpt"
PREVIOUS = "previous.ckpt"


class CheckpointFiles(CheckpointIO):
    """Lets Lightning save and load through mtg's files. Saving the last checkpoint keeps the one before it."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        path = Path(path)
        with replacing(path) as scratch:
            try:
                with scratch.open("wb") as file:
                    torch.save({**checkpoint, "format": FORMAT}, file)
            except RuntimeError as error:  # torch hides a full disk behind an error of its own
                raise error.__context__ if isinstance(error.__context__, OSError) else error from None
            if path.name == LAST and path.exists():
                path.replace(path.with_name(PREVIOUS))

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: Any = None
    ) -> dict[str, Any]:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        check_format(checkpoint.get("format"), path)
        return checkpoint

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


def latest_valid_checkpoint(folder: Path) -> Path | None:
    """Find the checkpoint to resume from. A damaged one is set aside, so that it never displaces a good one."""
    remove_leftovers(folder / LAST)
    for path in (folder / LAST, folder / PREVIOUS):
        if path.exists():
            if is_valid(path):
                return path
            log.warning("%s is damaged, so the run resumes from before it.", path)
            path.replace(path.with_suffix(".damaged"))
    return None


def copy_last_checkpoint(source: Path, folder: Path) -> bool:
    """Copy the source's last checkpoint, unless the folder has one. Say whether the source has a valid one."""
    if not (source / LAST).exists() or not is_valid(source / LAST):
        return False
    if latest_valid_checkpoint(folder) is None:
        with replacing(folder / LAST) as scratch:
            shutil.copyfile(source / LAST, scratch)
    return True


def is_valid(path: Path) -> bool:
    """Say whether a checkpoint file is whole."""
    with path.open("rb") as file:
        try:
            return zipfile.ZipFile(file).testzip() is None  # torch.load does not verify the checksums
        except Exception:  # a broken archive can fail in nearly any way
            return False
