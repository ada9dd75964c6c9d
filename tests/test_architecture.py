import ast
import graphlib
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import mtg

PACKAGE = Path(mtg.__file__).parent
LAYERS = """errors progress notes classes devices files scalarization grouping tasks data layouts models training config
inference runs problems studies report run api sklearn cli"""
ORDER = LAYERS.split()


def module_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")


TREES = {module_of(path): ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}
# What tells one layout, or one kind of input, from another.
CASES = """OwnInputs OwnTargets OwnLabels LabelMatrix MapLabels own_examples SharedExamples OwnExamples Maps
RoutedModels PerPixelKind TablePreprocessor PicturePreprocessor DensePreprocessor ArrayPreprocessor FilePreprocessor
Images Dense Files Datasets"""


def imports_of(module):
    """Also those inside functions, and those for type checkers alone."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{module} has a relative import"
            for alias in node.names:
                name = ".".join(filter(None, [getattr(node, "module", None), alias.name]))
                if name.partition(".")[0] == "mtg":
                    yield name if name in TREES else node.module


def test_imports_run_one_way():
    for module in TREES.keys() - {"mtg", "mtg.__main__"}:
        floors = {name.split(".")[1] for name in imports_of(module)}
        assert floors <= set(ORDER[: ORDER.index(module.split(".")[1]) + 1]), module


def test_imports_make_no_circle():
    graph = {module: set(imports_of(module)) for module in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_only_their_homes_know_the_layouts_and_the_kinds_of_input():
    for module, tree in TREES.items():
        if not module.startswith(("mtg.data", "mtg.layouts", "mtg.tasks")):
            names = {getattr(node, "id", None) or getattr(node, "attr", None) for node in ast.walk(tree)}
            assert names.isdisjoint(CASES.split()), module


@pytest.mark.parametrize(
    "name",
    ["", ".scalarization", ".grouping", ".tasks", ".data", ".models", ".training", ".training.methods"],
)
def test_every_public_name_exists(name):
    module = importlib.import_module(f"mtg{name}")
    assert all(getattr(module, public).__doc__ for public in module.__all__)


def test_help_needs_no_torch():
    code = "import sys; from mtg.cli import main; main(['--help']); sys.exit('torch' in sys.modules)"
    assert (
        "benchmark"
        in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    )


@pytest.mark.parametrize("command", ["fit", "evaluate", "compare", "predict", "export"])
def test_each_command_has_help(command, cli, capsys):
    with pytest.raises(SystemExit, match="0"):
        cli(command, "--help")
    assert f"usage: mtg {command}" in capsys.readouterr().out
