import ast
import graphlib
import importlib
import subprocess
import sys
from pathlib import Path

import pytest
from torch import nn

import mtg
from mtg.data import Preprocessor
from mtg.layouts import Layout
from mtg.layouts.served import ServedModels

PACKAGE = Path(mtg.__file__).parent
LAYERS = """errors progress notes classes devices files scalarization grouping tasks data layouts models training config
inference runs problems studies report run api sklearn cli"""
ORDER = LAYERS.split()


def module_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")


TREES = {module_of(path): ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}
LAYOUT_HOMES = ("mtg.data", "mtg.layouts", "mtg.tasks")
# What tells one layout, or one kind of input, from another, besides their classes.
LAYOUT_MARKS = """OwnInputs OwnTargets OwnLabels LabelMatrix MapLabels own_examples can_pool PooledHead PerPixelKind
Images Dense Files Datasets"""
# Torch modules that are no kind of backbone: any code may name them.
NO_BACKBONES = {"ModelSet", "LinearPath", "ForestPath"}


def subclasses_of(base):
    """Those in mtg, at any depth."""
    for module in TREES.keys() - {"mtg.__main__"}:
        importlib.import_module(module)
    found = [base]
    for cls in found:
        found += cls.__subclasses__()
    return [cls for cls in found[1:] if cls.__module__.startswith("mtg.")]


def names_in(tree):
    nodes = list(ast.walk(tree))
    imported = {node.name for node in nodes if isinstance(node, ast.alias)}
    return imported | {getattr(node, "id", None) or getattr(node, "attr", None) for node in nodes}


def strays(names, homes):
    """By module outside these packages, which of the names it has."""
    found = {module: names_in(tree) & names for module, tree in TREES.items() if not module.startswith(homes)}
    return {module: names for module, names in found.items() if names}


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
    classes = {cls.__name__ for base in (Layout, ServedModels, Preprocessor) for cls in subclasses_of(base)}
    assert classes >= {"SharedExamples", "OwnExamples", "Pooled", "Maps", "RoutedModels", "TextPreprocessor"}
    assert strays(classes | set(LAYOUT_MARKS.split()), LAYOUT_HOMES) == {}


def test_no_code_outside_the_layouts_compares_the_setting_heads():
    for module, tree in TREES.items():
        if not module.startswith((*LAYOUT_HOMES, "mtg.config.schema")):
            values = {node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)}
            assert values.isdisjoint({"own", "pooled", "pooled_by_task"}), module


def test_only_their_home_knows_the_kinds_of_backbone():
    in_models = [cls for cls in subclasses_of(nn.Module) if cls.__module__.startswith("mtg.models")]
    kinds = {cls.__name__ for cls in in_models} - NO_BACKBONES | {"TaskAware", "Mixture"}
    assert kinds >= {"FrozenStem", "TextEncoder", "AdaptedLayers", "Trunk", "SideBySide", "ResidualMLP"}
    assert strays(kinds, ("mtg.models", "mtg.layouts")) == {}


def test_the_core_has_one_statement_a_line():
    for module, tree in TREES.items():
        if module.startswith(("mtg.training", "mtg.layouts", "mtg.models", "mtg.runs")):
            for node in ast.walk(tree):
                is_double = isinstance(node, ast.Assign) and all(
                    isinstance(side, ast.Tuple) for side in (node.targets[0], node.value)
                )
                assert not is_double, f"{module}, line {node.lineno}: assign one name a line"
                assert not isinstance(node, ast.NamedExpr), (
                    f"{module}, line {node.lineno}: assign on its own line"
                )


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
