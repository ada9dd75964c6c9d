"""The CelebA backbone of Gao et al., "DMTG", ICML 2024, arXiv:2407.05082."""

from torch import nn

from mtg.models.layers import ResidualBlock, check_at_least, conv_norm


class DmtgResNet(nn.Sequential):
    """A convolution, a max-pool, one residual block and an average pool: 14,400 features at 64×64.

    >>> import torch
    >>> DmtgResNet(8)(torch.zeros(2, 3, 64, 64)).shape
    torch.Size([2, 8, 15, 15])
    """

    def __init__(self, width: int = 64) -> None:
        """
        Args:
            width: Channels of every layer.
        """
        check_at_least(1, width=width)
        super().__init__(
            *conv_norm(width),
            nn.MaxPool2d(3, stride=2),
            nn.ReLU(inplace=True),  # commutes with the pool, which leaves it a quarter of the work
            ResidualBlock(width),
            nn.AvgPool2d(2),
        )
