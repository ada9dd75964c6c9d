"""Lists the studies, or runs one. Listing imports none of them, since that would load torch."""

import ast
import runpy
import sys
from pathlib import Path

USAGE = """usage: scripts/benchmark NAME [ARGUMENTS]

studies:
{studies}

`scripts/benchmark NAME --help` shows a study's arguments."""


def study_files() -> dict[str, Path]:
    """Find each study's file, by the study's name."""
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("[!_.]*.py"))}


def summary(path: Path) -> str:
    """Read the first line of a file's docstring."""
    docstring = ast.get_docstring(ast.parse(path.read_bytes())) or ""
    return docstring.partition("\n")[0]


def main() -> int:
    """Run the study that the command line names, or list them all, and return the exit status."""
    name, *arguments = sys.argv[1:] or ["--help"]
    files = study_files()
    if name in ("-h", "--help"):
        lines = [f"  {study:<16} {summary(path)}" for study, path in files.items()]
        print(USAGE.format(studies="\n".join(lines)))
        return 0
    if name not in files:
        print(f"There is no study {name!r}. The studies are {', '.join(files)}.", file=sys.stderr)
        return 2
    # The study becomes the main module, with its own arguments alone. Stored runs name its classes as
    # `__main__.NAME`, and a run on several devices starts the main module again with the same arguments.
    sys.argv[1:] = arguments
    runpy.run_module(f"scripts.benchmarks.{name}", run_name="__main__", alter_sys=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
