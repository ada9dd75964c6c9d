import os
import signal
import threading
from unittest import mock

import numpy as np
import pytest
import torch

from mtg.data.batch import Batch
from mtg.data.loader import Loader

STEPS = [(np.array([row]), True) for row in range(3)]


def read(rows):
    return Batch(torch.tensor([[os.getpid(), threading.get_ident(), rows[0]]]), torch.zeros(1, 1))


@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_a_worker_lasts_through_every_pass_and_a_signal_from_outside():
    loader = Loader(read, lambda: STEPS, 3, workers=1)
    worker = int(next(iter(loader)).inputs[0, 0])
    if (sender := os.fork()) == 0:
        os.kill(worker, signal.SIGTERM)
        os._exit(0)
    os.waitpid(sender, 0)
    for _ in range(2):
        assert [batch.inputs[0, ::2].tolist() for batch in loader] == [[worker, row] for row in range(3)]
    assert worker != os.getpid()


def test_without_workers_a_thread_reads_ahead_and_pins():
    with mock.patch.object(torch.Tensor, "pin_memory", side_effect=lambda tensor: tensor) as pin:
        batches = list(Loader(read, lambda: STEPS, 3, pin=True, read_ahead=True))
    assert [int(batch.inputs[0, 2]) for batch in batches] == [0, 1, 2]
    assert int(batches[0].inputs[0, 1]) != threading.get_ident()
    assert pin.call_count == 6
