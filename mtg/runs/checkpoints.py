"""Checkpoint files: written whole, two at a time, and read without unpickling code."""

import logging
import zipfile
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning.plugins.io import CheckpointIO

from mtg.files.storage import FORMAT, check_format, remove_leftovers, replacing
from mtg.training.restoring import DESCRIPTION

log = logging.getLogger(__name__)
LAST, PREVIOUS = "last.ckpt", "previous.ckpt"


class CheckpointFiles(CheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with replacing(path := Path(path)) as scratch:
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
    """The checkpoint to resume from. A damaged one is set aside, so that it never displaces a good one."""
    remove_leftovers(folder / LAST)
    for path in (folder / LAST, folder / PREVIOUS):
        if path.exists():
            if is_valid(path):
                return path
            log.warning("%s is damaged, so the run resumes from before it.", path)
            path.replace(path.with_suffix(".damaged"))
    return None


def take_over(source: Path, folder: Path, description: dict[str, Any] | None) -> None:
    """Start from the end of the same training in `source`, whose time has been counted already."""
    if latest_valid_checkpoint(folder) is None and (source / LAST).exists() and is_valid(source / LAST):
        checkpoint = CheckpointFiles().load_checkpoint(source / LAST)
        checkpoint["callbacks"]["History"]["seconds"], checkpoint[DESCRIPTION] = 0.0, description
        CheckpointFiles().save_checkpoint(checkpoint, folder / LAST)


def is_valid(path: Path) -> bool:
    with path.open("rb") as file:
        try:
            return zipfile.ZipFile(file).testzip() is None  # torch.load does not verify the checksums
        except Exception:  # a broken archive can fail in nearly any way
            return False
