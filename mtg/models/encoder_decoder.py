"""A decoder on an image encoder: one of torchvision's, one of timm's, or the user's own."""

from itertools import takewhile
from typing import Any

from torch import Tensor, fx, nn

from mtg.errors import InputError, import_extra, unknown
from mtg.models.layers import Standardise
from mtg.models.unet import UNetDecoder

_CLASSIFIER_PARTS = ("avgpool", "classifier", "fc", "norm")


class EncoderDecoder(nn.Module):
    """The encoder gives a feature map, or a list or dict of them from fine to coarse. The decoder gets the list.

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
            library = _TimmEncoder if encoder.startswith("timm/") else _TorchvisionEncoder
            encoder = library(encoder.removeprefix("timm/"), pretrained, encoder_args or {})
        elif pretrained or encoder_args:
            raise InputError(
                "backbone.pretrained and backbone.encoder_args are for an encoder that is given by name. "
                "Put your own encoder's settings under its init_args."
            )
        self.encoder, self.decoder = encoder, UNetDecoder(width) if decoder is None else decoder

    def forward(self, images: Tensor) -> Tensor:
        return self.decoder(_as_list(self.encoder(images)))


@fx.wrap  # so that a trunk can end at the encoder
def _as_list(maps: Any) -> list[Tensor]:
    return [maps] if isinstance(maps, Tensor) else list(maps.values() if isinstance(maps, dict) else maps)


class _TimmEncoder(nn.Module):
    def __init__(self, name: str, pretrained: bool, arguments: dict[str, Any]) -> None:
        super().__init__()
        timm = import_extra("timm", "timm")
        if name not in (known := [*timm.list_models(), *timm.list_pretrained()]):
            raise unknown("timm model", name, known)
        try:
            self.network = timm.create_model(name, pretrained=pretrained, features_only=True, **arguments)
        except (RuntimeError, TypeError) as error:
            raise InputError(
                f"timm cannot build {name} as an encoder ({error}). Check backbone.encoder_args, or choose another."
            ) from None
        self.standardise = Standardise(
            self.network.pretrained_cfg["mean"], self.network.pretrained_cfg["std"]
        )
        self._channels_last = getattr(self.network, "output_fmt", None) == "NHWC"

    def forward(self, images: Tensor) -> list[Tensor]:
        maps = self.network(self.standardise(images))
        return [features.permute(0, 3, 1, 2) for features in maps] if self._channels_last else maps


class _TorchvisionEncoder(nn.Module):
    """Runs the layers before the classifier in order, and gives the last map of each size."""

    def __init__(self, name: str, pretrained: bool, arguments: dict[str, Any]) -> None:
        super().__init__()
        from torchvision import models  # slow to import, and most runs do not need it

        if name not in (known := models.list_models(models)):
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
        recipe = models.get_model_weights(name)["DEFAULT"].transforms()
        self.standardise = Standardise(recipe.mean, recipe.std)
        self.layers = nn.ModuleList()
        for _, part in takewhile(lambda child: child[0] not in _CLASSIFIER_PARTS, network.named_children()):
            self.layers.extend(part if isinstance(part, nn.Sequential) else [part])
        self._channels_last = name.startswith("swin")

    def forward(self, images: Tensor) -> list[Tensor]:
        features, by_size = self.standardise(images), {}
        for layer in self.layers:
            features = layer(features)
            channels_first = features.permute(0, 3, 1, 2) if self._channels_last else features
            by_size[tuple(channels_first.shape[2:])] = channels_first
        return list(by_size.values())
