import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from PIL import Image

ROOT = Path(__file__).parents[1]
# Later pages use the run that the page on tables trains.
MANUAL = sorted(ROOT.glob("docs/*.md"), key=lambda page: (page.name != "tables.md", page.name))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run_python(page):
    Path("example.py").write_text("\n".join(blocks(page, "python")))
    runpy.run_path("example.py", run_name="__main__")


@pytest.fixture
def _readers_files(monkeypatch):
    """Those that the pages speak of. A table trains for one epoch, and no page is drawn."""
    monkeypatch.setattr("mtg.data.TaskDataModule.auto_length", lambda *_: (1, 1))
    monkeypatch.setattr("mtg.api.write_report", lambda folder: None)
    random, rows = np.random.default_rng(0), 120
    x = random.normal(size=(rows, 3))
    samples = pd.DataFrame(x, columns=["a", "b", "weight"]).assign(id=[f"s{n}" for n in range(rows)])
    samples = samples.assign(
        ripe=np.where(x[:, 0] > 0, "yes", "no"), grade=np.array(list("ABC"))[x.argmax(1)]
    )
    sales = pd.DataFrame({"date": pd.date_range("2024-03-01", periods=rows // 3).repeat(3), "price": x[:, 0]})
    sales = sales.assign(store=["north", "port", "mall"] * (rows // 3), sales=100 + 9 * x[:, 1])
    reviews = pd.DataFrame(
        {"review": [f"A {word} thing, number {n}." for n in range(20) for word in ("fine", "poor")]}
    )
    reviews = reviews.assign(domain=["shop", "shop", "films", "films"] * 10, label=["good", "bad"] * 20)
    labels = pd.DataFrame({"file": [f"{n:04}.png" for n in range(30)], "hat": ["yes", "no"] * 15})
    tables = {"samples": samples, "new_samples": samples.head(20), "sales": sales, "reviews": reviews}
    tables |= {
        "next_month": sales.tail(6).drop(columns="sales"),
        "new_reviews": reviews.drop(columns="label"),
    }
    tables |= {
        "new_store": sales.head(30).assign(store="new"),
        "labels": labels.assign(hair=["red", "grey", "fair"] * 10),
    }
    for name, table in tables.items():
        table.to_csv(f"{name}.csv", index=False)
    for name in labels["file"]:
        pixels = random.integers(0, 256, (16, 16, 3), np.uint8)
        pictures = dict.fromkeys(("photos", "new_images", "rooms/image"), pixels)
        pictures |= {"rooms/parts": pixels[..., 0] % 3, "rooms/damp": pixels[..., 1] % 2 * 255}
        for folder, values in (pictures | {"rooms/depth": pixels[..., 2].astype(np.uint16) + 900}).items():
            Path(folder).mkdir(parents=True, exist_ok=True)
            Image.fromarray(values).save(f"{folder}/{name}")


@pytest.mark.filterwarnings(
    "ignore::lightning_fabric.utilities.warnings.PossibleUserWarning", "ignore:.*LeafSpec"
)
@pytest.mark.usefixtures("_readers_files")
@pytest.mark.parametrize("page", ["README.md", "docs/method.md", "docs/architecture.md", "docs/extending.md"])
def test_the_quick_examples_run(page):
    run_python(ROOT / page)


@pytest.mark.slow
@pytest.mark.usefixtures("_readers_files")
@pytest.mark.filterwarnings(
    "ignore::lightning_fabric.utilities.warnings.PossibleUserWarning", "ignore:.*LeafSpec"
)
def test_the_manuals_commands_and_examples_run(cli):
    for page in MANUAL:
        if page.name == "tutorial.md":  # test_wheel.py runs that
            continue
        for block in blocks(page, "yaml"):
            if named := re.match(r"# (\S+\.yaml)\n", block):
                Path(named[1]).write_text(block)
        run_python(page)
        for line in "".join(blocks(page, "console")).splitlines():
            if "--jobs" not in line:  # its workers would train in full
                status, _, error = cli(*shlex.split(line)[1:])
                assert status == 0, (line, error)


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", ROOT / "data/README.md", *MANUAL], ids=lambda page: page.name
)
def test_links_lead_somewhere_and_yaml_parses(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
    assert all(isinstance(yaml.safe_load(block), dict) for block in blocks(page, "yaml"))


@pytest.mark.slow
def test_the_site_builds_without_a_warning_and_has_the_docstrings(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "mkdocs", "build", "-q", "-d", tmp_path / "site"], cwd=ROOT, check=True
    )
    reference = Path("site/api/index.html").read_text()
    assert all(
        text in reference for text in ("Find a grouping and train", "validation_fraction", "Seeds that draw")
    )
