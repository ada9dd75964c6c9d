import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.test_docs import ROOT, blocks


@pytest.mark.slow
def test_the_tutorial_runs_from_the_wheel_alone():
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
    code = "\n".join(blocks(ROOT / "docs/tutorial.md", "python"))
    code += """
import mtg, mtg.grouping.published
assert "site" in mtg.files.paths.PRESETS.parts and mtg.grouping.published.published_results("celeba9", 3)
assert sorted(map(list, run.grouping.groups)) == sorted(PROBLEMS.values())
assert study.verdict.advice.contest.gain.estimate > 5
assert (study.folder / "report.html").exists() and best.predict(new_rows).shape == (3, 6)
"""
    subprocess.run(
        [sys.executable, "-c", code],
        env={**os.environ, "PYTHONPATH": str(Path("site").absolute())},
        check=True,
    )
