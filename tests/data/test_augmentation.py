import pytest
import torch
from torch.nn import functional

from mtg.data import Augmentation
from mtg.errors import InputError


@pytest.fixture
def images():
    torch.manual_seed(0)
    return torch.rand(300, 6, 5, 3).permute(0, 3, 1, 2)


def test_the_default_changes_nothing(images):
    assert Augmentation().apply(images) is images


@pytest.mark.parametrize(("flip", "shift"), [(True, 0), (False, 1), (True, 1)])
def test_each_image_gets_one_of_the_moves_and_all_occur(images, flip, shift):
    varied = Augmentation(flip, shift).apply(images)
    padded = functional.pad(images, [shift] * 4, mode="replicate")
    crops = [padded[..., y : y + 6, x : x + 5] for y in range(2 * shift + 1) for x in range(2 * shift + 1)]
    moves = crops + [crop.flip(3) for crop in crops if flip]
    matches = torch.stack([(varied == move).flatten(1).all(1) for move in moves])
    assert (matches.sum(0) == 1).all()
    assert matches.any(1).all()
    assert varied.is_contiguous(memory_format=torch.channels_last)


def test_brightness_scales_and_contrast_keeps_the_mean(images):
    grey = images * 0.2 + 0.4
    factors = (Augmentation(brightness=0.2).apply(grey) / grey).flatten(1)
    assert factors.std(1).max() < 1e-6
    assert (factors.min(), factors.max()) == pytest.approx((0.8, 1.2), abs=0.01)
    varied = Augmentation(contrast=0.5).apply(grey)
    torch.testing.assert_close(varied.mean((1, 2, 3)), grey.mean((1, 2, 3)))
    assert (varied.std((1, 2, 3)) / grey.std((1, 2, 3))).max() == pytest.approx(1.5, abs=0.02)


@pytest.mark.parametrize("setting", [{"shift": -1}, {"contrast": 2}, {"brightness": float("nan")}])
def test_bad_settings_are_refused(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        Augmentation(**setting)
