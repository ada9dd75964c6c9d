"""Trains and tests with a user's own Trainer, alone or on several processes, and notes what it saw."""

import multiprocessing
import os
import socket
import sys

import pytest
import torch
from pytorch_lightning import Callback, Trainer

from mtg.data.batch import tensors_of
from tests.tiny import CHILD_ENVIRONMENT

LOOPBACK = {**CHILD_ENVIRONMENT, "GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else CHILD_ENVIRONMENT


class Watch(Callback):
    def __init__(self, holds_still):
        self.holds_still, self.gradients, self.steps_without_a_label = holds_still, [], 0

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        self.steps_without_a_label += bool(tensors_of(batch[1])[0].isnan().all(0).any())

    def on_before_optimizer_step(self, trainer, module, optimizer):
        trained = [weight for weight in module.parameters() if weight.requires_grad]
        self.gradients.append(torch.cat([weight.grad.flatten() for weight in trained]))
        if self.holds_still:  # so that metrics can be compared exactly
            optimizer.zero_grad()


def observe(module, data, processes, holds_still=True):
    watch = Watch(holds_still)
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    strategy = "ddp" if processes > 1 else "auto"
    trainer = Trainer(
        accelerator="cpu", devices=processes, strategy=strategy, max_epochs=1, callbacks=[watch], **quiet
    )
    trainer.fit(module, data)
    trainer.test(module, data, verbose=False)
    return {
        "gradients": torch.stack(watch.gradients),
        "steps without a label": watch.steps_without_a_label,
        "val": module._column_losses(),
        "groups": module.grouping.groups,
        "test": module.test_scores,
    }


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def launch(count, function, *arguments):
    """What `function` gives in each of so many processes. They are forked, which spares each the imports."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        pytest.skip("needs fork")
    context, port = multiprocessing.get_context("forkserver"), free_port()
    context.set_forkserver_preload(["mtg.runs.fit"])
    ranks = [
        context.Process(target=_as_rank, args=(rank, count, port, function, arguments))
        for rank in range(count)
    ]
    for process in ranks:
        process.start()
    for process in ranks:
        process.join(300)
        process.kill()
    assert [process.exitcode for process in ranks] == [0] * count
    return [torch.load(f"{rank}.pt") for rank in range(count)]


def _as_rank(rank, count, port, function, arguments):
    """With the variables that torchrun sets."""
    place = {
        "RANK": rank,
        "LOCAL_RANK": rank,
        "GROUP_RANK": 0,
        "WORLD_SIZE": count,
        "LOCAL_WORLD_SIZE": count,
    }
    place |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "TORCHELASTIC_RUN_ID": "test"}
    os.environ.update(LOOPBACK | {name: str(value) for name, value in place.items()})
    torch.save(function(*arguments), f"{rank}.pt")
