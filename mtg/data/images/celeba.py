"""CelebA: Liu, Luo, Wang and Tang, "Deep Learning Face Attributes in the Wild", ICCV 2015."""

import logging
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from mtg.data.columns.selection import select
from mtg.data.examples import SPLITS, Examples
from mtg.data.folders.store import Archive, Folder
from mtg.data.images.augmentation import Augmentation
from mtg.data.images.cache import cached_images
from mtg.data.images.decoding import IMAGES, check_size
from mtg.data.images.encoded import ImageSource
from mtg.data.images.preprocessor import PicturePreprocessor
from mtg.errors import InputError, import_extra, listed
from mtg.files.text import is_web_page, read_text
from mtg.tasks.task import Task

log = logging.getLogger(__name__)

NINE = "5_o_Clock_Shadow,Black_Hair,Blond_Hair,Brown_Hair,Goatee,Mustache,No_Beard,Rosy_Cheeks,Wearing_Hat"
# The official split cuts the images, in the order of their numbers, into runs of these lengths.
OFFICIAL_SPLIT = (162_770, 19_867, 19_962)

ATTRIBUTES, PARTITION, ALIGNED = "list_attr_celeba", "list_eval_partition", "img_align_celeba"

_FOLDERS = ("celeba", "anno", "eval", "img")
_SEPARATORS = str.maketrans(',;\t"', "    ")


class CelebA(ImageSource):
    """Aligned faces, with a binary task for each chosen attribute, in the split that the data lists.

    Example:
        mtg.fit("celeba9-small", data=CelebA("celeba", "*_Hair", size=40))
    """

    path_arguments: tuple[str, ...] = ("root",)

    def __init__(
        self,
        root: str | None = None,
        attributes: str | list[str] = NINE,
        size: int = 64,
        augmentation: Augmentation = Augmentation(),  # noqa: B008 (it is frozen)
        download: bool = False,
        **kwargs: Any,
    ) -> None:
        """
        Args:
            root: The folder with CelebA's two lists and its aligned images, zipped or not.
            attributes: The tasks, by name or glob. "*" gives all 40.
            size: Images are resized to a square of this many pixels a side.
            augmentation: How training images are varied.
            download: Fetch the data through torchvision if `root` lacks it.
        """
        super().__init__(**kwargs)
        check_size(size)
        augmentation.check_fits(size)
        self.root, self.attributes, self.size = root, attributes, size
        self.augmentation, self.download = augmentation, download

    def load(self) -> Examples:
        root = self._folder()
        labels = Listing.read(find_list(root, ATTRIBUTES))
        known = labels.attributes
        chosen = select(self.attributes, known, "CelebA attribute")
        partition = Listing.read(find_list(root, PARTITION))
        store, present = find_images(root, labels.lines.keys() | partition.lines.keys())
        names = sorted(present.keys() & labels.lines.keys())
        if len(names) < len(present):
            log.warning("Left out: %s images that %s does not list.", len(present) - len(names), labels.path)
        if len(names) < len(labels.lines):
            log.warning(
                "Using the %s images present, of %s listed.", f"{len(names):,}", f"{len(labels.lines):,}"
            )

        values = labels.values(names, len(known), allowed=(-1, 0, 1))
        if (values == -1).any() and (values == 0).any():
            raise InputError(
                f"{labels.path} holds both -1 and 0. Write the labels as -1 and 1, or as 0 and 1."
            )
        split = partition.values(names, 1, allowed=(0, 1, 2))[:, 0]
        is_nine = set(chosen) == set(NINE.split(","))
        return Examples(
            tasks=[Task(name) for name in chosen],
            inputs=cached_images(
                store, [present[name] for name in names], self.size, interpolation=self._interpolation
            ),
            targets=(values[:, [known.index(name) for name in chosen]] == 1).astype(np.float32),
            splits={name: np.flatnonzero(split == code) for code, name in enumerate(SPLITS)},
            preprocessor=PicturePreprocessor(self.size, interpolation=self._interpolation),
            benchmark="celeba9" if is_nine else None,
            comparable=is_nine and _is_official(names, split),
            source=root.absolute().name,
        )

    def _folder(self) -> Path:
        if not self.root:
            raise InputError("CelebA's folder is not set. Give it with --data.root DIR.")
        root = Path(self.root).expanduser()
        if self.download:
            _download(root)
        if not root.is_dir():
            raise InputError(
                f"{root} {'is not a folder' if root.exists() else 'does not exist'}. Set --data.root to "
                "CelebA's folder, or add --data.download true."
            )
        return root


def _is_official(names: Sequence[str], split: np.ndarray) -> bool:
    return np.array_equal(split, np.repeat(range(3), OFFICIAL_SPLIT)) and all(
        name.startswith(f"{number:06}.") for number, name in enumerate(names, 1)
    )


def _download(root: Path) -> None:
    def is_there() -> bool:
        parts = (ATTRIBUTES, PARTITION, ALIGNED)
        return all(find(root, part, f"{part}.txt", f"{part}.csv", f"{part}.zip") for part in parts)

    lock = root / ".download.lock"
    if root.is_dir() and not lock.exists() and is_there():
        return
    import_extra("gdown", "download")
    from torchvision import datasets  # slow to import, and needed only here

    try:
        root.mkdir(parents=True, exist_ok=True)
        with FileLock(lock):
            if not is_there():
                datasets.CelebA(str(root), download=True)
    except Exception as error:  # gdown, requests and torchvision each have their own
        raise InputError(
            f"CelebA could not be downloaded into {root}: {error}. Its Google Drive quota is often used up, "
            "so try later, or fetch the files by hand."
        ) from None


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
        f"lists and {ALIGNED}, or add --data.download true."
    )


def find_images(root: Path, wanted: Collection[str]) -> tuple[Folder | Archive, dict[str, str]]:
    """The folder or zip file with the most of the wanted images, and each one's name in it."""
    best: tuple[Folder | Archive, dict[str, str]] = Folder(root, IMAGES), {}
    for path in find(root, ALIGNED, f"{ALIGNED}.zip") or [root]:
        store = (Folder if path.is_dir() else Archive)(path, IMAGES)
        present = {base: name for name in store.names if (base := name.rpartition("/")[2]) in wanted}
        if len(present) > len(best[1]):
            best = store, present
        if len(present) == len(wanted):
            break
    if not best[1]:
        raise InputError(f"{root} holds none of the listed images. Put {ALIGNED} or {ALIGNED}.zip there.")
    return best
