"""The studies take hours at their real size, so these tests check that they still fit the package."""

import gzip
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from mtg.training.placement.placements import SteeredPlacement
from scripts.benchmarks import ROOT, ablation, equal_cost
from scripts.benchmarks.__main__ import main, study_files
from tests.tiny import TASKS, train

STUDIES = list(study_files())


@pytest.fixture
def benchmark(monkeypatch, capsys):
    """Runs `scripts/benchmark` in this process, and gives its exit status, standard output and standard error."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["benchmark", *arguments])
        for study in STUDIES:  # runpy warns of a module that a test has imported already
            monkeypatch.delitem(sys.modules, f"scripts.benchmarks.{study}", raising=False)
        try:
            status = main()
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def write_program(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/usr/bin/env bash\n{body}\n")
    path.chmod(0o755)


@pytest.fixture
def stand_in_for_mtg(monkeypatch):
    """Has the studies run a program that records its arguments in `commands`, and exits with a given status."""

    def install(status=0):
        program = Path("recorder").absolute()
        write_program(program, f'echo "$(printf "%q " "$@")" >>commands\nexit {status}')
        monkeypatch.setenv("MTG", str(program))

    return install


@pytest.mark.parametrize("arguments", [[], ["--help"]])
def test_the_list_has_a_sentence_for_each_study_and_no_helper(benchmark, arguments):
    status, output, _ = benchmark(*arguments)
    assert status == 0
    assert re.findall(r"^  (\w+) +[A-Z].*\.$", output, re.MULTILINE) == STUDIES
    assert {"ablation", "celeba", "speed"} <= set(STUDIES)
    assert "plain_baseline" not in output


def test_the_list_needs_no_torch():
    code = (
        "import sys; from scripts.benchmarks.__main__ import main; main(); sys.exit('torch' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True, capture_output=True)


@pytest.mark.parametrize("name", ["sped", "helpers", "__main__"])
def test_an_unknown_name_gets_the_known_ones(benchmark, name):
    status, output, error = benchmark(name)
    assert (status, output) == (2, "")
    assert error == f"There is no study {name!r}. The studies are {', '.join(STUDIES)}.\n"


@pytest.mark.parametrize("study", STUDIES)
def test_each_study_imports_and_shows_its_help(benchmark, study):
    status, output, _ = benchmark(study, "--help")
    assert status == 0
    command = "mtg compare" if study == "ablation" else f"scripts/benchmark {study}"
    assert f"usage: {command}" in output


def test_the_manual_names_only_studies_that_exist():
    manual = "".join(page.read_text() for page in ROOT.glob("docs/**/*.md"))
    assert set(re.findall(r"scripts/benchmark ([a-z_]+)", manual)) <= set(STUDIES)


def test_the_ablation_names_its_variants_as_its_stored_runs_do(benchmark, monkeypatch):
    def check(arguments):
        default, *variants = arguments[2].split(",")
        assert (default, arguments[3:]) == ("stch-set", ["--seeds", "0"])
        assert "__main__.NoProbe" in variants
        assert all(hasattr(sys.modules["__main__"], name.removeprefix("__main__.")) for name in variants)
        return 0

    monkeypatch.setattr("mtg.cli.main", check)
    assert benchmark("ablation", "--seeds", "0")[0] == 0


def test_the_variants_of_the_ablation_train_otherwise_than_the_default():
    def history(method):
        return train(method, method=method, trainer={"max_epochs": 2})["history"]

    default = history("stch-set")
    for variant in (ablation.AbsoluteMu, ablation.EarlyDistillation, ablation.NoProbe):
        assert history(f"{ablation.__name__}.{variant.__name__}") != default, variant
    method = ablation.NoHubDiscount()
    method.setup(TASKS, 2)
    assert method._placement.corrected(np.full((4, 4), 2.0)).max() == 2
    assert "corrected" in vars(SteeredPlacement)


def test_the_command_keeps_the_callers_folder_and_a_study_is_one_file():
    checkout = Path("checkout").absolute()
    shutil.copytree(ROOT / "scripts", checkout / "scripts")
    write_program(checkout / ".venv/bin/python", f'exec {shlex.quote(sys.executable)} "$@"')
    for name in ("pyproject.toml", ".venv/installed-benchmark,text"):  # equal, so nothing is installed
        (checkout / name).touch()
    (checkout / "scripts/benchmarks/new.py").write_text("import os, sys\nprint(os.getcwd(), sys.argv[1:])")
    output = subprocess.check_output(
        ["checkout/scripts/benchmark", "new", "a b"], env=os.environ | {"PYTHONPATH": ""}, text=True
    )
    assert output == f"{Path.cwd()} ['a b']\n"


def test_a_failed_command_ends_its_study(benchmark, stand_in_for_mtg):
    stand_in_for_mtg(status=3)
    assert benchmark("celeba", "celeba9", "faces", "out", "--shard", "0/8")[0] == 3
    (command,) = Path("commands").read_text().splitlines()
    assert command.startswith("compare --config celeba9 --data.root faces --shard 0/8 --out out ")


def test_a_third_of_the_series_are_kept_whole():
    Path("all.csv.gz").write_bytes(gzip.compress(b"task,y\na,1\nb,2\nc,3\nd,4\na,5\nb,6\n"))
    equal_cost.write_every_third_series(Path("all.csv.gz"), Path("third.csv"))
    assert Path("third.csv").read_text() == "task,y\na,1\nd,4\na,5\n"


@pytest.mark.slow
@pytest.mark.parametrize("study", ["equal_cost compare {0} out", "celeba celeba9 {0}/celeba out"])
def test_mtg_takes_the_commands_of_a_study(study, shared, benchmark, stand_in_for_mtg, cli):
    stand_in_for_mtg()
    assert benchmark(*(word.format(shared) for word in study.split()))[0] == 0
    commands = Path("commands").read_text().splitlines()
    assert len(commands) > 4
    for command in commands:
        with pytest.raises(SystemExit, match=r"^0$"):
            cli(*shlex.split(command), "--print_config")
