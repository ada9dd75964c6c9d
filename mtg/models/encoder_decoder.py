"""A decoder on an image encoder: one of torchvision's, one of timm's, or the user's own."""

from typing import Any

from torch import Tensor, fx, nn

from mtg.errors import InputError, import_extra, unknown
from mtg.models.layers import Standardise
from mtg.models.unet import UNetDecoder

_CLASSIFIER_PARTS = ("avgpool", "classifier", "fc", "norm")


class EncoderDecoder(nn.Module):
    """A backbone for per-pixel tasks, which runs an image encoder and then a decoder.

    The encoder returns a feature map, or a list or dict of them from fine to coarse. The decoder gets them as a list.

    >>> import torch
    >>> EncoderDecoder("resnet18")(torch.zeros(2, 3, 64, 96)).shape
    torch.Size([2, 32, 16, 24])
    """

    def __init__(
        self,
        encoder: nn.Module | str = "resnet18",
        pretrained: bool = False,
        decoder: nn.Module | None = None,
        width: int = 32,
        encoder_args: dict[str, Any] | None = None,
    ) -> None:
        """
        Args:
            encoder: A torchvision model's name, "timm/" and a timm model's name, or a module by class_path.
            pretrained: Start a named encoder from its published weights, which are downloaded.
            decoder: A module by class_path. By default, a UNetDecoder.
            width: The default decoder's last channels.
            encoder_args: Further arguments of a named encoder, such as timm's {img_size: [288, 384]}.
        """
        super().__init__()
        if isinstance(encoder, str):
            encoder_class = _TimmEncoder if encoder.startswith("timm/") else _TorchvisionEncoder
            encoder = encoder_class(encoder.removeprefix("timm/"), pretrained, encoder_args or {})
        elif pretrained or encoder_args:
            raise InputError(
                "backbone.pretrained and backbone.encoder_args are for an encoder that is given by name. "
                "Put your own encoder's settings under its init_args."
            )
        self.encoder = encoder
        self.decoder = UNetDecoder(width) if decoder is None else decoder

    def forward(self, images: Tensor) -> Tensor:
        return self.decoder(_as_list(self.encoder(images)))


@fx.wrap  # so that a trunk can end at the encoder
def _as_list(maps: Any) -> list[Tensor]:
    if isinstance(maps, Tensor):
        return [maps]
    if isinstance(maps, dict):
        return list(maps.values())
    return list(maps)


class _TimmEncoder(nn.Module):
    """Runs a timm model as a feature extractor, and returns its feature maps with the channels first."""

    def __init__(self, name: str, pretrained: bool, arguments: dict[str, Any]) -> None:
        super().__init__()
        timm = import_extra("timm", "timm")
        known = [*timm.list_models(), *timm.list_pretrained()]
        if name not in known:
            raise unknown("timm model", name, known)
        try:
            self.network = timm.create_model(name, pretrained=pretrained, features_only=True, **arguments)
        except (RuntimeError, TypeError) as error:
            raise InputError(
                f"timm cannot build {name} as an encoder ({error}). Check backbone.encoder_args, or choose another."
            ) from None
        preprocessing = self.network.pretrained_cfg
        self.standardise = Standardise(preprocessing["mean"], preprocessing["std"])
        self._channels_last = getattr(self.network, "output_fmt", None) == "NHWC"

    def forward(self, images: Tensor) -> list[Tensor]:
        maps = self.network(self.standardise(images))
        if self._channels_last:
            return [features.permute(0, 3, 1, 2) for features in maps]
        return maps


class _TorchvisionEncoder(nn.Module):
    """Runs a torchvision model's layers up to its classifier, and returns the last feature map of each size."""

    def __init__(self, name: str, pretrained: bool, arguments: dict[str, Any]) -> None:
        super().__init__()
        from torchvision import models  # slow to import, and most runs do not need it

        known = models.list_models(models)
        if name not in known:
            raise InputError(f"{unknown('torchvision model', name, known)} timm's models start with timm/.")
        if name.startswith(("vit_", "maxvit", "inception", "googlenet")):
            raise InputError(
                f"torchvision's {name} is no chain of feature maps. Use timm's, as in timm/inception_v3, or "
                "timm/vit_base_patch16_224 with the encoder_args {dynamic_img_size: true}."
            )
        try:
            network = models.get_model(name, weights="DEFAULT" if pretrained else None, **arguments)
        except TypeError as error:
            raise InputError(
                f"torchvision cannot build {name} ({error}). Check backbone.encoder_args."
            ) from None
        preprocessing = models.get_model_weights(name)["DEFAULT"].transforms()
        self.standardise = Standardise(preprocessing.mean, preprocessing.std)
        self.layers = nn.ModuleList()
        for child_name, child in network.named_children():
            if child_name in _CLASSIFIER_PARTS:
                break
            self.layers.extend(child if isinstance(child, nn.Sequential) else [child])
        self._channels_last = name.startswith("swin")

    def forward(self, images: Tensor) -> list[Tensor]:
        features = self.standardise(images)
        by_size = {}
        for layer in self.layers:
            features = layer(features)
            channels_first = features.permute(0, 3, 1, 2) if self._channels_last else features
            by_size[tuple(channels_first.shape[2:])] = channels_first
        return list(by_size.values())
