"""Which files go together: a folder of images, and one folder per task with maps of the same names."""

import logging
import posixpath
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from mtg.data.columns.splits import SPELLINGS, TRAIN, split_named
from mtg.data.dense.endings import by_ending
from mtg.data.dense.settings import MapSettings
from mtg.data.folders.split_folders import by_folder, place_files
from mtg.data.folders.store import Store
from mtg.data.images.decoding import IMAGES
from mtg.errors import InputError, listed
from mtg.files.cells import tidy
from mtg.files.rules import ReadingRules

log = logging.getLogger(__name__)

IMAGE_SUFFIXES = (*IMAGES.suffixes, ".npy", ".pfm")

_TRAIN = re.compile(r"(?<![a-z])train(ing)?", re.IGNORECASE)
_SPLIT = f"(?P<split>(?i:{'|'.join(SPELLINGS)}))"
_FORMER_SPLIT = "(?P<split>train|training|val|valid|validation|test)"

# By split folder, which is "" for none, and then by the path below without the suffix: a file's name in the store.
_Listing: TypeAlias = dict[str, dict[str, str]]


@dataclass(frozen=True)
class MapFiles:
    """An image with one task's map and mask, by their names in the store."""

    image: str
    map: str | None
    mask: str | None


class MapFolders:
    """Split folders lie around these folders or inside them, or are a part of their names, as in train_masks.

    A zip file may wrap it all in one more folder.
    """

    def __init__(self, store: Store, image_folder: str, rules: ReadingRules) -> None:
        self.store = store
        self._image_folder = image_folder
        self._rules = rules
        self._used: set[str] = set()
        common = posixpath.commonprefix(store.files).split("/")[:-1]
        for depth in range(len(common) + 1):
            self.top = "".join(f"{folder}/" for folder in common[:depth])
            if images := self._listing(image_folder):
                break
        if (
            "" in images
            and len(images) > 1
            and (TRAIN in _splits_of(images.keys() - {""}) or not rules.trains_on_unsplit_maps)
        ):
            del images[""]
        self._images = images
        self.splits = {
            name: split_named(part or "train") for part, names in images.items() for name in names.values()
        }

    def images(self) -> list[str]:
        if not self.splits:
            raise InputError(
                f"{self.store.path} has no images in a folder {self._image_folder!r}. Its folders are: "
                f"{listed(self.folders()) or 'none'}. Check the path, and data.images."
            )
        return list(self.splits)

    def folders(self) -> list[str]:
        """Those that lie beside the images."""
        around = re.compile(rf"{re.escape(self.top)}({_SPLIT}/(?=.*/))?(?P<folder>[^/]+)/")
        return sorted({found["folder"] for name in self.store.files if (found := around.match(name))})

    def has(self, settings: MapSettings) -> bool:
        return bool(self._listing(settings.map_folder))

    def files(self, settings: MapSettings, images: Sequence[str]) -> list[MapFiles]:
        """For each image, its map if it has one."""
        maps = self._matched(settings.map_folder, settings, settings.ending)
        masks = self._matched(settings.mask, settings, None) if settings.mask else {}
        files = [MapFiles(name, maps.get(name), masks.get(name)) for name in images]
        if settings.mask and (unmasked := [pair.map for pair in files if pair.map and not pair.mask]):
            raise InputError(f"{settings.mask} has no mask for {listed(unmasked)}. Give each map its mask.")
        if lacking := [pair.image for pair in files if not pair.map]:
            log.info("Images without a map of %r (%d), such as %s", settings.name, len(lacking), lacking[0])
        return files

    def name_unused(self) -> None:
        """Once `files` has been asked for every task."""
        used = self._used | self.splits.keys()
        unused = [
            name for name in self.store.files if name.lower().endswith(IMAGE_SUFFIXES) and name not in used
        ]
        if unused:
            like_images = any(f"/{self._image_folder.strip('/')}/" in f"/{name}" for name in unused)
            log.log(
                logging.WARNING if like_images else logging.INFO,
                "Not used, since neither data.images nor data.maps names them, or they lie in no split: %s",
                by_folder(unused),
            )

    def _matched(self, folder: str, settings: MapSettings, ending: str | None) -> dict[str, str]:
        """By the image's name."""
        listing = self._listing(folder)
        if not listing:
            raise self._no_maps(folder, settings)
        found: dict[str, str] = {}
        for part, images in self._images.items():
            maps = listing.get(part, listing.get("", {}))
            pairs = _chosen(by_ending(images, maps), ending, settings.name)
            found |= {images[image]: maps[stem] for image, stem in pairs.items()}
        names = [name for maps in listing.values() for name in maps.values()]
        if not found:
            with_ending = f" and the ending {ending!r}" if ending else ""
            raise InputError(
                f"No file in {folder} has an image's name{with_ending}: {names[0]} is not named like "
                f"{self.images()[0]}. Give each map its image's name. Only the file type may differ, and an ending "
                "that all share, such as _mask."
            )
        paired = set(found.values())
        if strays := [name for name in names if name not in paired and (not ending or f"{ending}." in name)]:
            log.warning("Maps without an image, so left out (%d), such as %s", len(strays), strays[0])
        self._used.update(names)
        return found

    def _no_maps(self, folder: str, settings: MapSettings) -> InputError:
        pattern = self._pattern(folder)
        if others := {posixpath.splitext(name)[1] for name in self.store.files if pattern.fullmatch(name)}:
            return InputError(
                f"The folder {folder!r} of {self.store.path} holds {listed(sorted(others))} files, which mtg does not "
                "read. Save the maps as PNG, TIFF, PFM or .npy."
            )
        return InputError(
            f"{self.store.path} has no maps in a folder {folder!r}, for the task {settings.name!r}. Its folders "
            f"are: {listed(self.folders())}. Set data.maps.{settings.name}.folder, or leave the task out."
        )

    def _pattern(self, folder: str) -> re.Pattern[str]:
        folder = folder.strip("/")
        if self._rules.finds_map_splits_in_names and (word := _TRAIN.search(folder)):
            start = re.escape(folder[: word.start()]) + _SPLIT + re.escape(folder[word.end() :])
        else:
            start = f"(?:{_SPLIT if self._rules.knows_all_map_split_names else _FORMER_SPLIT}/)?{re.escape(folder)}"
        return re.compile(f"{re.escape(self.top)}{start}/(?P<below>.+)", re.DOTALL)

    def _listing(self, folder: str) -> _Listing:
        pattern = self._pattern(folder)
        names = (name for name in self.store.files if name.lower().endswith(IMAGE_SUFFIXES))
        matches = [found for name in names if (found := pattern.fullmatch(name))]
        inside = place_files([found["below"].split("/")[:-1] for found in matches])
        listing: _Listing = defaultdict(dict)
        for found, place in zip(matches, inside, strict=True):
            part, stem = (found["split"] or "").lower(), found["below"].rpartition(".")[0]
            if self._rules.finds_map_splits_inside and not part:
                part, stem = place.split, "/".join([*place.folders, posixpath.basename(stem)])
            if (twin := listing[part].setdefault(tidy(stem), found.string)) != found.string:
                raise InputError(
                    f"{twin} and {found.string} differ only in their suffix. Remove one of them."
                )
        return {part: listing[part] for part in ("", *SPELLINGS) if part in listing}


def _splits_of(parts: Iterable[str]) -> set[int]:
    return set(map(split_named, parts))


def _chosen(pairs: dict[str, dict[str, str]], ending: str | None, task: str) -> dict[str, str]:
    """Those of one ending."""
    if ending is not None:
        pairs = (
            {ending: pairs[ending]}
            if ending in pairs
            else {found: some for found, some in pairs.items() if found.endswith(ending)}
        )
    if "" in pairs or not pairs:
        return pairs.get("", {})
    if len(set().union(*pairs.values())) < sum(map(len, pairs.values())):
        raise InputError(
            f"Some images have several maps of {task!r}, with the endings {listed(sorted(pairs))}. Choose one with "
            f"data.maps.{task}.ending."
        )
    return max(pairs.values(), key=len)
