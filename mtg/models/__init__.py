"""Backbones, and the set of K models.

A backbone is any torch module that maps a batch of inputs to a batch of features. For per-pixel tasks, it
gives a feature map of shape (batch, features, height, width).
"""

from mtg.models.dmtg_resnet import DmtgResNet
from mtg.models.encoder_decoder import EncoderDecoder
from mtg.models.mlp import ResidualMLP
from mtg.models.model_set import ModelSet
from mtg.models.small_resnet import ConvStem, SmallResNet
from mtg.models.timm_backbone import Timm
from mtg.models.torchvision_resnet import TorchvisionResNet
from mtg.models.trunk import Branch, Trunk
from mtg.models.unet import UNet, UNetDecoder

__all__ = [
    "Branch",
    "ConvStem",
    "DmtgResNet",
    "EncoderDecoder",
    "ModelSet",
    "ResidualMLP",
    "SmallResNet",
    "Timm",
    "TorchvisionResNet",
    "Trunk",
    "UNet",
    "UNetDecoder",
]
