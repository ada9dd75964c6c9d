"""The backbone for tables."""

from torch import Tensor, nn

from mtg.models.layers import check_at_least
from mtg.models.piecewise_linear import PiecewiseLinear


class ResidualMLP(nn.Module):
    """A linear layer, then residual blocks of batch norm, linear, ReLU, dropout and linear.

    >>> import torch
    >>> ResidualMLP(32, bins=8)(torch.zeros(2, 5)).shape
    torch.Size([2, 32])
    """

    def __init__(
        self,
        width: int = 128,
        blocks: int = 1,
        dropout: float = 0.2,
        input_dropout: float = 0.0,
        bins: int = 0,
    ) -> None:
        """
        Args:
            width: Features of every layer.
            blocks: Residual blocks.
            dropout: Drops this share of the hidden features.
            input_dropout: Drops this share of the inputs.
            bins: Embeds each input by a learned function with so many linear pieces. 0 passes it as it is.
        """
        super().__init__()
        check_at_least(1, width=width)
        check_at_least(0, bins=bins)
        self.embedding = PiecewiseLinear(bins) if bins else nn.Identity()
        self.entry = nn.Sequential(nn.Flatten(), nn.Dropout(input_dropout), nn.LazyLinear(width))
        self.blocks = nn.ModuleList(
            nn.Sequential(*_activation(width, dropout), nn.Linear(width, width)) for _ in range(blocks)
        )
        self.exit = nn.Sequential(*_activation(width, dropout))

    def forward(self, inputs: Tensor) -> Tensor:
        features = self.entry(self.embedding(inputs))
        for block in self.blocks:
            features = features + block(features)
        return self.exit(features)


def _activation(width: int, dropout: float) -> list[nn.Module]:
    return [nn.BatchNorm1d(width), nn.ReLU(inplace=True), nn.Dropout(dropout)]
