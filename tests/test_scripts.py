"""The scripts take hours at their real size, so these tests check that they still fit the package."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[1] / "scripts"


@pytest.mark.slow
def test_every_python_script_imports():
    names = ", ".join(script.stem for script in SCRIPTS.glob("*.py"))
    subprocess.run([sys.executable, "-B", "-c", f"import {names}"], cwd=SCRIPTS, check=True)


@pytest.mark.slow
@pytest.mark.parametrize("script", ["compare_equal_cost {0} out", "compare_celeba celeba9 {0}/celeba out"])
def test_mtg_takes_the_commands_of_a_study_script(script, shared, cli):
    recorder = Path("recorder").absolute()
    recorder.write_text('#!/usr/bin/env bash\necho "$(printf "%q " "$@")" >>commands\n')
    recorder.chmod(0o755)
    name, *arguments = (word.format(shared) for word in script.split())
    subprocess.run([SCRIPTS / name, *arguments], env=os.environ | {"MTG": str(recorder)}, check=True)
    commands = Path("commands").read_text().splitlines()
    assert len(commands) > 4
    for command in commands:
        with pytest.raises(SystemExit, match=r"^0$"):
            cli(*shlex.split(command), "--print_config")
