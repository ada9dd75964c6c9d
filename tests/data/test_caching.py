from pathlib import Path

import numpy as np

from mtg.data.caching import build_once


def test_an_array_is_built_again_only_if_it_is_damaged_or_has_another_shape():
    path, built = Path("cache/rows.npy"), []

    def cached(rows):
        def build(scratch):
            built.append(rows)
            with scratch.open("wb") as file:
                np.save(file, np.ones((rows, 2)))

        build_once(path, (rows, 2), Path("cache/rows.lock"), build)
        return np.load(path).shape

    assert [cached(rows) for rows in (3, 3, 4)] == [(3, 2), (3, 2), (4, 2)]
    path.write_bytes(path.read_bytes()[:-8])
    assert cached(4) == (4, 2)
    assert built == [3, 4, 4]
