"""The small network that each model trains on a frozen image encoder."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.modules.lazy import LazyModuleMixin

from mtg.devices import full_precision

_FEATURES_PER_QUERY = 16
_QUERY_SCALE = 0.02  # so that each query starts near the mean of the tokens
_LEAST_STD = (
    0.05  # of the mean over the channels. One that is nearly constant in a sample may not be so later
)


class AttentionPooler(LazyModuleMixin, nn.Module):
    """Pools an image's tokens by a few learned queries, and adds a projection of the image's summary.

    Tokens and summaries are standardised by channel, with the statistics of the first batch that it trains on.

    >>> AttentionPooler(32, dropout=0.1)(torch.rand(4, 9, 20), torch.rand(4, 10)).shape
    torch.Size([4, 32])
    """

    token_mean: Tensor
    token_std: Tensor
    summary_mean: Tensor
    summary_std: Tensor

    def __init__(self, width: int, dropout: float) -> None:
        super().__init__()
        self._width = width
        self._dropout = dropout
        self.is_calibrated = False
        self.queries = nn.UninitializedParameter()
        self.values = nn.UninitializedParameter()
        self.of_summary = nn.LazyLinear(width)
        for name in ("token_mean", "token_std", "summary_mean", "summary_std"):
            self.register_buffer(name, nn.UninitializedBuffer())
        self.register_load_state_dict_post_hook(_note_calibration)

    def initialize_parameters(self, tokens: Tensor, summary: Tensor) -> None:
        if not self.has_uninitialized_params():
            return
        count = math.ceil(self._width / _FEATURES_PER_QUERY)
        channels = tokens.shape[2]
        self.queries.materialize((count, channels))
        self.values.materialize((count, channels, _FEATURES_PER_QUERY))
        nn.init.normal_(self.queries, std=_QUERY_SCALE)
        nn.init.normal_(self.values, std=channels**-0.5)
        self.token_mean = tokens.new_zeros(channels)
        self.token_std = tokens.new_ones(channels)
        self.summary_mean = summary.new_zeros(summary.shape[1])
        self.summary_std = summary.new_ones(summary.shape[1])

    def forward(self, tokens: Tensor, summary: Tensor) -> Tensor:
        """Turn tokens of shape (batch, tokens, channels) and a summary of shape (batch, features) into features."""
        if self.training and not self.is_calibrated:
            self._calibrate(tokens, summary)
        # The pooled tokens are standardised in place of all tokens. The result is the same, for far less work.
        with full_precision(tokens):  # a channel's mean may be far larger than its spread
            tokens = tokens.to(self.token_mean.dtype)
            attention = ((self.queries / self.token_std) @ tokens.transpose(1, 2)).softmax(dim=2)
            pooled = (attention @ tokens - self.token_mean) / self.token_std
        summary = (summary - self.summary_mean) / self.summary_std
        by_query = self._dropped(pooled, 0.5).transpose(0, 1) @ self.values
        features = by_query.transpose(0, 1).flatten(1)[:, : self._width]
        features = features + self.of_summary(self._dropped(summary, 0.5))
        return self._dropped(functional.gelu(features), 1.0)

    def _dropped(self, values: Tensor, strength: float) -> Tensor:
        return functional.dropout(values, strength * self._dropout, self.training)

    @torch.no_grad()
    def _calibrate(self, tokens: Tensor, summary: Tensor) -> None:
        for rows, mean, std in (
            (tokens.flatten(0, 1), self.token_mean, self.token_std),
            (summary, self.summary_mean, self.summary_std),
        ):
            spread = rows.std(dim=0, correction=0)
            mean.copy_(rows.mean(dim=0))
            std.copy_(spread.clamp(min=_LEAST_STD * spread.mean() + 1e-6))
        self.is_calibrated = True


def _note_calibration(pooler: AttentionPooler, _: Any) -> None:
    pooler.is_calibrated = bool(pooler.token_mean.any())
