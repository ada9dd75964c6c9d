"""K models that each predict every task."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from mtg.errors import InputError
from mtg.tasks.task import Task


class ModelSet(nn.Module):
    """Maps a batch to outputs of shape (batch, K, outputs), with the tasks' outputs side by side.

    >>> from mtg.models import ResidualMLP
    >>> tasks = [Task("ripe"), Task("fruit", "multiclass", ("fig", "pear", "plum"))]
    >>> ModelSet(ResidualMLP, tasks, count=2, example=torch.zeros(2, 5))(torch.zeros(8, 5)).shape
    torch.Size([8, 2, 4])

    Args:
        backbone: Called once a model, so that the models start independently.
        tasks: The m tasks.
        count: K.
        example: A batch of inputs. It sizes the heads and any lazy layers.
        stem: An optional first module, which the K models share.
    """

    def __init__(
        self,
        backbone: Callable[[], nn.Module],
        tasks: Sequence[Task],
        count: int,
        example: Tensor,
        stem: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.tasks = list(tasks)
        self.stem = nn.Identity() if stem is None else stem
        self.backbones = nn.ModuleList(backbone() for _ in range(count))
        self.heads = nn.ModuleList(_head(width, self.tasks) for width in self._feature_counts(example))
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d):
                layer.weight.data = layer.weight.data.to(memory_format=torch.channels_last)

    def __len__(self) -> int:
        return len(self.backbones)

    def forward(self, inputs: Tensor) -> Tensor:
        shared = self.stem(inputs)
        features = [self.features_of(model, shared) for model in range(len(self))]
        with torch.autocast(inputs.device.type, enabled=False):  # bfloat16 is too coarse for a regression
            return torch.stack([head(own) for head, own in zip(self.heads, features, strict=True)], dim=1)

    def features_of(self, model: int, shared: Tensor) -> Tensor:
        """What one model's head reads, from what the stem gave."""
        return flatten(self.backbones[model](shared)).to(self.heads[model].get_parameter("weight").dtype)

    def _feature_counts(self, example: Tensor) -> list[int]:
        self.eval()
        try:
            with torch.no_grad():
                return [flatten(backbone(self.stem(example))).shape[1] for backbone in self.backbones]
        except (RuntimeError, ValueError, AssertionError, AttributeError, IndexError) as error:
            raise InputError(
                f"The backbone {type(self.backbones[0]).__name__} cannot turn inputs of shape "
                f"{tuple(example.shape[1:])} into features ({error}). Choose a backbone that suits the data."
            ) from error
        finally:
            self.train()


def flatten(features: Tensor) -> Tensor:
    """Feature maps are read in their channels-last order, which needs no copy."""
    return (features.permute(0, 2, 3, 1) if features.ndim == 4 else features).flatten(1)


def constant_outputs(task: Task) -> Tensor:
    """The outputs of the best predictor that ignores its input."""
    if not task.shares:
        return torch.zeros(task.outputs)
    logits = torch.tensor(task.shares).clamp(min=1e-6).log()
    return logits if task.kind == "multiclass" else logits.diff()


def _head(features: int, tasks: Sequence[Task]) -> nn.Linear:
    """One layer for all tasks. It starts near the constant predictor, so no model starts with an edge."""
    head = nn.Linear(features, sum(task.outputs for task in tasks))
    with torch.no_grad():
        head.weight.mul_(0.1)
        head.bias.copy_(torch.cat([constant_outputs(task) for task in tasks]))
    return head
