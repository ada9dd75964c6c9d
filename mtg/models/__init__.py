"""Backbones, and the set of K models.

A backbone is any torch module that maps a batch of inputs to a batch of features. For per-pixel tasks, it
gives a feature map of shape (batch, features, height, width).
"""

from mtg.models.encoder_decoder import EncoderDecoder
from mtg.models.libraries import Timm, TorchvisionResNet
from mtg.models.mlp import ResidualMLP
from mtg.models.model_set import ModelSet
from mtg.models.own_module import OwnModule
from mtg.models.resnets import ConvStem, DmtgResNet, SmallResNet
from mtg.models.text import TextEncoder
from mtg.models.trunk import Branch, Trunk
from mtg.models.unet import UNet, UNetDecoder
from mtg.models.vision import ImageEncoder

__all__ = [
    "Branch",
    "ConvStem",
    "DmtgResNet",
    "EncoderDecoder",
    "ImageEncoder",
    "ModelSet",
    "OwnModule",
    "ResidualMLP",
    "SmallResNet",
    "TextEncoder",
    "Timm",
    "TorchvisionResNet",
    "Trunk",
    "UNet",
    "UNetDecoder",
]
