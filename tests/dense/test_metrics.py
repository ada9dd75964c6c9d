import numpy as np
import pytest
import torch

from mtg.data import Task
from mtg.errors import InputError
from mtg.layouts import layout_for
from mtg.runs.training import quiet_lightning
from mtg.training import Loss
from mtg.training.loss import LossMatrix
from tests.conftest import SHARED
from tests.dense import reference
from tests.dense.two_processes import observe_all, observe_two
from tests.processes import launch

FOLDERS = ("image", "label", "depth", "normal")


@pytest.fixture(scope="module")
def mtan(tmp_path_factory):
    """The two real samples, each cut into twelve tiles, since two images are too few to split."""
    if not SHARED.is_dir():
        return ""
    root = tmp_path_factory.mktemp("mtan")
    for path in (SHARED / "nyuv2_mtan").glob("*/*/0.npy"):
        (folder := root / path.parent.parent.name / path.parent.name).mkdir(parents=True)
        for number, tile in enumerate(
            tile for band in np.vsplit(np.load(path), 3) for tile in np.hsplit(band, 4)
        ):
            np.save(folder / f"{number}.npy", tile)
    return str(root)


@pytest.fixture(scope="module")
def alone(scenes, mtan):
    with quiet_lightning():
        return observe_all(str(scenes), mtan, 1)


def test_the_metrics_equal_numpys_on_nyuv2(shared, mtan, alone):
    module, seen = alone["mtan"]
    image, label, depth, normal = (
        np.stack([np.load(f"{mtan}/val/{f}/{n}.npy") for n in range(12)]) for f in FOLDERS
    )
    with torch.no_grad():
        answers = module.models.served(module.serving())(torch.tensor(image).permute(0, 3, 1, 2).float())
    expected = {
        "segmentation": reference.segmentation(answers[0].argmax(-1).numpy(), label),
        "depth": reference.depth(answers[1].numpy(), depth[..., 0]),
        "normal": reference.normals(answers[2].numpy(), normal),
    }
    assert seen["test"]["normal"]["median_angle"] == pytest.approx(
        expected["normal"].pop("median_angle"), abs=6e-4
    )
    for task, metrics in expected.items():
        assert min(metrics.values()) > 0
        assert {name: seen["test"][task][name] for name in metrics} == pytest.approx(
            metrics, rel=1e-5, abs=1e-5
        )
    chosen = np.take_along_axis(answers[0].numpy(), label.clip(0).astype(int)[..., None], -1)[label >= 0]
    cosines = (answers[2].numpy() * normal).sum(-1)[normal.any(-1)]
    losses = [-np.log(chosen).mean(), expected["depth"]["absolute_error"], 1 - cosines.mean()]
    assert [scores["loss"] for scores in seen["test"].values()] == pytest.approx(losses, rel=1e-4)


def test_two_processes_give_the_gradients_and_metrics_of_one(scenes, mtan, alone):
    for rank in launch(2, observe_two, scenes, mtan):
        for name, seen in rank.items():
            expected = alone[name][1]
            torch.testing.assert_close(seen["gradients"], expected["gradients"], atol=1e-5, rtol=1e-4)
            for task, metrics in expected["test"].items():
                assert seen["test"][task] | {"margin": 0} == pytest.approx(metrics | {"margin": 0}, rel=1e-12)


def test_a_class_that_never_occurs_does_not_lower_the_mean_iou():
    task, random = Task("parts", "segmentation", tuple("abcde")), np.random.default_rng(0)
    predicted, true = random.integers(0, 4, 500), random.integers(0, 3, 500)
    statistics = task.handler.statistics(task, torch.eye(5)[predicted], torch.tensor(true)[:, None])
    constant = reference.segmentation(np.full(500, np.bincount(true).argmax()), true)["miou"]
    assert task.handler.metrics_from(task, statistics) == pytest.approx(
        reference.segmentation(predicted, true) | {"constant_miou": constant}
    )


class Squared(Loss):
    def depth(self, outputs, targets):
        return (outputs - targets).square()[..., 0]

    def pixel_regression(self, outputs, targets):
        return (outputs - targets).square()


def test_a_loss_is_the_mean_over_labelled_pixels_and_can_be_replaced():
    outputs, labels = [[torch.zeros(2, 1, 2, 1)]], torch.tensor([[1, torch.nan], [2, 6]]).view(2, 1, 2, 1)
    for loss, expected in ((Loss(), 3), (Squared(), 41 / 3)):
        assert LossMatrix(layout_for([Task("z", "depth")]), loss)(outputs, (labels,))[
            0
        ].item() == pytest.approx(expected)
    with pytest.raises(InputError, match="a value for each pixel"):
        LossMatrix(layout_for([Task("z", "pixel_regression")]), Squared())(outputs, (labels,))
    with pytest.raises(InputError, match="their images' size"):
        LossMatrix(layout_for([Task("z", "depth")]), Loss())(outputs, (labels[:, :, :1],))
