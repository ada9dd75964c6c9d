import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np


def test_the_wheel_alone_trains_reports_and_predicts():
    build = [
        sys.executable,
        "-m",
        "build",
        "--wheel",
        "--no-isolation",
        "--outdir",
        ".",
        Path(__file__).parents[1],
    ]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(Path().glob("*.whl"))) as wheel:
        wheel.extractall("site")
    assert Path("site/mtg/py.typed").exists()
    np.save("new.npy", np.zeros((2, 8, 8, 3), dtype=np.uint8))
    code = """
import mtg, mtg.grouping.published
assert "site" in mtg.files.paths.PRESETS.parts and mtg.grouping.published.published_results("celeba9", 3)
run = mtg.fit(data={"train": 128, "val": 16, "test": 16}, trainer={"max_epochs": 1})
assert (run.folder / "report.html").exists() and run.predict("new.npy").shape == (2, 9)
"""
    subprocess.run(
        [sys.executable, "-c", code],
        env={**os.environ, "PYTHONPATH": str(Path("site").absolute())},
        check=True,
    )
