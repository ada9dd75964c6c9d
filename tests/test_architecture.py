import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import mtg

PACKAGE = Path(mtg.__file__).parent
LAYERS = """errors classes devices files scalarization grouping tasks data models training config inference runs
problems studies report api cli"""
ORDER = LAYERS.split()


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            for alias in node.names:
                package, *rest = ".".join(filter(None, [getattr(node, "module", None), alias.name])).split(
                    "."
                )
                if package == "mtg":
                    yield rest[0]


def test_imports_run_one_way():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if not layer.startswith("__"):
            assert set(imported_layers(path)) <= set(ORDER[: ORDER.index(layer) + 1]), path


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
