"""The page, in headless Chromium."""

import json
import os
import re
import shutil
from statistics import mean, stdev

import numpy as np
import pytest
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

from mtg.report import write_report
from mtg.report.plots.training import training_plots
from mtg.studies.stored import StoredRun
from tests.studies.synthetic import HOSTILE, write_run, write_study

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
ROWS = "rows => rows.map(row => [...row.cells].map(cell => cell.textContent))"
OVERFLOW = "document.documentElement.scrollWidth - document.documentElement.clientWidth"
CLIPPED = """[...document.querySelectorAll('svg text')].filter(text => {
    const box = text.getBoundingClientRect(), frame = text.ownerSVGElement.getBoundingClientRect();
    return box.left < frame.left - 2 || box.right > frame.right + 2 || box.top < frame.top - 2
        || box.bottom > frame.bottom + 2;
}).map(text => text.textContent)"""


@pytest.fixture(scope="module")
def browser():
    executable = shutil.which("chromium")
    if not executable:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs `chromium` on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable, args=QUIET)


@pytest.fixture
def visit(browser, folders):
    """Open a folder's page. Any console message, dialog or further request fails the test."""
    page, events = browser.new_page(), []
    for event in ("console", "pageerror", "dialog", "requestfailed"):
        page.on(event, lambda happening: events.append(happening))
    requests = []
    page.on("request", lambda request: requests.append(request.url))

    def open_page(name):
        page.goto((folders[name] / "report.html").as_uri())
        return page

    yield open_page
    assert events == []
    assert [url for url in requests if not url.startswith("data:")] == [page.url]
    page.close()


def rows(page, title):
    return page.locator(f"[aria-label^='{title}'] tbody tr").evaluate_all(ROWS)


def stored(path):
    return json.loads(path.read_bytes())


def figures(page):
    return set(page.locator("figure:has(svg)").evaluate_all("figures => figures.map(figure => figure.id)"))


@pytest.mark.parametrize("name", ["run", "thousand"])
def test_a_runs_numbers_equal_its_results(visit, folders, name):
    page, results = visit(name), stored(folders[name] / "results.json")
    assert f"{results['test']['total_error']:.2f}" in page.inner_text("#answer")
    assert figures(page) == {"loss_matrix", "margins", "assignment", "training", "accuracy"}
    shown = {
        task: [None if cell == "–" else float(cell) for cell in cells] for task, *cells in rows(page, "Class")
    }
    assert shown.keys() == results["tasks"].keys()
    for task, entry in results["tasks"].items():
        test, margin = entry["test"], entry["margin"]
        assert shown[task] == [
            entry["group"],
            *(round(100 * test[key], 2) for key in ("accuracy", "majority_accuracy")),
            *(test[key] and round(test[key], 3) for key in ("f1", "auroc")),
            round(test["loss"], 4),
            *(round(margin[key], 4) for key in ("runner_up", "loss", "standard_error")),
        ]
    groups = [group.locator("li").all_text_contents() for group in page.locator("#groups .group").all()]
    assert groups == stored(folders[name] / "grouping.json")["groups"]


def test_the_loss_matrix_marks_the_serving_model(visit, folders):
    page, results = visit("run"), stored(folders["run"] / "results.json")
    pairs = sorted(
        zip(results["tasks"].values(), results["loss_matrix"]["val"], strict=True),
        key=lambda pair: pair[0]["group"],
    )
    cells = page.locator("#loss_matrix text[style*='8px']").all_text_contents()
    assert cells == [f"{loss:.4f}" for _, losses in pairs for loss in losses]
    bold = page.locator("#loss_matrix text[style*='700']").all_text_contents()
    assert bold == [f"{losses[task['group']]:.4f}" for task, losses in pairs]
    assert "not comparable" in page.inner_text("#published")


