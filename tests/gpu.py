"""The real GPUs, which conftest.py hides from all other tests. It stands in for `simulated_device`."""

import contextlib
import os
from unittest import mock

import torch

from mtg.devices import exact_float32

VISIBLE = {"CUDA_VISIBLE_DEVICES": os.environ["MTG_TEST_GPUS"]}
DEVICE = torch.device("cuda", 0)

with mock.patch.dict(os.environ, VISIBLE):
    COUNT = torch.cuda.device_count()  # it asks the driver, and starts no CUDA


@contextlib.contextmanager
def as_accelerator():
    """Runs take the GPU, whatever their config says. Without TF32, they can be compared with the CPU's."""
    os.environ.update(VISIBLE)
    gumbel = torch.nn.functional.gumbel_softmax

    def with_the_draws_of_the_cpu(scores, **options):
        return gumbel(scores.cpu(), **options).to(scores.device)

    with (
        mock.patch("mtg.runs.process_group._accelerator", return_value=("cuda", COUNT)),
        mock.patch("torch.nn.functional.gumbel_softmax", with_the_draws_of_the_cpu),
        exact_float32(),
    ):
        yield
