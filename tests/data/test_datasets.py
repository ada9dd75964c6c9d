import random

import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn
from torch.utils.data import Dataset, IterableDataset

import mtg
from mtg import InputError
from mtg.data import Datasets, Task
from tests.sequences import SEQUENCES, Sequences, pad
from tests.tiny import train


def source(items, tasks=("a",), **settings):
    return Datasets(items, items, items, list(tasks), **settings)


def test_dict_inputs_of_varying_length_train_predict_and_export():
    results = train("run", SEQUENCES)
    assert results["tasks"]["one"]["test"]["accuracy"] > 0.95
    run, items = mtg.Run("run"), [Sequences(53, 2)[row] for row in range(53)]
    inputs = {name: value for name, value in pad(items).items() if name != "labels"}
    answers = run.predict(inputs, batch_size=20)
    hits = (answers["two"] > 0.5) == [item["labels"][1] for item in items]
    assert hits.mean() == results["tasks"]["two"]["test"]["accuracy"]

    longer = {name: value.repeat(1, 3)[:5] for name, value in inputs.items()}
    torch.testing.assert_close(
        torch.export.load(run.export("m.pt2", "pt2")).module()(longer), run.model(longer)
    )
    session = onnxruntime.InferenceSession(run.export("m.onnx", "onnx"))
    exported = session.run(["two"], {name: value.numpy() for name, value in longer.items()})
    np.testing.assert_allclose(exported[0], answers["two"][:5], atol=1e-5)
    with pytest.raises(InputError, match=r"takes inputs of shape .*mask"):
        run.predict({"tokens": inputs["tokens"]})


@pytest.mark.parametrize(
    "item",
    [
        lambda x, y: ({"x": x}, [y, None]),
        lambda x, y: ({"x": x.numpy()}, {"a": y}),
        lambda x, y: {"x": x.tolist(), "labels": torch.tensor([y, torch.nan])},
        lambda x, y: {"a": y, "x": x, "b": None},
    ],
)
def test_items_come_in_the_usual_forms(item):
    inputs = torch.randn(6, 3)
    examples = source([item(x, row % 2) for row, x in enumerate(inputs)], "ab").examples
    np.testing.assert_array_equal(examples.targets[:2], [[0, np.nan], [1, np.nan]])
    batch = examples.inputs[np.array([4, 1])]
    assert list(batch) == ["x"]
    assert torch.equal(batch["x"].float(), inputs[[4, 1]])


def test_a_tuple_of_inputs_stays_a_tuple():
    items = [((torch.ones(2), torch.tensor(row)), [row % 2]) for row in range(6)]
    assert [tuple(part.shape) for part in source(items).sample_inputs()] == [(2, 2), (2,)]


@pytest.mark.parametrize("shape", [(3, 10, 12), (1, 8, 8), (3, 4, 4), (13, 16, 16)])
def test_uint8_images_arrive_whole_with_their_channels_first_or_last(shape):
    image = torch.randint(256, shape, dtype=torch.uint8)
    for given in (image, image.permute(1, 2, 0)):
        assert torch.equal(source([(given, [row % 2]) for row in range(6)]).sample_inputs()[0], image / 255)


class Stream(IterableDataset):
    def __iter__(self):
        return iter([])


@pytest.mark.parametrize(
    ("items", "message"),
    [
        (Stream(), "cannot be read by position.*your own Trainer"),
        ([(torch.ones(row + 1), [row % 2]) for row in range(6)], "differ in shape.*collate_fn"),
        ([({"text": "hello"}, [1])] * 6, "holds 'hello'. Encode it in a collate_fn"),
        ([{"x": torch.ones(2), "answer": 1}] * 6, "Found a dict of x, answer"),
        ([(torch.ones(2), [1, 0])] * 6, "a number for each of 1 tasks"),
    ],
)
def test_bad_datasets_are_named(items, message):
    with pytest.raises(InputError, match=message):
        _ = source(items).examples


class Unpooled(nn.Embedding):
    def __init__(self):
        super().__init__(7, 2)

    def forward(self, inputs):
        return super().forward(inputs["tokens"])


def test_a_backbone_that_does_not_pool_is_named():
    with pytest.raises(InputError, match="let it pool them"):
        train("run", SEQUENCES, data={"batch_size": 2}, backbone=Unpooled)


class Noisy(Dataset):
    def __init__(self, draw, shift=0):
        self.draw, self.shift = draw, shift

    def __len__(self):
        return 6

    def __getitem__(self, row):
        return torch.tensor([self.draw() + self.shift]), [row % 2]


def test_random_transforms_leave_the_fingerprint_alone():
    for draw in (random.random, np.random.default_rng().random):
        assert source(Noisy(draw)).fingerprint == source(Noisy(draw)).fingerprint
    assert source(Noisy(random.random)).fingerprint != source(Noisy(random.random, 1)).fingerprint
    assert source(Noisy(float), [Task("a")]).fingerprint != source(Noisy(float), [Task("b")]).fingerprint
