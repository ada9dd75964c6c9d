"""A folder of images, and a folder of maps for each task."""

import logging
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from mtg.data.batch import Batch
from mtg.data.columns.column import Column
from mtg.data.columns.labelled import Labelled
from mtg.data.columns.problems import Problems
from mtg.data.columns.source import LabelledDataModule, TableSource, is_given
from mtg.data.columns.splits import TEST, TRAIN, VAL, draw_absent, read_splits, rows_by_split
from mtg.data.dense.augmentation import MapAugmentation
from mtg.data.dense.folders import MapFolders
from mtg.data.dense.labels import MapLabels
from mtg.data.dense.maps import MapReader, usual_size
from mtg.data.dense.preprocessor import DensePreprocessor
from mtg.data.dense.settings import colour_table_of, mirror_classes, read_settings, stored_entry
from mtg.data.examples import SPLITS, Examples
from mtg.data.folders.names import FileNames
from mtg.data.folders.split_folders import cut_by_splits
from mtg.data.folders.store import store_at
from mtg.data.images.cache import cached_images, chosen_range, measured_range
from mtg.data.images.decoding import IMAGES, bands_of, check_range, check_size
from mtg.errors import InputError, listed
from mtg.files.cells import tidy
from mtg.tasks.per_pixel import check_output_size
from mtg.tasks.task import Task

log = logging.getLogger(__name__)

_SPLITS_FILE = "splits.csv"


