"""Modules and data as a user would write them, with no word of mtg."""

import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, IterableDataset

KINDS = ("class", "count", "quantile")
NAMES = [f"{kind}{group}" for group in range(3) for kind in KINDS]
PLANTED = {frozenset(f"{kind}{group}" for kind in KINDS) for group in range(3)}
LEVELS = 8  # of each token


def rows(count, seed):
    """Twelve tokens in three fields. Each field has a class, a count and a quantile that depend on it alone."""
    random = torch.Generator().manual_seed(seed)
    tokens = torch.randint(LEVELS, (count, 12), generator=random)
    columns = {"tokens": tokens + LEVELS * torch.arange(12)}
    for group, (a, b, c, d) in enumerate(((tokens - 3.5) / 2.3).T.split(4)):
        hidden = torch.sin(2 * a + b) + torch.tanh(2 * c * d)
        columns[f"class{group}"] = torch.bucketize(hidden, torch.tensor([-0.5, 0.5]))
        columns[f"count{group}"] = torch.poisson((1 + hidden).exp(), random)
        columns[f"quantile{group}"] = hidden + 0.2 * torch.randn(count, generator=random)
    return [
        {"id": f"row {row}", **{name: values[row] for name, values in columns.items()}}
        for row in range(count)
    ]


class Rows(pl.LightningDataModule):
    def __init__(self, train=192, batch_size=32, scored=96):
        super().__init__()
        self.sizes = [train, scored, scored]
        self.batch_size = batch_size

    def setup(self, stage):
        self.train, self.val, self.test = (rows(size, seed) for seed, size in enumerate(self.sizes))

    def train_dataloader(self):
        return DataLoader(self.train, self.batch_size, shuffle=True)

    def val_dataloader(self):
        return DataLoader(self.val, 20)

    def test_dataloader(self):
        return DataLoader(self.test, 20)


class Streamed(IterableDataset):
    """It has no length. With no count, it never ends."""

    def __init__(self, count=None):
        self.count = count

    def __iter__(self):
        yield from rows(self.count or 64, seed=5)
        while self.count is None:
            yield from rows(64, int(torch.randint(10**6, ())))


class Plain(nn.Module):
    def __init__(self, width=16, reduction="mean"):
        super().__init__()
        self.reduction = reduction
        self.embedding = nn.Embedding(12 * LEVELS, 2)
        self.body = nn.Sequential(
            nn.Flatten(), nn.Linear(24, width), nn.SiLU(inplace=True), nn.Linear(width, width), nn.SiLU()
        )
        self.heads = nn.ModuleDict({name: nn.Linear(width, 3 if "class" in name else 1) for name in NAMES})

    def forward(self, tokens):
        hidden = self.body(self.embedding(tokens))
        return {name: head(hidden).squeeze(1) for name, head in self.heads.items()}

    def task_losses(self, batch):
        assert all(isinstance(text, str) for text in batch["id"])
        losses = {}
        for name, output in self(batch["tokens"]).items():
            if "class" in name:
                loss = functional.cross_entropy(output, batch[name], reduction="none")
            elif "count" in name:
                loss = functional.poisson_nll_loss(output, batch[name], reduction="none")
            else:
                loss = torch.maximum(0.9 * (batch[name] - output), 0.1 * (output - batch[name]))
            losses[name] = loss.mean() if self.reduction == "mean" else loss
        return losses


class Habits:
    """What a LightningModule of either package usually has."""

    def __init__(self, width: int = 16, lr: float = 0.02):
        super().__init__()
        self.save_hyperparameters()
        self.net = Plain(width)

    def task_losses(self, batch):
        assert batch["tokens"].device.type == self.device.type
        losses = self.net.task_losses(batch)
        self.log("epoch", self.current_epoch, prog_bar=True)
        self.log_dict(losses)
        return losses

    def task_metrics(self, batch):
        outputs = self.net(batch["tokens"])
        return {
            "class0": {"accuracy": (outputs["class0"].argmax(dim=1) == batch["class0"]).float().mean()},
            "count0": {"mae": (outputs["count0"].exp() - batch["count0"]).abs()},
        }

    def training_step(self, batch):
        return sum(self.task_losses(batch).values())

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters(), self.hparams.lr)
        steps = self.trainer.estimated_stepping_batches
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimizer, self.hparams.lr, total_steps=steps, pct_start=0.1
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


class Lit(Habits, pl.LightningModule):
    pass


def first_group(module, batch):
    return {name: loss for name, loss in module.task_losses(batch).items() if name.endswith("0")}
