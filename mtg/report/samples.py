"""The example images of a run with per-pixel tasks, ready to stand inside its page."""

import base64
from pathlib import Path

from mtg.studies.stored import StoredRun

_FOLDER = "samples"
_MOST_EXAMPLES, _MOST_TASKS = 6, 8
_MOST_BYTES = 4_000_000  # no further example is added beyond this

Captioned = tuple[str, str]


def samples(run: StoredRun) -> list[list[list[Captioned]]]:
    """For each example: its image, then each task's true and predicted maps, as captions and data URLs."""
    files, tasks = {path.stem: path for path in (run.folder / _FOLDER).glob("*.png")}, run.tasks
    numbers = [stem.removesuffix("-image") for stem in files if stem.endswith("-image")]
    examples, size = [], 0
    for number in sorted(filter(str.isdecimal, numbers), key=int)[:_MOST_EXAMPLES]:
        blocks = [[("Image", _data_url(files[f"{number}-image"]))]]
        for index, task in enumerate(tasks):
            maps = {side: files.get(f"{number}-{index}-{side}") for side in ("true", "predicted")}
            if any(maps.values()) and len(blocks) <= _MOST_TASKS:
                blocks.append([(f"{task}, {side}", _data_url(path)) for side, path in maps.items() if path])
        examples.append(blocks)
        size += sum(len(url) for block in blocks for _, url in block)
        if size > _MOST_BYTES:
            break
    return examples


def _data_url(path: Path) -> str:
    return f"data:image/png;base64,{base64.b64encode(path.read_bytes()).decode()}"
