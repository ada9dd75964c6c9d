"""torchvision's ResNets as backbones."""

from torch import nn

from mtg.errors import unknown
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
        recipe = models.get_model_weights(name)["DEFAULT"].transforms()
        super().__init__(Standardise(recipe.mean, recipe.std), network)
