import numpy as np
import pytest
from PIL import Image

from mtg.report import write_report
from tests.studies.synthetic import CELEBA9, HOSTILE, write_run, write_study

SAMPLE = {
    "name": "CelebA",
    "benchmark": "celeba9",
    "comparable": False,
    "differences": ["a sample of the data"],
}


@pytest.fixture(scope="session")
def folders(tmp_path_factory):
    """Folders with their reports written, by name. Tests only read them."""
    root, generator = tmp_path_factory.mktemp("reports"), np.random.default_rng(0)

    def errors(entries, tasks, seeds):
        return {entry: generator.uniform(2, 14, (seeds, tasks)) for entry in entries}

    write_run(root / "run", CELEBA9, error=np.linspace(2, 14, 9), data=SAMPLE)
    write_run(
        root / "hostile",
        HOSTILE,
        4,
        serving=np.arange(8) % 3,
        regression=HOSTILE[:2],
        data={"name": HOSTILE[0]},
    )
    write_run(root / "thousand", [f"gene_{i}" for i in range(1000)], 8, error=generator.uniform(2, 20, 1000))
    entries = [("stch-set", 2), ("stch-set", 3), ("published-dmtg", 3), ("random", 3), ("mtl", 1), ("stl", 9)]
    entries.append(("wide", 3))
    write_study(root / "study", CELEBA9, errors(entries, 9, 3), data=SAMPLE)
    entries = [("som", 2), ("=1+1", 2), ("_[bold]$x$<b>|", 2), ("mtl", 1)]
    write_study(root / "hostile study", HOSTILE, errors(entries, 8, 2))
    write_run(root / "dense", ["scene", "walls", "<b>roads"], 2, per_pixel=["walls", "<b>roads"], epochs=0)
    (root / "dense" / "samples").mkdir()
    for width, name in enumerate(["2-image", "10-image", "2-2-true", "2-2-predicted", "2-7-true"], 8):
        Image.new("RGB", (width, 6)).save(root / "dense" / "samples" / f"{name}.png")
    for folder in root.iterdir():
        write_report(folder)
    return {folder.name: folder for folder in root.iterdir()}
