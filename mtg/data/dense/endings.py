"""Maps whose names differ from their images' by an ending, as in cat.jpg and cat_mask.png."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Collection

_BOUNDARY = re.compile(r"(?=[_.\- ])|(?<=\d)(?=[^\W\d])")


def by_ending(images: Collection[str], maps: Collection[str]) -> dict[str, dict[str, str]]:
    """For each ending of the maps, the map of each image. The images may share an ending too. Names have no suffix.

    >>> by_ending(["a_0000", "b_0000"], ["a_mask", "b_mask", "c_mask"])
    {'_mask': {'a_0000': 'a_mask', 'b_0000': 'b_mask'}}
    """
    shared = posixpath.commonprefix([name[::-1] for name in images])[::-1].rpartition("/")[2]
    endings = [shared[cut:] for cut in reversed(_cuts(shared))]
    if len(images) == 1:  # its number is no ending
        endings = [ending for ending in endings if not re.fullmatch(r"\W?_?0*[1-9]\d*", ending)]
    for ending in ("", *endings):
        if found := _paired({name.removesuffix(ending): name for name in images}, maps):
            return found
    return {}


def _paired(images: dict[str, str], maps: Collection[str]) -> dict[str, dict[str, str]]:
    found: dict[str, dict[str, str]] = defaultdict(dict)
    for name in maps:
        for cut in (len(name), *reversed(_cuts(name))):
            if name[:cut] in images:
                found[name[cut:]][images[name[:cut]]] = name
                break
    return dict(found)


def _cuts(name: str) -> list[int]:
    return [match.start() for match in _BOUNDARY.finditer(name)]
