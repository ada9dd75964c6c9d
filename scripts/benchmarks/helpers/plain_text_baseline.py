"""K adapters on the last layer of a frozen MiniLM, in plain PyTorch: the yardstick of the study `text`.

It does the least that such a run needs. The groups are fixed, and it neither validates nor stores anything.
"""

from pathlib import Path

import pandas as pd
import torch
from jsonargparse import auto_cli
from torch import Tensor, nn
from torch.nn import functional
from transformers import AutoModel, AutoTokenizer

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
BATCH_SIZE = 64
RANK = 8


class Adapted(nn.Module):
    """Add K low-rank corrections to a frozen linear layer. Each row gets that of its group."""

    def __init__(self, frozen: nn.Linear, groups: int) -> None:
        super().__init__()
        self.frozen = frozen
        self.down = nn.Parameter(
            0.6 * torch.randn(groups, frozen.in_features, RANK) / frozen.in_features**0.5
        )
        self.up = nn.Parameter(torch.zeros(groups, RANK, frozen.out_features))

    def forward(self, inputs: Tensor, group: Tensor) -> Tensor:
        return self.frozen(inputs) + inputs @ self.down[group] @ self.up[group]


class LastLayer(nn.Module):
    """Apply BERT's last layer with adapters, a mean over the tokens, and a head for each task."""

    def __init__(self, layer: nn.Module, classes: Tensor, groups: int) -> None:
        super().__init__()
        attention = layer.attention.self
        mixing = layer.attention.output
        linears = [attention.query, attention.key, attention.value, mixing.dense]
        linears += [layer.intermediate.dense, layer.output.dense]
        self.adapted = nn.ModuleList(Adapted(linear, groups) for linear in linears)
        self.norms = nn.ModuleList([mixing.LayerNorm, layer.output.LayerNorm])
        self.attention_heads = attention.num_attention_heads
        self.groups = groups
        self.is_absent = torch.arange(int(classes.max())) >= classes[:, None]
        self.weights = nn.Parameter(torch.zeros(*self.is_absent.shape, attention.query.in_features))
        self.biases = nn.Parameter(torch.zeros(self.is_absent.shape))

    def forward(self, states: list[Tensor], task: Tensor) -> Tensor:
        lengths = torch.tensor([len(state) for state in states])
        group = task % self.groups
        tokens = nn.utils.rnn.pad_sequence(states, batch_first=True).float()
        mask = torch.arange(tokens.shape[1]) < lengths[:, None]
        *projections, mix, widen, narrow = self.adapted
        query, key, value = (
            project(tokens, group).unflatten(2, (self.attention_heads, -1)).transpose(1, 2)
            for project in projections
        )
        attended = functional.scaled_dot_product_attention(query, key, value, mask[:, None, None])
        tokens = self.norms[0](tokens + mix(attended.transpose(1, 2).flatten(2), group))
        tokens = self.norms[1](tokens + narrow(functional.gelu(widen(tokens, group)), group))
        features = (tokens * mask[..., None]).sum(dim=1) / lengths[:, None]
        logits = (self.weights[task] @ features[..., None])[..., 0] + self.biases[task]
        return logits.masked_fill(self.is_absent[task], -1e4)


def lower_states(encoder: nn.Module, table: pd.DataFrame, max_length: int) -> list[Tensor]:
    """Compute each text's tokens after the encoder's layers, which run once on texts of similar length."""
    tokenizer = AutoTokenizer.from_pretrained(ENCODER)
    texts = [
        tokenizer(text, pair or None, truncation=True, max_length=max_length)
        for text, pair in zip(table["text"], table["text_pair"], strict=True)
    ]
    lengths = torch.tensor([len(text["input_ids"]) for text in texts])
    states = {}
    for rows in lengths.argsort().split(BATCH_SIZE):
        outputs = encoder(**tokenizer.pad([texts[row] for row in rows], return_tensors="pt"))
        for row, state in zip(rows.tolist(), outputs.last_hidden_state, strict=True):
            states[row] = state[: lengths[row]].half()
    return [states[row] for row in range(len(texts))]


def main(path: Path, groups: int, epochs: int, max_length: int) -> None:
    """Train on a table with the columns task, text, text_pair, label and split, and print the test loss."""
    torch.manual_seed(0)
    table = pd.read_csv(path, keep_default_na=False)
    task = torch.tensor(pd.factorize(table["task"])[0])
    labels = table.groupby("task", sort=False)["label"]
    label = torch.tensor(labels.transform(lambda names: pd.factorize(names)[0]).to_numpy(int))
    train = torch.tensor(table.index[table["split"] == "train"].tolist())
    test = torch.tensor(table.index[table["split"] == "test"].tolist())

    encoder = AutoModel.from_pretrained(ENCODER).eval().requires_grad_(False)
    model = LastLayer(encoder.encoder.layer.pop(-1), torch.tensor(labels.nunique().tolist()), groups)
    states = lower_states(encoder, table, max_length)
    lengths = torch.tensor([len(state) for state in states])

    def losses(rows: Tensor) -> Tensor:
        logits = model([states[row] for row in rows], task[rows])
        return functional.cross_entropy(logits, label[rows], reduction="none")

    optimizer = torch.optim.AdamW([one for one in model.parameters() if one.requires_grad], fused=True)
    steps = epochs * len(train.split(BATCH_SIZE))
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, total_steps=steps, pct_start=0.1)
    for _ in range(epochs):
        noisy_lengths = lengths[train] + 8 * torch.rand(len(train))
        batches = train[noisy_lengths.argsort()].split(BATCH_SIZE)
        for index in torch.randperm(len(batches)):
            optimizer.zero_grad()
            losses(batches[index]).mean().backward()
            optimizer.step()
            schedule.step()
    with torch.no_grad():
        test = test[lengths[test].argsort()]
        by_row = pd.Series(torch.cat([losses(rows) for rows in test.split(BATCH_SIZE)]).numpy())
    print(by_row.groupby(task[test].numpy()).mean().mean())


if __name__ == "__main__":
    auto_cli(main)
