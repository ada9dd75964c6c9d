"""mtg's own ResNets, and a stem for the K models to share."""

from torch import Tensor, nn

from mtg.models.layers import ResidualBlock, check_at_least, conv_norm


class ConvStem(nn.Sequential):
    """A stem for images: one convolution with batch norm and ReLU.

    >>> import torch
    >>> ConvStem(8, stride=2)(torch.zeros(2, 3, 16, 16)).shape
    torch.Size([2, 8, 8, 8])
    """

    def __init__(self, width: int = 16, stride: int = 1) -> None:
        """
        Args:
            width: Output channels.
            stride: Divides the image's sides. From 3 up, the convolution reads disjoint patches.
        """
        check_at_least(1, width=width, stride=stride)
        reads_patches = stride >= 3
        kernel = stride if reads_patches else 3
        padding = 0 if reads_patches else 1
        super().__init__(*conv_norm(width, kernel, stride, padding), nn.ReLU(inplace=True))


class SmallResNet(nn.Module):
    """A ResNet whose strided convolutions shrink the image at once, so its residual blocks work on a small map.

    >>> import torch
    >>> SmallResNet((8, 16))(torch.zeros(2, 3, 32, 32)).shape
    torch.Size([2, 16, 4, 4])
    """

    def __init__(
        self, widths: tuple[int, ...] = (16, 32), stride: int = 4, blocks: int = 1, dropout: float = 0.0
    ) -> None:
        """
        Args:
            widths: Channels of each stage. Every stage after the first halves the sides.
            stride: The first stage's stride.
            blocks: Residual blocks after the last stage.
            dropout: Drops this share of the features.
        """
        super().__init__()
        check_at_least(1, stages=len(widths))
        self.layers = nn.Sequential(
            ConvStem(widths[0], stride),
            *(ConvStem(width, 2) for width in widths[1:]),
            *(ResidualBlock(widths[-1]) for _ in range(blocks)),
            nn.Dropout(dropout),
        )

    def forward(self, pictures: Tensor) -> Tensor:
        return self.layers(pictures - 0.5)


class DmtgResNet(nn.Sequential):
    """The CelebA backbone of Gao et al., "DMTG", ICML 2024, arXiv:2407.05082.

    It has a convolution, a max-pool, one residual block and an average pool, and gives 14,400 features at 64×64.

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
