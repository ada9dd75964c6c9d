"""A folder of images and a table of their labels."""

from typing import Any, ClassVar

from mtg.data.columns.source import TableSource
from mtg.data.examples import Rows
from mtg.data.folders.names import FileNames
from mtg.data.folders.source import FolderSource
from mtg.data.folders.store import FileType, Store
from mtg.data.images.augmentation import Augmentation
from mtg.data.images.cache import cached_images, chosen_range, measured_range
from mtg.data.images.decoding import IMAGES, WEB_SUFFIXES, bands_of, check_range, check_size
from mtg.data.images.encoded import ImageSource
from mtg.data.images.preprocessor import PicturePreprocessor
from mtg.errors import InputError


class Images(FolderSource, ImageSource):
    """Images of any size, and a table with one row per image and one column per task.

    Without a table, the images lie in root/<task>/<class>/, and each task has its own.

    Example:
        mtg.fit("images", data=Images("photos", "labels.csv", size=48))
    """

    preset = "images"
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
        bands: int | str | list[int] | None = None,
        pixel_range: list[float] | None = None,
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
            bands: One to three bands, counted from 1, that become red, green and blue. By default, the first.
            pixel_range: The values of black and white in images of over 8 bits. By default, they are measured.
        """
        super().__init__(root, labels, targets, file_column, val_labels, test_labels, **kwargs)
        check_size(size)
        augmentation.check_fits(size)
        if bit_depth is not None and not 8 <= bit_depth <= 32:
            raise InputError(f"data.bit_depth must be from 8 to 32, found {bit_depth}.")
        if bit_depth is not None and pixel_range is not None and bit_depth != 16:
            raise InputError("Both data.bit_depth and data.pixel_range give the scale. Set only one of them.")
        check_range(pixel_range)
        self.bands, self.pixel_range = bands_of(bands), pixel_range
        self.size, self.augmentation, self.bit_depth = size, augmentation, bit_depth

    @property
    def _file_type(self) -> FileType:
        return IMAGES

    def _index(self, store: Store) -> FileNames:
        rules = self._reading.rule_set
        names = store.names
        if not rules.reads_all_image_formats:
            names = [name for name in names if name.lower().endswith(WEB_SUFFIXES)]
        return FileNames(store, names, below_top=rules.matches_paths_below_top)

    def _decoded(self, store: Store, names: list[str]) -> tuple[Rows, PicturePreprocessor]:
        given = self.pixel_range or (None if self.bit_depth is None else (0, 2**self.bit_depth))
        pixel_range = chosen_range(store, names, self.bands, given)
        images = cached_images(store, names, self.size, pixel_range, self.bands, self._interpolation)
        preprocessor = PicturePreprocessor(
            self.size,
            list(pixel_range),
            bands=self.bands,
            interpolation=self._interpolation,
            is_deep=measured_range(store, names, self.bands) is not None,
        )
        return images, preprocessor
