"""A folder of images and a table of their labels."""

import logging
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from torch import Tensor

from mtg.data.examples import Examples
from mtg.data.images.augmentation import Augmentation
from mtg.data.images.cache import cached_images, measured_range
from mtg.data.images.decoding import check_size
from mtg.data.images.depth import SIXTEEN_BITS, PixelRange, describe
from mtg.data.images.folders import FILE, label_table
from mtg.data.images.names import ImageNames
from mtg.data.images.preprocessor import PicturePreprocessor
from mtg.data.images.store import WEB_SUFFIXES, Store, open_store, skipped_files
from mtg.data.tabular.labelled import LabelledDataModule, TableSource, is_given
from mtg.data.tabular.problems import Problems
from mtg.data.tabular.splits import TRAIN
from mtg.data.tabular.task_column import TaskColumn
from mtg.errors import InputError
from mtg.files.cells import tidy

log = logging.getLogger(__name__)


class Images(LabelledDataModule):
    """Images of any size, and a table with a row an image and a column a task.

    Without a table, the images lie in root/<task>/<class>/, and each task has its own.

    Example:
        mtg.fit("images", data=Images("photos", "labels.csv", size=48))
    """

    path_arguments: tuple[str, ...] = ("root", "labels", "val_labels", "test_labels")
    former_defaults: ClassVar[dict[int, dict[str, Any]]] = {1: {"bit_depth": 16}}

    def __init__(
        self,
        root: str | None = None,
        labels: TableSource | None = None,
        targets: str | list[str] | None = None,
        file_column: str | None = None,
        val_labels: TableSource | None = None,
        test_labels: TableSource | None = None,
        size: int = 64,
        augmentation: Augmentation = Augmentation(),  # noqa: B008 (it is frozen)
        bit_depth: int | None = None,
        **kwargs: Any,
    ) -> None:
        """
        Args:
            root: The folder or zip file with the images, which may lie in subfolders.
            labels: The label table's file, or from Python a DataFrame. By default, the folders are the labels.
            targets: The columns to predict, by name or glob. By default, all that have no other use.
            file_column: The column that names the images. By default, the one that names the most.
            val_labels: A label table of validation images, with the same columns.
            test_labels: A label table of test images, with the same columns.
            size: Images are resized to a square of this many pixels a side.
            augmentation: How training images are varied.
            bit_depth: How many bits the images of over 8 bits use. By default, the fewest that hold them all.
        """
        super().__init__(**kwargs)
        check_size(size)
        augmentation.check_fits(size)
        if bit_depth is not None and not 8 <= bit_depth <= 32:
            raise InputError(f"data.bit_depth must be from 8 to 32, found {bit_depth}.")
        self.bit_depth = bit_depth
        self.root, self.labels, self.val_labels, self.test_labels = root, labels, val_labels, test_labels
        self.targets, self.file_column, self.size, self.augmentation = (
            targets,
            file_column,
            size,
            augmentation,
        )

    def load(self) -> Examples:
        if not self.root:
            raise InputError("The image folder is not set. Give it with --data.root DIR.")
        store, legacy = open_store(Path(self.root).expanduser()), self._reading.legacy
        if not is_given(self.labels):
            return self._as_labelled_by_folders(store).load()
        tables = self._read_tables((self.labels, self.val_labels, self.test_labels), self.targets)
        names = [name for name in store.names if not legacy or name.lower().endswith(WEB_SUFFIXES)]
        index, own = ImageNames(store.path, names, below_top=not legacy), bool(self.task_column)
        file_column = tidy(self.file_column or "") or index.guess_column(tables[TRAIN], own)
        images: dict[str, None] = {}
        if store.others:
            log.info("%s", skipped_files(store))
        tables = {
            split: index.rows_present(table, file_column, images, own) for split, table in tables.items()
        }
        if unlisted := [name for name in store.names if name not in images]:
            log.info(
                "Images without a row of labels, so left out (%d), such as %s", len(unlisted), unlisted[0]
            )
        rows = np.arange(len(images))  # each row's image: several tasks may have one
        if own:
            named = [name for table in tables.values() for name in index.of_rows(table, file_column)]
            rows = pd.Index(list(images)).get_indexer(pd.Index(named))
        with Problems() as problems:
            targets = self._target_names(tables[TRAIN], self.targets, [file_column])
            labelled = self._read_labels(tables, targets, problems, rows)
        if labelled.rows is not None:
            labelled = replace(labelled, rows=rows[labelled.rows])
        # Faulty labels should not wait for the decoding.
        labelled.examples(rows, None, None).fitted_tasks()
        pixel_range = self._pixel_range(store, list(images))
        inputs = cached_images(store, list(images), self.size, pixel_range)
        preprocessor = PicturePreprocessor(self.size, list(pixel_range), labelled.reading, file_column)
        return labelled.examples(inputs, preprocessor, store.path.name)

    def _as_labelled_by_folders(self, store: Store) -> "Images":
        """This source with the label table that its folders stand for."""
        if self.targets or self.file_column or is_given(self.val_labels) or is_given(self.test_labels):
            raise InputError("The label table is not set. Give it with --data.labels FILE.")
        layout, source = TaskColumn(self.task_column or "task"), copy(self)
        source.labels, source.file_column, source.task_column = label_table(store, layout), FILE, layout.name
        source.kinds = {layout.targets[0]: "multiclass", **self.kinds}
        log.info("There is no label table, so the folders in %s are the tasks and their classes.", store.path)
        return source

    def augment(self, inputs: Tensor) -> Tensor:
        return self.augmentation.apply(inputs)

    def _pixel_range(self, store: Store, names: list[str]) -> PixelRange:
        if self.bit_depth is not None:
            return 0, 2**self.bit_depth
        if measured := measured_range(store, names):
            log.info(
                "Images of over 8 bits hold %s, scaled alike. data.bit_depth sets that.", describe(measured)
            )
        return measured or SIXTEEN_BITS
