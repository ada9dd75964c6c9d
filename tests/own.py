"""Tasks that each have their own examples, small enough for a run of a second."""

import numpy as np
import pandas as pd
import torch
from torch import nn

from mtg.data import Datasets, Table, Task

SIZES = {"pets": 60, "NA": 40, "007": 90, "fruit": 70}


def shops():
    """One label column with every kind of task, on scales of their own."""
    random = np.random.default_rng(0)
    shop = random.permutation(np.repeat(list(SIZES), list(SIZES.values())))
    x = random.standard_normal((len(shop), 3)).round(3)
    labels = {
        "pets": np.where(x[:, 0] > 0, "dog", "cat"),
        "NA": (1e6 + 50 * x[:, 1]).astype(str),
        "007": (0.01 * x[:, 2]).round(5).astype(str),
        "fruit": np.array(["fig", "pear", "plum"])[x.argmax(axis=1)],
    }
    y = [labels[name][row] for row, name in enumerate(shop)]
    return pd.DataFrame(x, columns=list("abc")).assign(shop=shop, y=y)


class Shops(Table):
    def __init__(self, batch_size: int = 16):
        super().__init__(shops(), "y", task_column="shop", batch_size=batch_size)


class Stores(Table):
    """Many tasks of few rows. Even ones rise with the price, and odd ones with the weather."""

    def __init__(self, stores: int = 12, rows: int = 24, form: str = "numbers", batch_size: int = 32):
        random = np.random.default_rng(0)
        store, x = np.arange(stores * rows) % stores, random.standard_normal((stores * rows, 6))
        signal = x[np.arange(len(x)), store % 2] + 0.1 * random.standard_normal(len(x))
        labels = {
            "numbers": 1000 + 10 * signal,
            "own scales": 10.0 ** (store % 3) * (store + x[:, 0] + 0.1 * signal),
            "classes": np.array(["low", "mid", "high"])[np.digitize(signal, [-0.4, 0.4])],
        }
        self.frame = pd.DataFrame(x).add_prefix("x").assign(store=store, y=labels[form])
        super().__init__(self.frame, "y", task_column="store", batch_size=batch_size)


class Sensors(Datasets):
    """A Dataset for each task. The last has no test data."""

    def __init__(self, batch_size: int = 16):
        def part(count, column):
            x = torch.randn(count, 4, generator=random)
            return list(zip(x, (x[:, column] > 0).tolist(), strict=True))

        random, names = torch.Generator().manual_seed(0), ["left", "right", "spare"]
        splits = [
            {name: part(count, column) for column, name in enumerate(some)}
            for count, some in ((32, names), (6, names), (5, names[:2]))
        ]
        super().__init__(*splits, tasks=[Task(name) for name in names], batch_size=batch_size)


class FrozenBase(nn.Module):
    """A large layer that is the same in every model, and a small one that trains."""

    def __init__(self, pretrained: bool = True):
        super().__init__()
        self.base, self.adapter = nn.Linear(4, 500).requires_grad_(False), nn.Linear(500, 2)
        for weight in self.base.parameters() if pretrained else ():
            weight.copy_(torch.arange(weight.numel()).sin().view_as(weight))

    def forward(self, inputs):
        return self.adapter(self.base(inputs).tanh())
