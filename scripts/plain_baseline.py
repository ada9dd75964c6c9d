"""STCH-Set on CelebA-9 as one would first write it in PyTorch: the yardstick of benchmark_speed.py.

K separate nets, a head and a loss for each task in Python loops, JPEGs decoded every epoch, float32.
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
    def __init__(self, root: Path, split: int, tasks: list[str]) -> None:
        labels = pd.read_csv(root / "list_attr_celeba.txt", sep=r"\s+", skiprows=1)
        splits = pd.read_csv(root / "list_eval_partition.txt", sep=" ", header=None, index_col=0)[1]
        self.paths = sorted(
            path for path in (root / "img_align_celeba").iterdir() if splits[path.name] == split
        )
        self.labels = torch.tensor(
            labels.loc[[path.name for path in self.paths], tasks].to_numpy() > 0
        ).float()
        self.transform = transforms.Compose([transforms.Resize((64, 64)), transforms.ToTensor()])

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        return self.transform(Image.open(self.paths[index]).convert("RGB")), self.labels[index]


class Net(nn.Module):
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
    loss = functional.binary_cross_entropy_with_logits
    return torch.stack(
        [torch.stack([loss(net[i], label) for net in outputs]) for i, label in enumerate(labels.T)]
    )


def train(
    root: Path, tasks: list[str], groups: int, width: int, batch_size: int, epochs: int, seed: int
) -> dict:
    """Trains with the paper's μ schedule, and gives the last epoch's validation figures."""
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
    nets.eval()
    losses = errors = torch.zeros(())
    for images, labels in batches:
        outputs = [net(images) for net in nets]
        wrong = torch.stack([((torch.stack(net, dim=1) > 0) != labels).sum(0) for net in outputs], dim=1)
        losses, errors = losses + loss_matrix(outputs, labels) * len(labels), errors + wrong
    best, servers = losses.min(dim=1, keepdim=True)
    count = len(batches.dataset)
    return {
        "total_error": 100 * errors.gather(1, servers).sum().item() / count,
        "mean_loss": best.mean().item() / count,
    }
