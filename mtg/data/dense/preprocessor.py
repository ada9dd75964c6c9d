"""New images for a model with per-pixel tasks."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mtg.data.batch import Inputs
from mtg.data.columns.new_labels import label_columns, read_labels
from mtg.data.columns.reading import Reading
from mtg.data.dense.folders import IMAGE_SUFFIXES, MapFiles, MapFolders
from mtg.data.dense.labels import MapLabels
from mtg.data.dense.maps import MapReader
from mtg.data.dense.settings import read_settings
from mtg.data.folders.split_folders import scored_split
from mtg.data.folders.store import Opener, Store, store_at
from mtg.data.images.decoding import header_of, report
from mtg.data.images.preprocessor import ImageReader, PicturePreprocessor
from mtg.data.labels import Labels
from mtg.data.preprocessor import Reader
from mtg.data.request import Request
from mtg.errors import InputError, listed
from mtg.tasks import PerPixelKind, Task


@dataclass(frozen=True)
class DensePreprocessor(PicturePreprocessor):
    """Also reads .npy images. In a folder that is laid out like the training data, it leaves the maps aside.

    >>> import numpy as np
    >>> np.save("room.npy", np.zeros((6, 8, 3), np.uint8))
    >>> next(DensePreprocessor([3, 4]).batches([Path("room.npy")], 1))[1].shape
    torch.Size([1, 3, 4, 3])

    Args:
        images: The name of the images' folder in training.
        maps: How training read each task's maps: its data.maps.
    """

    images: str = "image"
    maps: dict[str, Any] = field(default_factory=dict)

    def reader_for(self, request: Request) -> Reader:
        return _DenseReader(self, request)

    def _listed(self, path: Path) -> tuple[Store, list[str]]:
        store = store_at(path, self.file_type)
        folders = MapFolders(store, self.images, Reading(**self.reading).rule_set)
        if folders.splits:
            return store, folders.images()
        names = [name for name in store.files if name.lower().endswith(IMAGE_SUFFIXES)]
        return (store, names) if names != store.names else super()._listed(path)


class _DenseReader(ImageReader):
    preprocessor: DensePreprocessor

    def original_sizes(self) -> Mapping[str, Callable[[], tuple[int, int]]]:
        images = (
            image for path in self.request.paths or () for image in self.preprocessor.images_in(path).items()
        )
        return {name: partial(_upright_size, *source) for name, source in images}

    def with_maps(self, tasks: Sequence[Task]) -> tuple[Iterable[Inputs], Labels]:
        if len(paths := self.request.paths or []) != 1:
            return super().with_maps(tasks)
        root, preprocessor = paths[0], self.preprocessor
        store = store_at(root, preprocessor.file_type)
        rules = self.reading.rule_set
        folders = MapFolders(store, preprocessor.images, rules)
        images = list(compress(folders.images(), scored_split(np.array(list(folders.splits.values())), root)))
        height, width = np.broadcast_to(preprocessor.size, 2).tolist()
        found: dict[str, Any] = {
            settings.name: _MapsOnDisk(
                MapReader(store, settings, (height, width)), folders.files(settings, images)
            )
            for settings in read_settings(preprocessor.maps, rules)
            if folders.has(settings)
        }
        if self.request.labels is not None:
            found |= self._per_image_labels(
                [task for task in tasks if not task.handler.per_pixel], store, images
            )
        if not found:
            names = listed(task.name for task in tasks)
            raise InputError(f"{root} has no folder of maps for {names}, so there is nothing to score.")

        def missing(task: Task) -> np.ndarray:
            shape = (
                (height, width, task.handler.channels(task)) if isinstance(task.handler, PerPixelKind) else ()
            )
            return np.broadcast_to(np.float32(np.nan), (len(images), *shape))

        def inputs() -> Iterator[Inputs]:
            yield from (
                pixels for _, pixels in preprocessor.decoded(images, store.open, self.request.batch_size)
            )
            report(
                note
                for maps in found.values()
                if isinstance(maps, _MapsOnDisk)
                for note in maps.reader.findings.notes()
            )

        return inputs(), MapLabels([found.get(task.name, missing(task)) for task in tasks], checked=True)

    def _per_image_labels(self, tasks: list[Task], store: Store, images: list[str]) -> dict[str, np.ndarray]:
        if not (tasks and self.request.has_label_table):
            raise InputError(
                "Maps are read from the input's folders. --labels is a table, for tasks with one label per image."
            )
        columns = label_columns(tasks, self.reading)
        table, names = self._rows_present(
            self._label_table(self._given_labels(columns), columns), store, images
        )
        labels = pd.DataFrame(read_labels(table, tasks, self.reading, self.request.unknowns), names).reindex(
            images
        )
        return {task.name: labels[position].to_numpy() for position, task in enumerate(tasks)}


@dataclass(frozen=True)
class _MapsOnDisk:
    reader: MapReader
    files: Sequence[MapFiles]

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        return self.reader.read([self.files[row] for row in rows])


def _upright_size(opener: Opener, name: str) -> tuple[int, int]:
    return header_of(opener, name).upright_size
