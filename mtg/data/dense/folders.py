"""Which files go together: a folder of images, and one folder per task with maps of the same names."""

import logging
import posixpath
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from mtg.data.columns.splits import SPELLINGS, TRAIN, split_named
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
_BASIC_SPLIT = "(?P<split>train|training|val|valid|validation|test)"
_START_OF_ENDING = re.compile(r"(?=[_.\- ])|(?<=\d)(?=[^\W\d])")

# By split folder, which is "" for none, and then by the path below without the suffix: a file's name in the store.
_Listing: TypeAlias = dict[str, dict[str, str]]


@dataclass(frozen=True)
class MapFiles:
    """Holds the names in the store of an image, and of its map and mask for one task."""

    image: str
    map: str | None
    mask: str | None


class MapFolders:
    """Finds the images in a store, their splits, and each image's maps.

    Split folders lie around the folders of images and maps or inside them, or are a part of their names, as in
    train_masks. A zip file may wrap it all in one more folder.

    Attributes:
        top: The folders that wrap it all, with a closing slash, or "" if there are none.
        splits: Each image's split, by its name in the store.
    """

    def __init__(self, store: Store, image_folder: str, rules: ReadingRules) -> None:
        self.store = store
        self._image_folder = image_folder
        self._rules = rules
        self._used: set[str] = set()
        common = posixpath.commonprefix(store.files).split("/")[:-1]
        for depth in range(len(common) + 1):
            self.top = "".join(f"{folder}/" for folder in common[:depth])
            images = self._listing(image_folder)
            if images:
                break
        if "" in images and len(images) > 1:
            has_train_folder = any(split_named(part) == TRAIN for part in images if part)
            if has_train_folder or not rules.trains_on_unsplit_maps:
                del images[""]
        self._images = images
        self.splits = {
            name: split_named(part or "train") for part, names in images.items() for name in names.values()
        }

    def images(self) -> list[str]:
        """Return the images' names in the store, and refuse a store that has none."""
        if not self.splits:
            raise InputError(
                f"{self.store.path} has no images in a folder {self._image_folder!r}. Its folders are: "
                f"{listed(self.folders()) or 'none'}. Check the path, and data.images."
            )
        return list(self.splits)

    def folders(self) -> list[str]:
        """Return the names of the folders on the level of the images' folder."""
        around = re.compile(rf"{re.escape(self.top)}({_SPLIT}/(?=.*/))?(?P<folder>[^/]+)/")
        matches = map(around.match, self.store.files)
        return sorted({match["folder"] for match in matches if match})

    def has(self, settings: MapSettings) -> bool:
        """Tell whether the store has any map of this task."""
        return bool(self._listing(settings.map_folder))

    def files(self, settings: MapSettings, images: Sequence[str]) -> list[MapFiles]:
        """Pair each image with its map and mask for one task, if it has them."""
        maps = self._files_by_image(settings.map_folder, settings, settings.ending)
        masks = self._files_by_image(settings.mask, settings, None) if settings.mask else {}
        files = [MapFiles(name, maps.get(name), masks.get(name)) for name in images]
        if settings.mask:
            unmasked = [pair.map for pair in files if pair.map and not pair.mask]
            if unmasked:
                raise InputError(
                    f"{settings.mask} has no mask for {listed(unmasked)}. Give each map its mask."
                )
        lacking = [pair.image for pair in files if not pair.map]
        if lacking:
            log.info("Images without a map of %r (%d), such as %s", settings.name, len(lacking), lacking[0])
        return files

    def report_unused(self) -> None:
        """Log the image files that nothing uses. Call this after `files` has been called for every task."""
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

    def _files_by_image(self, folder: str, settings: MapSettings, ending: str | None) -> dict[str, str]:
        """Find the file in `folder` that belongs to each image."""
        listing = self._listing(folder)
        if not listing:
            raise self._no_maps_error(folder, settings)
        found: dict[str, str] = {}
        for part, images in self._images.items():
            maps = listing.get(part, listing.get("", {}))
            pairs = _choose_ending(_pairs_by_ending(images, maps), ending, settings.name)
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
        unpaired = [name for name in names if name not in paired and (not ending or f"{ending}." in name)]
        if unpaired:
            log.warning("Maps without an image, so left out (%d), such as %s", len(unpaired), unpaired[0])
        self._used.update(names)
        return found

    def _no_maps_error(self, folder: str, settings: MapSettings) -> InputError:
        pattern = self._pattern(folder)
        suffixes = {posixpath.splitext(name)[1] for name in self.store.files if pattern.fullmatch(name)}
        if suffixes:
            return InputError(
                f"The folder {folder!r} of {self.store.path} holds {listed(sorted(suffixes))} files, which mtg does "
                "not read. Save the maps as PNG, TIFF, PFM or .npy."
            )
        return InputError(
            f"{self.store.path} has no maps in a folder {folder!r}, for the task {settings.name!r}. Its folders "
            f"are: {listed(self.folders())}. Set data.maps.{settings.name}.folder, or leave the task out."
        )

    def _pattern(self, folder: str) -> re.Pattern[str]:
        """Return the pattern of the files in `folder` of any split, with the groups "split" and "below"."""
        folder = folder.strip("/")
        word = _TRAIN.search(folder)
        if word and self._rules.finds_map_splits_in_names:
            start = re.escape(folder[: word.start()]) + _SPLIT + re.escape(folder[word.end() :])
        else:
            split = _SPLIT if self._rules.knows_all_map_split_names else _BASIC_SPLIT
            start = f"(?:{split}/)?{re.escape(folder)}"
        return re.compile(f"{re.escape(self.top)}{start}/(?P<below>.+)", re.DOTALL)

    def _listing(self, folder: str) -> _Listing:
        pattern = self._pattern(folder)
        names = (name for name in self.store.files if name.lower().endswith(IMAGE_SUFFIXES))
        matches = [match for match in map(pattern.fullmatch, names) if match]
        places = place_files([match["below"].split("/")[:-1] for match in matches])
        listing: _Listing = defaultdict(dict)
        for match, place in zip(matches, places, strict=True):
            part = (match["split"] or "").lower()
            stem = match["below"].rpartition(".")[0]
            if self._rules.finds_map_splits_inside and not part:
                part = place.split
                stem = "/".join([*place.folders, posixpath.basename(stem)])
            first = listing[part].setdefault(tidy(stem), match.string)
            if first != match.string:
                raise InputError(
                    f"{first} and {match.string} differ only in their suffix. Remove one of them."
                )
        return {part: listing[part] for part in ("", *SPELLINGS) if part in listing}


