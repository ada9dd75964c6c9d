"""The studies behind the manual's figures, which `scripts/benchmark` lists and runs.

To add a study, add a file here. The first line of its docstring is its line in the list, and it reads its
arguments under `if __name__ == "__main__"`. Code that is no study goes in `helpers/`.
"""

from pathlib import Path

ROOT = Path(__file__).parents[2]
