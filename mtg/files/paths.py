"""The names of mtg's own files: in a run's folder, in a study's, and those that come with the package."""

from pathlib import Path

CONFIG = "config.yaml"
DATA = "data.json"
RESULTS = "results.json"
HELD_OUT = "held_out.safetensors"
AFFINITY = "affinity.safetensors"
GROUPING = "grouping.json"
MODEL = "model"
CHECKPOINTS = "checkpoints"
SAMPLES = "samples"
READS = "reads"
LEADING_COLUMNS = "reads/columns.json"
LOGS = "logs"
SEARCH = "search"
PAGE = "report.html"
FAILURE = "error.txt"

STUDY = "study.json"
SLURM = "slurm"
RECIPE = "recipe.yaml"

_PACKAGE = Path(__file__).parents[1]
_ROOT = _PACKAGE / "_bundled" if (_PACKAGE / "_bundled").is_dir() else _PACKAGE.parent

PRESETS = _ROOT / "configs"
PUBLISHED = _ROOT / "data" / "published"
