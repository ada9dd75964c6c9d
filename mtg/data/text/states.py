"""Token rows of any length, and the output of the frozen layers for them, which is computed once."""

import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mtg.data.batch import to_device
from mtg.data.fingerprint import checksum_of
from mtg.data.output_cache import Encoding, OutputCache
from mtg.devices import exact_float32

STATES = "states"
_TEXTS_AT_ONCE = 32


@dataclass
class TokenRows:
    """A batch is a dict, as a tokenizer gives it, padded on the right to its longest text.

    Attributes:
        tokens: By the model's argument, the values of all texts, one after another.
        lengths: Each text's number of tokens.
        padding: The token that fills a batch.
        states: The frozen layers' output, with a row for each token.
    """

    tokens: dict[str, np.ndarray]
    lengths: np.ndarray
    padding: int
    states: OutputCache | None = None
    thread_safe = True
    varies_in_shape = True

    def __post_init__(self) -> None:
        self._starts = self.lengths.cumsum() - self.lengths

    def __getitem__(self, rows: np.ndarray) -> dict[str, Tensor]:
        places, is_token = self._places(rows)
        batch = {
            name: np.where(is_token, values[places], self.padding if name == "input_ids" else 0).astype(
                np.int64
            )
            for name, values in self.tokens.items()
        } | {"attention_mask": is_token.astype(np.int64)}
        if self.states is not None:
            batch[STATES] = self.states[places]
        return {name: torch.from_numpy(values) for name, values in batch.items()}

    def checksum(self) -> int:
        return checksum_of([self.lengths, self.tokens])

    def keep_states(self, stem: nn.Module, device: torch.device) -> None:
        """Cache the stem's output for every token. It stays in float32, in which stored runs have trained."""

        def encode(rows: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
            for row, states in zip(rows, _states_of(stem, self[rows], device), strict=True):
                yield int(self._starts[row]), states[: self.lengths[row]]

        self.states = None
        width = _states_of(stem, self[np.zeros(1, int)], device).shape[2]
        about = zlib.crc32(repr(stem).encode(), checksum_of(stem.state_dict()))
        order = (-self.lengths).argsort(kind="stable")  # later batches then fit into the memory of the first
        self.states = Encoding(
            name=f"texts-{self.checksum():08x}-{about:08x}",
            shape=(int(self.lengths.sum()), width),
            dtype=np.float32,
            batches=np.split(order, range(_TEXTS_AT_ONCE, len(order), _TEXTS_AT_ONCE)),
            encode=encode,
        ).cached()

    def _places(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where each token of the batch lies. Padding has its text's first one, and the mask hides it."""
        positions = np.arange(self.lengths[rows].max(initial=1))
        is_token = positions < self.lengths[rows, None]
        return self._starts[rows, None] + positions * is_token, is_token


def token_rows(encodings: Sequence[Any], padding: int, has_types: bool) -> TokenRows:
    """A text that gives no token at all is read as one of padding."""
    values = {"input_ids": [one.ids or [padding] for one in encodings]}
    if has_types:
        values["token_type_ids"] = [one.type_ids or [0] for one in encodings]
    tokens = {
        name: np.array([value for row in rows for value in row], np.int32) for name, rows in values.items()
    }
    return TokenRows(tokens, np.array(list(map(len, values["input_ids"])), np.int64), padding)


def by_length(run: Callable[[Mapping[str, Tensor]], Tensor], tokens: Mapping[str, Tensor]) -> Tensor:
    """`run` on a large batch in parts of similar length, so that one long text does not slow all."""
    mask = tokens["attention_mask"]
    if torch.compiler.is_exporting() or len(mask) <= _TEXTS_AT_ONCE:
        return run(tokens)
    ends = (mask.cpu() * torch.arange(1, mask.shape[1] + 1)).amax(dim=1).clamp(min=1)
    order, parts = ends.argsort(stable=True), []
    for rows in order.split(_TEXTS_AT_ONCE):
        end, rows = int(ends[rows[-1]]), rows.to(mask.device)
        part = run({name: values[rows, :end] for name, values in tokens.items()})
        parts.append(nn.functional.pad(part, (0, 0, 0, mask.shape[1] - end)))
    return torch.cat(parts)[order.argsort().to(mask.device)]


@torch.no_grad()
@exact_float32()
def _states_of(stem: nn.Module, tokens: Mapping[str, Tensor], device: torch.device) -> np.ndarray:
    return stem.to(device)(to_device(tokens, device))[STATES].cpu().numpy()
