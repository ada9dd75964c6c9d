"""STCH-Set on CelebA-9 as one would first write it in PyTorch: the yardstick of the study `speed`.

It has K separate nets, and a head and a loss for each task in Python loops. It decodes the JPEGs every epoch, and
computes in float32.
"""

import math
from pathlib import Path

import pandas as pd
import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DataLoader, Dataset
from torchvision import transforms


class Faces(Dataset):
    """Read one split of CelebA, as 64×64 images with the labels of the given tasks."""

    def __init__(self, root: Path, split: int, tasks: list[str]) -> None:
        labels = pd.read_csv(root / "list_attr_celeba.txt", sep=r"\s+", skiprows=1)
        splits = pd.read_csv(root / "list_eval_partition.txt", sep=" ", header=None, index_col=0)[1]
        self.paths = sorted(
            path for path in (root / "img_align_celeba").iterdir() if splits[path.name] == split
        )
        names = [path.name for path in self.paths]
        self.labels = torch.tensor(labels.loc[names, tasks].to_numpy() > 0).float()
        self.transform = transforms.Compose([transforms.Resize((64, 64)), transforms.ToTensor()])

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        return self.transform(Image.open(self.paths[index]).convert("RGB")), self.labels[index]


class Net(nn.Module):
    """The celeba9 net has a stem, one residual block and a head for each task."""

    def __init__(self, width: int, tasks: int) -> None:
        super().__init__()

        def convolution(channels: int) -> list[nn.Module]:
            return [nn.Conv2d(channels, width, 3, padding=1, bias=False), nn.BatchNorm2d(width)]

        self.stem = nn.Sequential(*convolution(3), nn.ReLU(), nn.MaxPool2d(3, 2))
        self.block = nn.Sequential(*convolution(width), nn.ReLU(), *convolution(width))
        self.heads = nn.ModuleList(nn.Linear(width * 15 * 15, 1) for _ in range(tasks))

    def forward(self, images: Tensor) -> list[Tensor]:
        stem = self.stem(images)
        features = functional.avg_pool2d(functional.relu(stem + self.block(stem)), 2).flatten(1)
        return [head(features)[:, 0] for head in self.heads]


def loss_matrix(outputs: list[list[Tensor]], labels: Tensor) -> Tensor:
    """Compute the m×K matrix of each task's loss under each net."""
    rows = []
    for task, label in enumerate(labels.T):
        losses = [functional.binary_cross_entropy_with_logits(net[task], label) for net in outputs]
        rows.append(torch.stack(losses))
    return torch.stack(rows)


def train(
    root: Path, tasks: list[str], groups: int, width: int, batch_size: int, epochs: int, seed: int
) -> dict:
    """Train with the paper's μ schedule, and return the last epoch's validation figures."""
    torch.manual_seed(seed)
    batches = DataLoader(Faces(root, 0, tasks), batch_size, shuffle=True, drop_last=True)
    validation = DataLoader(Faces(root, 1, tasks), batch_size)
    nets = nn.ModuleList(Net(width, len(tasks)) for _ in range(groups))
    optimizer = torch.optim.Adam(nets.parameters(), 8e-4)
    for epoch in range(epochs):
        nets.train()
        for step, (images, labels) in enumerate(batches, epoch * len(batches)):
            mu = math.exp(-3 * step / (epochs * len(batches)))
            losses = loss_matrix([net(images) for net in nets], labels)
            objective = mu * torch.logsumexp(-torch.logsumexp(-losses / mu, dim=1), dim=0)
            optimizer.zero_grad()
            objective.backward()
            optimizer.step()
        figures = validate(nets, validation)
    return figures


@torch.no_grad()
def validate(nets: nn.ModuleList, batches: DataLoader) -> dict:
    """Return the total error and the mean loss, with each task served by its best net."""
    nets.eval()
    losses = torch.zeros(())
    errors = torch.zeros(())
    for images, labels in batches:
        outputs = [net(images) for net in nets]
        answers = [torch.stack(net, dim=1) > 0 for net in outputs]
        wrong = torch.stack([(answer != labels).sum(0) for answer in answers], dim=1)
        losses = losses + loss_matrix(outputs, labels) * len(labels)
        errors = errors + wrong
    best, assignment = losses.min(dim=1, keepdim=True)
    count = len(batches.dataset)
    return {
        "total_error": 100 * errors.gather(1, assignment).sum().item() / count,
        "mean_loss": best.mean().item() / count,
    }
