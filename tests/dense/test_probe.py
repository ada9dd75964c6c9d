import numpy as np
import pytest
import torch
from torch import nn

import mtg
from mtg.data import Task
from mtg.models import ModelSet
from mtg.training.placement.affinity import task_affinity


def test_the_affinity_of_maps_is_their_cka_on_each_image():
    torch.manual_seed(0)
    tasks = [
        Task("parts", "segmentation", tuple("abc")),
        Task("depth", "depth"),
        Task("edges", "pixel_regression"),
    ]
    images = torch.rand(3, 3, 6, 8)
    models = ModelSet(lambda: nn.Conv2d(3, 5, 3, padding=1), tasks, 2, images)
    maps = [own[1].detach().flatten(1, 2).double().numpy() for own in models(images)]
    expected = np.zeros((3, 3))
    for image in range(3):
        centred = [own[image] - own[image].mean(axis=0) for own in maps]
        grams = np.stack([(own @ own.T).ravel() / np.linalg.norm(own @ own.T) for own in centred])
        expected += grams @ grams.T
    np.testing.assert_allclose(task_affinity(models, 1, images), expected, atol=1e-4)


@pytest.mark.slow
def test_the_default_parts_scene_tasks_from_edges_and_keypoints(shared):
    short = {"max_epochs": 2, "enable_progress_bar": False}
    data = {"root": shared / "nyuv2", "size": [24, 32]}
    run = mtg.fit("nyuv2-small", data=data, trainer=short, method_args={"probe_at": 0.6})
    assert sorted(map(sorted, run.grouping.groups)) == [["depth", "seg13", "seg40"], ["edges", "keypoints"]]
