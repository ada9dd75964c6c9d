"""Where the presets and the published results are, in a wheel or in a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_ROOT = _PACKAGE / "_bundled" if (_PACKAGE / "_bundled").is_dir() else _PACKAGE.parent

PRESETS = _ROOT / "configs"
PUBLISHED = _ROOT / "data" / "published"
