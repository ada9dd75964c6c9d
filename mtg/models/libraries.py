"""The image models of torchvision and timm as backbones."""

from torch import nn

from mtg.errors import import_extra, unknown
from mtg.models.layers import Standardise


class TorchvisionResNet(nn.Sequential):
    """A torchvision ResNet without its classifier.

    >>> import torch
    >>> TorchvisionResNet()(torch.zeros(2, 3, 32, 32)).shape
    torch.Size([2, 512])
    """

    def __init__(self, name: str = "resnet18", pretrained: bool = False) -> None:
        """
        Args:
            name: A ResNet, ResNeXt or wide ResNet, by its name in torchvision.
            pretrained: Start from the ImageNet weights, which are downloaded.
        """
        from torchvision import models  # slow to import, and most runs do not need it

        names = models.list_models(models, include="*resne*")
        if name not in names:
            raise unknown("torchvision ResNet", name, names)
        network = models.get_model(name, weights="DEFAULT" if pretrained else None)
        network.fc = nn.Identity()
        preprocessing = models.get_model_weights(name)["DEFAULT"].transforms()
        super().__init__(Standardise(preprocessing.mean, preprocessing.std), network)


class Timm(nn.Sequential):
    """A timm model without its classifier. Needs the `timm` extra.

    >>> import torch
    >>> Timm("resnet10t")(torch.zeros(2, 3, 32, 32)).shape
    torch.Size([2, 512])
    """

    def __init__(self, name: str = "resnet18.a1_in1k", pretrained: bool = False) -> None:
        """
        Args:
            name: The model's name in timm, with or without the prefix "timm/".
            pretrained: Start from the published weights, which are downloaded from huggingface.co.
        """
        timm = import_extra("timm", "timm")
        name = name.removeprefix("timm/")
        known = [*timm.list_models(), *timm.list_pretrained()]
        if name not in known:
            raise unknown("timm model", name, known)
        network = timm.create_model(name, pretrained=pretrained, num_classes=0)
        preprocessing = network.pretrained_cfg
        super().__init__(Standardise(preprocessing["mean"], preprocessing["std"]), network)
