"""Time `mtg fit` on the celeba9 net beside plain PyTorch and its convolutions alone.

mtg's time is the whole call: decoding into a cold cache, training, checkpoint, scoring, model and page.

    scripts/benchmark speed data/celeba
"""

import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import torch
from jsonargparse import auto_cli
from torch import nn

from mtg.api import fit
from mtg.data.images.celeba import NINE
from mtg.runs.hardware import has_bfloat16
from scripts.benchmarks.helpers import plain_baseline

GROUPS = 3


def link_subset(root: Path, folder: Path, sizes: dict[str, int]) -> None:
    """Make `folder` a CelebA folder with the first images of each split. `sizes` is counted down as it fills."""
    (folder / "img_align_celeba").mkdir(parents=True)
    for name in ("list_attr_celeba.txt", "list_eval_partition.txt"):
        (folder / name).symlink_to(root / name)
    for line in (root / "list_eval_partition.txt").read_text().splitlines():
        name, split = line.split()
        if sizes[split] > 0 and (root / "img_align_celeba" / name).exists():
            (folder / "img_align_celeba" / name).symlink_to(root / "img_align_celeba" / name)
            sizes[split] -= 1


def convolutions_alone(width: int, batch_size: int, steps: int) -> Callable[[], None]:
    """Build a function that runs only the nets' convolutions, forward and backward, for so many steps."""
    layout = torch.channels_last
    images = torch.rand(batch_size, 3, 64, 64).to(memory_format=layout)
    maps = torch.rand(batch_size, width, 31, 31).to(memory_format=layout).requires_grad_()
    work = []
    for inputs in (images, maps, maps):
        layer = nn.Conv2d(inputs.shape[1], width, 3, padding=1, bias=False).to(memory_format=layout)
        work.append((layer, inputs, torch.rand_like(layer(inputs))))

    def run() -> None:
        for layer, inputs, gradient in work * (steps * GROUPS):
            layer(inputs).backward(gradient)
            maps.grad = None

    return run


def time_each(runs: dict[str, Callable[[], dict | None]]) -> None:
    """Call each function, and print its time with the validation figures that it returns, if any."""
    seconds = {}
    for name, run in runs.items():
        start = time.perf_counter()
        figures = run()
        seconds[name] = time.perf_counter() - start
        speed_up = seconds["plain PyTorch"] / seconds[name]
        scores = ""
        if figures:
            scores = f"validation error {figures['total_error']:.1f}, loss {figures['mean_loss']:.4f}"
        print(f"{name:20}{seconds[name]:7.1f} s {speed_up:6.2f}×  {scores}")
    share = seconds["convolutions alone"] / seconds["mtg, float32"]
    print(f"mtg in float32 runs at {share:.0%} of the limit.")


def main(
    root: Path,
    steps: int = 12,
    epochs: int = 1,
    val: int = 256,
    width: int = 64,
    batch_size: int = 256,
    seed: int = 0,
) -> None:
    """Print the time of each way to train the celeba9 net, and its speed-up over plain PyTorch.

    Args:
        root: CelebA, with its two lists and img_align_celeba/ side by side.
        steps: Batches in an epoch.
        val: Images to validate on.
    """
    with tempfile.TemporaryDirectory() as scratch:
        faces = Path(scratch) / "celeba"
        link_subset(root.absolute(), faces, {"0": steps * batch_size, "1": val, "2": 16})

        def with_mtg(precision: str) -> dict:
            os.environ["MTG_CACHE"] = f"{scratch}/cache-{precision}"
            run = fit(
                "celeba9",
                out=f"{scratch}/{precision}",
                method="stch-set-paper",  # the baseline's mathematics
                seed=seed,
                data={"root": faces, "batch_size": batch_size},
                backbone={"width": width},
                trainer={"max_epochs": epochs, "precision": precision, "accelerator": "cpu"},
            )
            return run.results["val"]

        # The baseline goes first, since mtg tunes the allocator for the whole process.
        runs = {
            "plain PyTorch": lambda: plain_baseline.train(
                faces, NINE.split(","), GROUPS, width, batch_size, epochs, seed
            ),
            "mtg, float32": lambda: with_mtg("32-true"),
            "convolutions alone": convolutions_alone(width, batch_size, steps * epochs),
        }
        if has_bfloat16(torch.device("cpu")):
            runs["mtg, bfloat16"] = lambda: with_mtg("bf16-mixed")
        else:
            print("This CPU has no bfloat16.")
        time_each(runs)


if __name__ == "__main__":
    auto_cli(main, prog="scripts/benchmark speed")