def _pairs_by_ending(images: Collection[str], maps: Collection[str]) -> dict[str, dict[str, str]]:
    """Find each image's map for each ending of the maps' names, such as the _mask of cat_mask.png.

    The images may share an ending too. All names are given without their suffix.

    >>> _pairs_by_ending(["a_0000", "b_0000"], ["a_mask", "b_mask", "c_mask"])
    {'_mask': {'a_0000': 'a_mask', 'b_0000': 'b_mask'}}
    """
    common_end = posixpath.commonprefix([name[::-1] for name in images])[::-1]
    shared = common_end.rpartition("/")[2]
    endings = [shared[start:] for start in reversed(_ending_starts(shared))]
    if len(images) == 1:  # its number is no ending
        endings = [ending for ending in endings if not re.fullmatch(r"\W?_?0*[1-9]\d*", ending)]
    for ending in ("", *endings):
        pairs = _pair_with_stems({name.removesuffix(ending): name for name in images}, maps)
        if pairs:
            return pairs
    return {}


def _pair_with_stems(image_of_stem: dict[str, str], maps: Collection[str]) -> dict[str, dict[str, str]]:
    """Give each map to the image whose stem is the longest start of its name, and group the pairs by the rest."""
    pairs: dict[str, dict[str, str]] = defaultdict(dict)
    for name in maps:
        for start in (len(name), *reversed(_ending_starts(name))):
            stem = name[:start]
            if stem in image_of_stem:
                ending = name[start:]
                pairs[ending][image_of_stem[stem]] = name
                break
    return dict(pairs)


def _ending_starts(name: str) -> list[int]:
    return [match.start() for match in _START_OF_ENDING.finditer(name)]


def _choose_ending(by_ending: dict[str, dict[str, str]], ending: str | None, task: str) -> dict[str, str]:
    """Return each image's map for one ending: the given one, or else none, or else the commonest."""
    if ending is not None:
        if ending in by_ending:
            return by_ending[ending]
        by_ending = {found: pairs for found, pairs in by_ending.items() if found.endswith(ending)}
    if "" in by_ending or not by_ending:
        return by_ending.get("", {})
    images = set().union(*by_ending.values())
    if len(images) < sum(map(len, by_ending.values())):
        raise InputError(
            f"Some images have several maps of {task!r}, with the endings {listed(sorted(by_ending))}. Choose one "
            f"with data.maps.{task}.ending."
        )
    return max(by_ending.values(), key=len)
