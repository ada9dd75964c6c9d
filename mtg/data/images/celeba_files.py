"""CelebA's files, in the layouts and formats in which people have them."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mtg.data.images.store import Archive, Folder
from mtg.errors import InputError, listed
from mtg.files.text import is_web_page, read_text

ATTRIBUTES, PARTITION, IMAGES = "list_attr_celeba", "list_eval_partition", "img_align_celeba"

_FOLDERS = ("celeba", "anno", "eval", "img")
_SEPARATORS = str.maketrans(',;\t"', "    ")


@dataclass(frozen=True)
class Listing:
    """One of the two lists: for each image, its line number and the unparsed rest of its line."""

    path: Path
    columns: list[str]
    lines: dict[str, tuple[int, str]]

    @classmethod
    def read(cls, path: Path) -> "Listing":
        text = read_text(path)
        if is_web_page(text):
            raise InputError(
                f"{path} is a web page, such as a download-quota notice. Download the list again."
            )
        count, columns = None, []
        lines: dict[str, tuple[int, str]] = {}
        for number, line in enumerate(text.translate(_SEPARATORS).split("\n"), 1):
            name, _, rest = line.strip().partition(" ")
            if name in lines:
                raise InputError(f"In {path}, line {number} lists {name} again. Remove one of the two.")
            if name and (lines or re.search(r"\.(jpe?g|png|webp)$", name, re.IGNORECASE)):
                lines[name] = number, rest
            elif name.isdecimal() and not rest:
                count = int(name)
            elif name:
                columns = line.split()
        if not lines:
            raise InputError(f"{path} lists no image. Download the list again.")
        if count is not None and len(lines) < count:
            raise InputError(
                f"{path} lists {len(lines):,} images, and its count line says {count:,}. It is cut short: "
                "download it again, or correct the count."
            )
        return cls(path, columns, lines)

    @property
    def attributes(self) -> list[str]:
        """The header, without the name that Kaggle's file gives to the images' column."""
        if not self.columns:
            raise InputError(f"{self.path} has no line of attribute names. Download the list again.")
        names = self.columns[1:] if re.match("image|file", self.columns[0], re.IGNORECASE) else self.columns
        if len(set(names)) < len(names):
            raise InputError(f"{self.path} names an attribute twice. Give each column its own name.")
        return names

    def values(self, names: Sequence[str], width: int, allowed: Collection[int]) -> np.ndarray:
        """The lines of these images, as int8 of shape (n, width)."""
        meaning = {form.format(value): value for value in allowed for form in ("{}", "{:+}", "{}.0")}
        values = np.empty((len(names), width), np.int8)
        for row, name in enumerate(names):
            if name not in self.lines:
                raise InputError(f"{self.path} does not list {name}. It may be cut short: download it again.")
            number, rest = self.lines[name]
            cells = rest.split()
            parsed: list[Any] = list(map(meaning.get, cells))
            if len(cells) != width or None in parsed:
                found = repr(cells[parsed.index(None)]) if None in parsed else f"{len(cells)} values"
                raise InputError(
                    f"In {self.path}, line {number} has {found}, and needs {width} of the values "
                    f"{listed(allowed)}. Correct the line, or download the list again."
                )
            values[row] = parsed
        return values


def find(root: Path, *names: str) -> list[Path]:
    """Whatever has one of these names, in any case, in `root` or in CelebA's usual subfolders."""
    try:
        entries = sorted(root.iterdir())
    except OSError as error:
        raise InputError(f"{root} cannot be listed: {error.strerror}. Check --data.root.") from None
    found = [entry for name in names for entry in entries if entry.name.lower() == name]
    below = [entry for entry in entries if entry.name.lower() in _FOLDERS and entry.is_dir()]
    return found + [path for folder in below for path in find(folder, *names)]


def find_list(root: Path, stem: str) -> Path:
    for path in find(root, f"{stem}.txt", f"{stem}.csv"):
        return path
    raise InputError(
        f"{root} holds no {stem}.txt or {stem}.csv. Set --data.root to the folder that holds CelebA's two "
        f"lists and {IMAGES}, or add --data.download true."
    )


def find_images(root: Path, wanted: Collection[str]) -> tuple[Folder | Archive, dict[str, str]]:
    """The folder or zip file with the most of the wanted images, and each one's name in it."""
    best: tuple[Folder | Archive, dict[str, str]] = Folder(root), {}
    for path in find(root, IMAGES, f"{IMAGES}.zip") or [root]:
        store = Folder(path) if path.is_dir() else Archive(path)
        present = {base: name for name in store.names if (base := name.rpartition("/")[2]) in wanted}
        if len(present) > len(best[1]):
            best = store, present
        if len(present) == len(wanted):
            break
    if not best[1]:
        raise InputError(f"{root} holds none of the listed images. Put {IMAGES} or {IMAGES}.zip there.")
    return best
