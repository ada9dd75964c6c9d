"""A folder of images and a table of their labels."""

import logging
from pathlib import Path
from typing import Any

import pandas as pd
from torch import Tensor

from mtg.data.examples import Examples
from mtg.data.images.augmentation import Augmentation
from mtg.data.images.cache import cached_images
from mtg.data.images.decoding import PicturePreprocessor, check_size
from mtg.data.images.names import ImageNames
from mtg.data.images.store import Archive, Folder
from mtg.data.tabular.labelled import LabelledDataModule
from mtg.data.tabular.splits import TRAIN
from mtg.errors import InputError, unknown
from mtg.files.cells import place, texts, tidy

log = logging.getLogger(__name__)

_ROWS_SAMPLED = 2000


class Images(LabelledDataModule):
    """JPEG, PNG or WebP images of any size, and a table with a row an image and a column a task."""

    path_arguments: tuple[str, ...] = ("root", "labels", "val_labels", "test_labels")

    def __init__(
        self,
        root: str | None = None,
        labels: str | None = None,
        targets: str | list[str] | None = None,
        file_column: str | None = None,
        val_labels: str | None = None,
        test_labels: str | None = None,
        size: int = 64,
        augmentation: Augmentation = Augmentation(),  # noqa: B008 (it is frozen)
        **kwargs: Any,
    ) -> None:
        """
        Args:
            root: The folder or zip file with the images, which may lie in subfolders.
            labels: The label table.
            targets: The columns to predict, by name or glob. By default, all that have no other use.
            file_column: The column that names the images. By default, the one that names the most.
            val_labels: A label table of validation images, with the same columns.
            test_labels: A label table of test images, with the same columns.
            size: Images are resized to a square of this many pixels a side.
            augmentation: How training images are varied.
        """
        super().__init__(**kwargs)
        check_size(size)
        augmentation.check_fits(size)
        self.root, self.labels, self.val_labels, self.test_labels = root, labels, val_labels, test_labels
        self.targets, self.file_column, self.size, self.augmentation = (
            targets,
            file_column,
            size,
            augmentation,
        )

    def load(self) -> Examples:
        store = self._store()
        if not self.labels:
            raise InputError("The label table is not set. Give it with --data.labels FILE.")
        tables = self._read_tables((self.labels, self.val_labels, self.test_labels), self.targets)
        index = ImageNames(store.path, store.names)
        file_column = tidy(self.file_column or "") or self._guess_file_column(tables[TRAIN], index)
        images: dict[str, None] = {}
        tables = {
            split: self._rows_present(table, file_column, index, images) for split, table in tables.items()
        }
        tasks, labels = self._read_targets(
            tables, self._target_names(tables[TRAIN], self.targets, [file_column])
        )
        splits = self._split(tables)
        Examples(
            tasks, labels, labels, splits
        ).fitted_tasks()  # faulty labels should not wait for the decoding
        inputs = cached_images(store, list(images), self.size)
        return Examples(tasks, inputs, labels, splits, PicturePreprocessor(self.size))

    def augment(self, inputs: Tensor) -> Tensor:
        return self.augmentation.apply(inputs)

    def _store(self) -> Folder | Archive:
        if not self.root:
            raise InputError("The image folder is not set. Give it with --data.root DIR.")
        root = Path(self.root).expanduser()
        if not (root.is_dir() or (root.is_file() and root.suffix.lower() == ".zip")):
            fault = "is not a folder" if root.exists() else "does not exist"
            raise InputError(f"{root} {fault}. Set --data.root to the images' folder.")
        store = Folder(root) if root.is_dir() else Archive(root)
        if not store.names:
            raise InputError(f"{root} holds no JPEG, PNG or WebP file. Check --data.root.")
        return store

    def _guess_file_column(self, table: pd.DataFrame, index: ImageNames) -> str:
        sample = table.iloc[:: len(table) // _ROWS_SAMPLED + 1]

        def evidence(name: str) -> tuple[int, int]:
            # Row numbers would match 1.jpg and 2.jpg too, so names with a suffix go first.
            cells = texts(sample[name]).dropna().unique()
            if 2 * len(cells) <= sample[name].count():  # labels repeat, and names do not
                return 0, 0
            found = [cell for cell in cells if index.matches(cell)]
            return sum("." in cell for cell in found), len(found)

        scores = {name: evidence(name) for name in table.columns}
        best, *others = sorted(scores, key=scores.__getitem__, reverse=True)
        # A few numbers may match by chance.
        if scores[best][0] == 0 and 2 * scores[best][1] <= len(sample):
            raise InputError(
                f"No column of {self.labels} names images in {self.root}. Check --data.root, or name the "
                "column with --data.file_column."
            )
        if others and scores[others[0]] == scores[best]:
            raise InputError(f"Both {best!r} and {others[0]!r} name images. Choose with --data.file_column.")
        return best

    def _rows_present(
        self, table: pd.DataFrame, file_column: str, index: ImageNames, images: dict[str, None]
    ) -> pd.DataFrame:
        """The rows whose image exists. Their images are added to `images`, in order."""
        if file_column not in table.columns:
            raise unknown("column", file_column, table.columns)
        cells = texts(table[file_column]).fillna("").tolist()
        found = [index.find(cell) for cell in cells]
        for position, name in enumerate(found):
            if name in images:
                raise InputError(
                    f"{place(table[file_column], position)} lists {name} again. Keep one row an image."
                )
            if name:
                images[name] = None
        source, absent = table.attrs["source"], found.count(None)
        if absent == len(found):
            raise InputError(
                f"{self.root} holds none of the images in {source}, such as {cells[0]!r}. Check --data.root."
            )
        if absent:
            log.warning(
                "Using the %s images present, of %s listed in %s. The first absent is %r.",
                f"{len(found) - absent:,}",
                f"{len(found):,}",
                source,
                cells[found.index(None)],
            )
        return table[[name is not None for name in found]]