class Dense(LabelledDataModule):
    """Images with a map for each per-pixel task, and optionally a table of tasks with one label per image.

    An image's map has its name, with any suffix, and any ending that all share. Where there is none, the task
    has no label for that image.

    >>> Dense("rooms", {"floor": {"kind": "segmentation", "classes": 2}, "depth": "depth"}).maps["depth"]
    'depth'
    """

    preset = "dense"
    path_arguments: tuple[str, ...] = ("root", "labels")

    def __init__(
        self,
        root: str | None = None,
        maps: dict[str, Any] | None = None,
        images: str = "image",
        size: int | list[int] | None = None,
        augmentation: MapAugmentation = MapAugmentation(),  # noqa: B008 (it is frozen)
        labels: TableSource | None = None,
        targets: str | list[str] | None = None,
        file_column: str | None = None,
        bands: int | str | list[int] | None = None,
        pixel_range: list[float] | None = None,
        **kwargs: Any,
    ) -> None:
        """
        Args:
            root: The folder or zip file with the images' and the tasks' folders. Split folders may lie around
                or inside those.
            maps: The per-pixel tasks. Each is a kind, or has the settings kind, folder, classes, first_class,
                ignore, mask, scale, channels, standardise, ending, nearest, upright and any_palette.
            images: The name of the images' folder.
            size: The height and width that all is resized to. One number limits the longer side, in the usual
                image's proportions. By default, the images' usual size.
            augmentation: How training images and their maps are varied.
            labels: A table with one row per image, for splits, groups, and tasks with one label per image. By
                default, the root's splits.csv if it has one, with the split column "split".
            targets: The table's columns to predict, by name or glob. By default, all that have no other use.
            file_column: The column that names the images. By default, the one that names the most.
            bands: One to three bands, counted from 1, that become red, green and blue. By default, the first.
            pixel_range: The values of black and white in images of over 8 bits. By default, they are measured.
        """
        super().__init__(**kwargs)
        if self.task_column:
            raise InputError("Per-pixel tasks share their images. Unset data.task_column.")
        if not isinstance(size, int | None) and len(size) != 2:
            raise InputError(f"data.size must be [height, width] or one number, found {size}.")
        for side in [size] if isinstance(size, int) else size or []:
            check_size(side)
        self.root, self.maps, self.images, self.size = root, maps or {}, images, size
        self.augmentation, self.labels, self.targets, self.file_column = (
            augmentation,
            labels,
            targets,
            file_column,
        )
        check_range(pixel_range)
        self.bands, self.pixel_range = bands_of(bands), pixel_range
        read_settings({name: entry for name, entry in self.maps.items() if not colour_table_of(entry)})

    def load(self) -> Examples:
        if not self.root:
            raise InputError("The data's folder is not set. Give it with --data.root DIR.")
        store = store_at(Path(self.root).expanduser(), IMAGES)
        rules = self._reading.rule_set
        folders = MapFolders(store, self.images, rules)
        images = folders.images()
        maps = {name: stored_entry(entry, store, folders.top) for name, entry in self._maps(folders).items()}
        if TRAIN not in folders.splits.values():
            raise InputError(
                f"{self.root} has split folders, but no images in train/{self.images}. Add them."
            )
        settings = read_settings(maps, rules)
        if not settings:
            raise InputError(
                "No per-pixel task is set. Give each folder's kind, as in --data.maps '{seg: {kind: segmentation, "
                f"classes: 13}}, depth: depth}}'. The folders in {self.root} are: {listed(folders.folders())}."
            )
        images, table, file_column = self._table(folders, images)
        usual = usual_size(store, images if rules.measures_usual_size else images[:1])
        size, tasks = self._sides(*usual), [entry.task() for entry in settings]
        log.info(
            "Images and maps are trained and scored at %d×%d pixels (height × width), which data.size sets. "
            "Their usual size is %d×%d.",
            *size,
            *usual,
        )
        for task in tasks if self.augmentation.flip else ():
            _describe_flip(task)
        self.augmentation.check_fits(min(size))
        check_output_size(*size, sum(task.outputs for task in tasks))
        files = [folders.files(entry, images) for entry in settings]
        folders.report_unused()
        pixel_range = chosen_range(store, images, self.bands, self.pixel_range)
        inputs = cached_images(store, images, size, pixel_range, self.bands)
        values = [
            MapReader(store, entry, size).cached(paired)
            for entry, paired in zip(settings, files, strict=True)
        ]
        return Examples(
            [*tasks, *table.tasks],
            inputs,
            MapLabels([*values, *np.asarray(table.labels).T], checked=True),
            table.splits,
            DensePreprocessor(
                list(size),
                list(pixel_range),
                table.reading,
                file_column,
                self.images,
                maps,
                bands=self.bands,
                is_deep=measured_range(store, images, self.bands) is not None,
            ),
            source=store.path.name,
            row_groups=table.row_groups,
        )

    def augment_batch(self, batch: Batch) -> Batch:
        return self.augmentation.apply_to_batch(super().augment_batch(batch), self.tasks)

    def _maps(self, folders: MapFolders) -> Mapping[str, Any]:
        return self.maps

    def _folder_splits(self, folders: MapFolders, images: list[str]) -> np.ndarray:
        return np.array([folders.splits[name] for name in images])

    def _sides(self, height: int, width: int) -> tuple[int, int]:
        if not isinstance(self.size, int | None):
            return self.size[0], self.size[1]
        factor = min(1, self.size / max(height, width)) if self.size else 1
        return max(1, round(height * factor)), max(1, round(width * factor))

    def _table(self, folders: MapFolders, images: list[str]) -> tuple[list[str], Labelled, str | None]:
        """The images in use, their splits and per-image labels, and the column that names them."""
        source, default = self.labels, folders.store.path / _SPLITS_FILE
        if not is_given(source) and default.is_file():
            source, self.split_column = str(default), self.split_column or "split"
        if not is_given(source):
            if self.targets or self.split_column or self.group_column or self.time_column:
                raise InputError(
                    "data.targets, split_column, group_column and time_column need a table. Give --data.labels FILE."
                )
            fractions = {TEST: self.test_fraction, VAL: self.val_fraction}
            splits = draw_absent(
                self._folder_splits(folders, images), np.arange(len(images)), fractions, self.split_seed
            )
            return (
                images,
                self._without_tasks(
                    {name: np.flatnonzero(splits == code) for code, name in enumerate(SPLITS)}
                ),
                None,
            )
        table, index = (
            self._read_tables((source, None, None), self.targets, [self.file_column])[TRAIN],
            FileNames(folders.store, images),
        )
        file_column = tidy(self.file_column or "") or index.guess_column(table)
        present: dict[str, None] = {}
        table, listed_images = index.rows_present(table, file_column, present)
        if unlisted := [name for name in images if name not in present]:
            log.warning(
                "Images that the table does not list, so left out (%d), such as %s",
                len(unlisted),
                unlisted[0],
            )
        splits = self._folder_splits(folders, listed_images)
        if self.split_column and self.split_column in table and (splits != TRAIN).any():
            if (read_splits(Column.of(self.split_column, [table])) != splits).any():
                log.warning(
                    "The column %r gives the splits, and the folders say otherwise.", self.split_column
                )
            splits = np.full_like(splits, TRAIN)
        tables, images = cut_by_splits(table, listed_images, splits)
        if not (self.targets or self._free_columns(table, [file_column])):
            splits, groups = self._splitting(tables).of_shared_rows([])
            return images, self._without_tasks(rows_by_split(splits), groups), file_column
        with Problems() as problems:
            labelled = self._read_labels(
                self._splitting(tables), self._target_names(table, self.targets, [file_column]), problems
            )
        return images, labelled, file_column

    def _without_tasks(self, splits: dict[str, np.ndarray], groups: np.ndarray | None = None) -> Labelled:
        return Labelled(
            [], np.empty((sum(map(len, splits.values())), 0)), splits, asdict(self._reading), groups
        )


def _describe_flip(task: Task) -> None:
    twins, swapped = mirror_classes(task.classes), task.options.get("mirror", range(len(task.classes)))
    if pairs := [
        f"{name} and {task.classes[swapped[at]]}" for at, name in enumerate(task.classes) if swapped[at] > at
    ]:
        log.info("A flip swaps these classes of %r: %s", task.name, listed(pairs))
    if sided := [name for at, name in enumerate(task.classes) if twins[at] != swapped[at]]:
        log.warning(
            "A flip puts these classes of %r on the wrong side: %s. Turn it off with --data.augmentation.flip false.",
            task.name,
            listed(sided),
        )
