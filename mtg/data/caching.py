"""What the caches of decoded images and of a frozen stem's outputs share."""

import os
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from filelock import FileLock

from mtg.files.storage import remove_leftovers, replacing


def cache_folder() -> Path:
    if chosen := os.environ.get("MTG_CACHE"):
        return Path(chosen).expanduser().absolute()
    if sys.platform == "darwin":
        return Path.home() / "Library" / "Caches" / "mtg"
    usual = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return Path(usual or Path.home() / ".cache") / "mtg"


def build_once(path: Path, shape: tuple[int, ...], lock: Path, build: Callable[[Path], object]) -> None:
    """Unless `path` holds an array of this shape, let `build` write one to a scratch file. Other processes wait."""
    if is_whole(path, shape):
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(lock):
        if not is_whole(path, shape):
            remove_leftovers(path)
            with replacing(path) as scratch:
                build(scratch)


def is_whole(path: Path, shape: tuple[int, ...]) -> bool:
    """Say whether the file holds an array of this shape."""
    try:
        return np.load(path, mmap_mode="r").shape == shape
    except (EOFError, OSError, ValueError):
        return False
