"""Check the grouping of a user's own module: planted groups, the digits beside the built-in path, and a step's time.

scripts/benchmark own_module planted
scripts/benchmark own_module digits
scripts/benchmark own_module speed
"""

import argparse
import logging
import statistics
import tempfile
import time
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

import mtg
from mtg.data import Digits
from mtg.data.batch import to_model_input
from mtg.data.examples import SPLITS
from mtg.models import SmallResNet
from mtg.runs.training import quiet_lightning
from tests.modules.users import PLANTED, Lit, Rows

DIGITS = Digits()
QUIET = {"enable_progress_bar": False, "precision": "32-true"}
TIMED_STEPS = 60
ROUNDS = 5


class DigitsModule(LightningModule):
    """Has the network and the recipe of the preset `digits`, as a user would write them."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(SmallResNet((8,), stride=1), nn.Flatten(), nn.Linear(8 * 8 * 8, 9))
        self.layers[2].weight.data *= 0.1  # mtg's own heads start small too
        self.names = [task.name for task in DIGITS.tasks]

    def task_losses(self, batch: list[Tensor]) -> dict[str, Tensor]:
        images, labels = batch
        losses = functional.binary_cross_entropy_with_logits(self.layers(images), labels, reduction="none")
        return dict(zip(self.names, losses.mean(dim=0), strict=True))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return torch.stack(list(self.task_losses(batch).values())).sum()

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), 0.01)
        steps = int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimizer, 0.01, steps, pct_start=0.1, cycle_momentum=False
        )
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


class StepTimes(Callback):
    """Records the CPU time from one step's start to the next, which includes reading the batch."""

    starts: list[float] = []  # noqa: RUF012 (a run builds its own callback, so the class holds them)

    def on_train_batch_start(self, *_: Any) -> None:
        self.starts.append(time.process_time())

    @classmethod
    def median(cls) -> float:
        """Give the median step since the last call, in seconds."""
        seconds = torch.tensor(cls.starts, dtype=torch.float64).diff().median()
        cls.starts.clear()
        return float(seconds)


def digit_loaders() -> list[DataLoader]:
    """Put the built-in digits into plain loaders."""
    examples = DIGITS.examples
    loaders = []
    for split in SPLITS:
        rows = examples.splits[split]
        images = to_model_input(torch.from_numpy(examples.inputs[rows]))
        items = TensorDataset(images, torch.as_tensor(examples.targets)[rows])
        loaders.append(DataLoader(items, 128, shuffle=split == "train"))
    return loaders


def fitted(*config: str, **settings: Any) -> tuple[set[frozenset[str]], float]:
    """Train one run, and give its groups and its mean test loss."""
    with tempfile.TemporaryDirectory() as folder:
        run = mtg.fit(list(config), out=folder, **settings)
        return set(map(frozenset, run.grouping.groups)), run.results["test"]["mean_loss"]


def planted(seeds: list[int]) -> None:
    """Train the tests' module, which has token inputs, dict batches, and a Poisson and a quantile loss."""
    found = 0
    for seed in seeds:
        data = Rows(train=4096, batch_size=128, scored=400)
        groups, _ = fitted(model=Lit, data=data, seed=seed, trainer=QUIET | {"max_epochs": 20})
        found += groups == PLANTED
        print(f"seed {seed}: {'the planted groups' if groups == PLANTED else groups}", flush=True)
    print(f"{found} of {len(seeds)}")


def digits(seeds: list[int]) -> None:
    """Train the digits as a user's module and as the built-in preset."""
    trainer = QUIET | {"max_epochs": 10}
    for seed in seeds:
        own_groups, own_loss = fitted(model=DigitsModule, data=digit_loaders(), seed=seed, trainer=trainer)
        groups, loss = fitted("digits", serve="one", seed=seed, trainer=trainer)
        same = "the same" if own_groups == groups else "other"
        print(f"seed {seed}: {same} groups, loss {own_loss:.4f} against {loss:.4f} built in", flush=True)


def speed() -> None:
    """Time a step of three grouped modules against three steps of one module under Lightning, in turns."""
    loaders = digit_loaders()
    ratios = []
    for _ in range(ROUNDS):
        with quiet_lightning():
            silent = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}
            trainer = Trainer(max_steps=TIMED_STEPS, callbacks=[StepTimes()], **silent, **QUIET)
            trainer.fit(DigitsModule(), loaders[0])
        plain = StepTimes.median()
        fitted(
            model=DigitsModule,
            data=loaders,
            trainer=QUIET | {"max_steps": TIMED_STEPS, "callbacks": [StepTimes]},
        )
        ratios.append(StepTimes.median() / (3 * plain))
    print(
        f"A step takes {statistics.median(ratios):.2f} times three plain ones ({min(ratios):.2f} to {max(ratios):.2f})."
    )


def main() -> None:
    """Run the check that the command line names."""
    parser = argparse.ArgumentParser(
        "scripts/benchmark own_module", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("check", choices=["planted", "digits", "speed"])
    parser.add_argument("--seeds", nargs="+", type=int)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    if options.check == "planted":
        planted(options.seeds or list(range(10)))
    elif options.check == "digits":
        digits(options.seeds or list(range(5)))
    else:
        speed()


if __name__ == "__main__":
    main()
