"""Token sequences of varying length, as dict items, and a recurrent backbone for them."""

import torch
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import Dataset

from tests.tiny import TINY


class Sequences(Dataset):
    def __init__(self, count: int, seed: int):
        random = torch.Generator().manual_seed(seed)
        lengths = torch.randint(2, 9, (count,), generator=random).tolist()
        self.tokens = [torch.randint(1, 7, (length,), generator=random) for length in lengths]

    def __len__(self):
        return len(self.tokens)

    def __getitem__(self, row):
        tokens = self.tokens[row]
        return {
            "tokens": tokens,
            "labels": [1 in tokens, 2 in tokens, None if row % 5 == 0 else tokens[-1] > 3],
        }


def pad(items):
    tokens = pad_sequence([item["tokens"] for item in items], batch_first=True)
    return {"tokens": tokens, "mask": tokens > 0, "labels": [item["labels"] for item in items]}


class Pooled(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(7, 12)

    def forward(self, inputs):
        return self.embedding(inputs["tokens"]).masked_fill(~inputs["mask"][..., None], -9).amax(dim=1)


def part(count, seed):
    return {"class_path": "tests.sequences.Sequences", "init_args": {"count": count, "seed": seed}}


SEQUENCES = TINY | {
    "data": {
        "class_path": "Datasets",
        "train": part(192, 0),
        "val": part(37, 1),
        "test": part(53, 2),
        "tasks": ["one", "two", "ends_high"],
        "collate_fn": "tests.sequences.pad",
        "batch_size": 16,
    },
    "backbone": {"class_path": "tests.sequences.Pooled"},
    "optimizer": {"lr": 0.1},
    "trainer": TINY["trainer"] | {"max_epochs": 5, "callbacks": [{"class_path": "tests.tiny.Interrupt"}]},
}
