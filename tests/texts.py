"""Tiny random encoders of several families, and reviews that they can learn in a second."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch
import transformers
from tokenizers import Tokenizer, models, pre_tokenizers, processors

WORDS = ["good", "bad", "cheap", "dear", "the", "a", "book", "lamp", "is", "very"]
SPECIAL = ["[CLS]", "[PAD]", "[SEP]", "[UNK]"]
_BERT = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 32}
FAMILIES = {
    "bert": _BERT,
    "roberta": _BERT | {"type_vocab_size": 1},
    "mpnet": _BERT,
    "albert": _BERT | {"embedding_size": 8},
    "distilbert": {"dim": 16, "n_layers": 2, "n_heads": 2, "hidden_dim": 32},
    "gpt2": {"n_embd": 16, "n_layer": 2, "n_head": 2},
    "t5": {"d_model": 16, "d_kv": 8, "d_ff": 32, "num_layers": 2, "num_heads": 2},
}


def save_encoder(folder: Path, family="bert") -> str:
    vocabulary = {word: number for number, word in enumerate([*SPECIAL, *WORDS])}
    tokenizer = Tokenizer(models.WordLevel(vocabulary, "[UNK]"))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    special = {"eos_token": "[SEP]"}
    if family != "gpt2":  # it has no token for padding, and adds none to a text
        tokenizer.post_processor = processors.BertProcessing(("[SEP]", 2), ("[CLS]", 0))
        special["pad_token"] = "[PAD]"
    names = ["input_ids", *["token_type_ids"] * (family == "bert"), "attention_mask"]
    transformers.PreTrainedTokenizerFast(
        tokenizer_object=tokenizer, model_max_length=12, model_input_names=names, **special
    ).save_pretrained(folder)
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        config = transformers.AutoConfig.for_model(family, vocab_size=len(vocabulary), **FAMILIES[family])
        transformers.AutoModel.from_config(config).save_pretrained(folder)
    return str(folder)


def reviews(rows=480):
    """Two tasks ask how good a thing is, and two what it costs. Each has classes of its own."""
    random, domains = np.random.default_rng(0), ["films", "songs", "shops", "hotels"]
    table = []
    for row in range(rows):
        quality, price, domain = random.choice(WORDS[:2]), random.choice(WORDS[2:4]), row % 4
        words = random.permutation([quality, price, *random.choice(WORDS[4:], random.integers(2, 7))])
        label = [quality, int(quality == "bad"), price, price.upper()][domain]
        table.append((domains[domain], " ".join(words), random.choice(WORDS[4:]), str(label), len(words)))
    return pd.DataFrame(table, columns=["domain", "review", "title", "label", "words"])


def settings(encoder, path="reviews.csv", **data):
    """A layer over the `text` preset."""
    if not Path(path).exists():
        reviews().to_csv(path, index=False)
    long = {
        "path": str(path),
        "text": "review",
        "targets": "label",
        "task_column": "domain",
        "batch_size": 32,
    }
    return {
        "data": long | data,
        "backbone": {"name": encoder, "rank": 2},
        "optimizer": {"lr": 0.03},
        "trainer": {"max_epochs": 2, "enable_progress_bar": False, "precision": "32-true"},
    }