def test_a_comparisons_numbers_equal_its_runs(visit, folders):
    page, errors = visit("study"), {}
    for run in stored(folders["study"] / "study.json")["runs"]:
        results = stored(folders["study"] / run["folder"] / "results.json")
        errors.setdefault((run["label"], str(run["groups"])), []).append(results["test"]["total_error"])
    shown = {(row[0], row[1]): row[2] for row in rows(page, "Measured")}
    assert shown == {key: f"{mean(seeds):.2f} ± {stdev(seeds):.2f}" for key, seeds in errors.items()}
    assert figures(page) == {
        "seeds",
        "error_by_k",
        "error_by_flops",
        "error_by_time",
        "task_gain",
        "together",
    }
    beside = page.locator(".groupings").last.locator("h3").all_text_contents()
    assert [heading.split()[0] for heading in beside] == ["stch-set", "HOA", "TAG", "DMTG"]
    assert ["DMTG", "2", "52.97", "5.89", "+5.75", "0.99"] in rows(page, "Published")


@pytest.mark.parametrize(("name", "figure"), [("hostile", "loss_matrix"), ("hostile study", "together")])
def test_names_stay_text(visit, name, figure):
    page = visit(name)
    assert page.locator("script").count() == 0
    assert set(page.locator("#groups li").all_text_contents()) == {*HOSTILE[:-1], r"\x1b[31m:smile:"}
    assert set(page.locator(f"#{figure} text").all_text_contents()) >= set(HOSTILE[1:-1])


@pytest.mark.parametrize("name", ["hostile", "thousand", "study", "dense"])
def test_nothing_is_cut_off_on_a_phone_or_in_print(visit, name):
    page = visit(name)
    for media, width in (("screen", 360), ("print", 673)):  # A4 less the margins
        page.emulate_media(media=media)
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate(OVERFLOW) == 0
        assert page.evaluate(CLIPPED) == []


def test_a_run_shows_any_kind_of_task_and_its_samples(visit):
    page = visit("dense")
    assert rows(page, "Segmentation")[0][:5] == ["<b>roads", "0", "86.00", "93.00", "0.1750"]
    images = page.locator("#samples img").evaluate_all("all => all.map(one => [one.alt, one.naturalWidth])")
    assert images == [["Image", 8], ["<b>roads, true", 10], ["<b>roads, predicted", 11], ["Image", 9]]


def test_the_page_stresses_the_advised_row_and_never_chance(tmp_path):
    errors = {("som", 2): [6, 6.1, 6.2], ("random", 2): [4, 4.1, 4.2], ("mtl", 1): [5, 5.1, 5.2]}
    write_study(tmp_path, ["a", "b", "c"], errors, epochs=0, data={"name": "Table", "source": "yeast.arff"})
    html = write_report(tmp_path).read_text(encoding="utf-8")
    assert set(re.findall(r'class="best"><th scope="row">(\w+)', html)) == {"mtl"}
    assert "<h1>Groupings compared on yeast.arff</h1>" in html
    assert '<div id="answer"><p><b>One model is as good here.</b>' in html


def test_several_validations_an_epoch_are_drawn_apart(tmp_path):
    def change(results):
        results["monitor"] = "auroc"
        results["history"] = [entry | {"epoch": entry["epoch"] // 2} for entry in results["history"][:5]]
        results["best_epoch"] = 1

    write_run(tmp_path, ["a", "b", "c"], change=change)
    plot, figure = list(training_plots(StoredRun.load(tmp_path)))[-1], Figure()
    plot.draw(figure)
    assert figure.axes[0].lines[0].get_xdata().tolist() == [0, 0.5, 1, 1.5, 2]
    assert "“auroc” picked the epoch" in plot.caption


def test_the_page_of_thousands_of_tasks_is_small(tmp_path):
    tasks, generator = [f"store_{number}" for number in range(5000)], np.random.default_rng(0)
    errors = {entry: generator.uniform(2, 14, (2, 5000)) for entry in [("som", 2), ("mtl", 1)]}
    page = write_report(write_study(tmp_path, tasks, errors, epochs=0))
    assert page.stat().st_size < 600_000
    assert "Of 5,000 tasks, the 200 that gain least" in page.read_text(encoding="utf-8")
