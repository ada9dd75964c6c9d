"""Seven text tasks, each with its own tweets: one frozen sentence encoder, and K LoRA adapters.

`--config text` does this with no code. Here it is built by hand, as a pattern for networks of your own.

    pip install '.[text]'
    mtg fit --config examples/tweeteval.yaml --data.path tweeteval.csv.gz

The table has the columns task, split, text and label.
"""

from typing import Any

import pandas as pd
from peft import LoraConfig, inject_adapter_in_model
from torch import Tensor, nn
from transformers import AutoConfig, AutoModel, AutoTokenizer

from mtg.data import Datasets, Task

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"


class TweetEval(Datasets):
    """A Dataset for each task and split. A list of (text, label) is one."""

    path_arguments = ("path",)

    def __init__(self, path: str, encoder: str = ENCODER, tokens: int = 24, **kwargs: Any) -> None:
        """
        Args:
            path: The table.
            encoder: The model whose tokenizer to use.
            tokens: Longer texts are cut to this length.
        """
        table = pd.read_csv(path, keep_default_na=False)
        tasks, splits = [], {"train": {}, "val": {}, "test": {}}
        for name, rows in table.groupby("task"):
            labels, classes = pd.factorize(rows["label"], sort=True)
            tasks.append(Task(name, "multiclass", tuple(map(str, classes))))
            for split, split_rows in rows.assign(label=labels).groupby("split"):
                splits[split][name] = list(zip(split_rows["text"], split_rows["label"], strict=True))
        super().__init__(
            splits["train"], splits["val"], splits["test"], tasks, Tokenize(encoder, tokens), **kwargs
        )


class Tokenize:
    def __init__(self, encoder: str = ENCODER, tokens: int = 24) -> None:
        self.tokenizer, self.tokens = AutoTokenizer.from_pretrained(encoder), tokens

    def __call__(self, items: list[tuple[str, int]]) -> dict[str, Tensor]:
        return self.texts([text for text, _ in items])

    def texts(self, texts: list[str]) -> dict[str, Tensor]:
        batch = self.tokenizer(
            texts, padding=True, truncation=True, max_length=self.tokens, return_tensors="pt"
        )
        return {"tokens": batch["input_ids"], "mask": batch["attention_mask"]}


class LowerLayers(nn.Module):
    """The stem: the layers that have no adapter, which run once for all K models."""

    def __init__(self, encoder: str = ENCODER, layers: int = 5, pretrained: bool = True) -> None:
        super().__init__()
        self.encoder = frozen_encoder(encoder, pretrained)
        del self.encoder.encoder.layer[layers:]

    def forward(self, batch: dict[str, Tensor]) -> dict[str, Tensor]:
        states = self.encoder(batch["tokens"], attention_mask=batch["mask"]).last_hidden_state
        return {"states": states, "mask": batch["mask"]}


class AdaptedLayers(nn.Module):
    """The backbone: the layers from `first` on, with LoRA. mtg sees that the K copies' frozen weights are one."""

    def __init__(
        self, encoder: str = ENCODER, first: int = 5, rank: int = 8, pretrained: bool = True
    ) -> None:
        super().__init__()
        lora = LoraConfig(r=rank, lora_alpha=2 * rank, target_modules=["query", "value", "dense"])
        self.layers = inject_adapter_in_model(lora, frozen_encoder(encoder, pretrained).encoder.layer[first:])

    def forward(self, batch: dict[str, Tensor]) -> Tensor:
        states, mask = batch["states"], batch["mask"]
        for layer in self.layers:
            states = layer(states, mask[:, None, None].bool())
        return (states * mask[..., None]).sum(dim=1) / mask.sum(dim=1, keepdim=True)


def frozen_encoder(name: str, pretrained: bool) -> nn.Module:
    """mtg opens a stored model with `pretrained=False`, since it has the weights itself."""
    config = AutoConfig.from_pretrained(name, hidden_dropout_prob=0.0, attention_probs_dropout_prob=0.0)
    model = AutoModel.from_pretrained(name, config=config) if pretrained else AutoModel.from_config(config)
    model.pooler = None
    return model.requires_grad_(False)
