"""CelebA: Liu, Luo, Wang and Tang, "Deep Learning Face Attributes in the Wild", ICCV 2015."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock
from torch import Tensor

from mtg.data.examples import SPLITS, Examples
from mtg.data.images import celeba_files as files
from mtg.data.images.augmentation import Augmentation
from mtg.data.images.cache import cached_images
from mtg.data.images.decoding import check_size
from mtg.data.images.preprocessor import PicturePreprocessor
from mtg.data.module import TaskDataModule
from mtg.data.tabular.names import select
from mtg.errors import InputError, import_extra
from mtg.tasks.task import Task

log = logging.getLogger(__name__)

NINE = "5_o_Clock_Shadow,Black_Hair,Blond_Hair,Brown_Hair,Goatee,Mustache,No_Beard,Rosy_Cheeks,Wearing_Hat"
# The official split cuts the images, in the order of their numbers, into runs of these lengths.
OFFICIAL_SPLIT = (162_770, 19_867, 19_962)


class CelebA(TaskDataModule):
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
        labels = files.Listing.read(files.find_list(root, files.ATTRIBUTES))
        known = labels.attributes
        chosen = select(self.attributes, known, "CelebA attribute")
        partition = files.Listing.read(files.find_list(root, files.PARTITION))
        store, present = files.find_images(root, labels.lines.keys() | partition.lines.keys())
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
            inputs=cached_images(store, [present[name] for name in names], self.size),
            targets=(values[:, [known.index(name) for name in chosen]] == 1).astype(np.float32),
            splits={name: np.flatnonzero(split == code) for code, name in enumerate(SPLITS)},
            preprocessor=PicturePreprocessor(self.size),
            benchmark="celeba9" if is_nine else None,
            comparable=is_nine and _is_official(names, split),
            source=root.absolute().name,
        )

    def augment(self, inputs: Tensor) -> Tensor:
        return self.augmentation.apply(inputs)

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
        parts = (files.ATTRIBUTES, files.PARTITION, files.IMAGES)
        return all(files.find(root, part, f"{part}.txt", f"{part}.csv", f"{part}.zip") for part in parts)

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
