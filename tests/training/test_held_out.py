from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import DataLoader

import mtg
from mtg.data import Table, Task
from mtg.data.sampling import BLOCKS
from mtg.studies.stored import StoredRun
from mtg.training.held_out import FOLDS, HeldOut
from mtg.training.methods import Som
from scripts.benchmarks import calibration
from tests.own import Shops
from tests.tiny import TINY, Mixed, train


def considered(epochs):
    """From losses by epoch, block, task and model, with one label in each."""
    method, held_out = Som(), HeldOut.empty(epochs.shape[2], 1)
    method.setup([Task(str(task)) for task in range(epochs.shape[2])], epochs.shape[3])
    for losses in epochs:
        held_out.consider(torch.cat([losses, torch.ones_like(losses[..., :1])], dim=-1), method)
    return held_out


def test_each_fold_is_scored_under_the_picks_of_the_others():
    epochs = torch.rand(6, BLOCKS, 4, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    held_out = considered(epochs)
    for fold in range(FOLDS):
        is_held = torch.arange(BLOCKS) % FOLDS == fold
        losses, servers = epochs[:, ~is_held].mean(dim=1).min(dim=2)
        epoch = losses.mean(dim=1).argmin()
        expected = epochs[epoch, is_held][:, torch.arange(4), servers[epoch]]
        torch.testing.assert_close(held_out.losses[is_held], expected.float())


def test_picking_among_equals_gains_nothing():
    epochs = torch.rand(8, BLOCKS, 400, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert epochs.mean(dim=1).amin(dim=2).mean(dim=1).min() < 0.46
    assert considered(epochs).losses.mean() == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("data", ["tests.tiny.Mixed", "tests.own.Shops"])
@pytest.mark.parametrize("method", ["random", "ensemble"])
def test_with_nothing_to_pick_it_is_the_validation_loss(data, method):
    train("run", data={"class_path": data}, method=method, trainer={"max_epochs": 1})
    run = StoredRun.load(Path("run"))
    losses, labels = run.held_out
    assert list(labels.sum()) == list(run.metrics["val"]["count"])
    assert list(losses.sum() / labels.sum()) == pytest.approx(list(run.metrics["val"]["loss"]), rel=1e-5)


def test_an_ensemble_carries_its_members_optimism():
    noisy = {"optimizer": {"lr": 0.5, "schedule": "constant"}, "trainer": {"max_epochs": 8}}

    def optimism(name, **settings):
        train(name, noisy, **settings)
        run = StoredRun.load(Path(name))
        return run.held_out[0].sum() / run.held_out[1].sum() - run.metrics["val"]["loss"]

    members = [optimism(f"seed{seed}", method="mtl", seed=seed) for seed in (0, 1_000_003)]
    assert sum(members).mean() > 0.005
    assert list(optimism("both", method="ensemble")) == pytest.approx(list(sum(members) / 2), abs=1e-5)


def test_what_is_stored_grows_with_neither_rows_nor_epochs():
    sizes = set()
    for rows, epochs in ((200, 1), (2000, 3)):
        data = {"class_path": "Planted", "rows": rows, "batch_size": 100}
        train(f"run{rows}", data=data, trainer={"max_epochs": epochs})
        sizes.add(Path(f"run{rows}/held_out.safetensors").stat().st_size)
    assert len(sizes) == 1


def blocks_of(data):
    return np.concatenate(data.val_blocks())


@pytest.mark.parametrize("task_column", [None, "site"])
def test_the_rows_of_a_group_share_a_block(task_column):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(900, 2)), columns=["x", "y"])
    frame = frame.assign(patient=np.arange(900) // 15, site=random.choice(["a", "b"], 900))
    data = Table(frame, "y", group_column="patient", task_column=task_column)
    patients = data.examples.row_groups[data.examples.splits["val"]]
    assert set(np.bincount(patients)) == {0, 15}
    assert (
        len(set(zip(patients, blocks_of(data), strict=True)))
        == len(set(patients))
        == len(set(blocks_of(data)))
    )


def test_a_small_tasks_rows_are_spread_over_the_folds():
    data = Shops()
    tasks = data.examples.labels.task[data.examples.splits["val"]]
    for task in range(4):
        assert np.ptp(np.bincount(blocks_of(data)[tasks == task] % FOLDS, minlength=FOLDS)) <= 1


class OwnLoader(Mixed):
    def val_dataloader(self):
        batches = list(super().val_dataloader())
        return DataLoader([tuple(map(torch.cat, zip(*batches, strict=True)))], batch_size=None)


def test_a_loader_whose_rows_are_unknown_makes_the_verdict_optimistic():
    study = mtg.compare(TINY, data=OwnLoader(batch_size=16), methods=["som", "mtl"], seeds=[0])
    assert "optimistic" in study.sentences["Answer"]


@pytest.mark.parametrize(
    ("case", "outcomes"),
    [
        (calibration.Case("coins", 500, False, True, 0), ("no gain", "unproven")),
        (calibration.Case("planted", 1661, False, False, 3001), ("clear",)),
    ],
    ids=["coin flips", "planted groups"],
)
@pytest.mark.slow
def test_the_verdict_on_a_generated_table(case, outcomes, monkeypatch):
    monkeypatch.setattr(calibration, "FRESH_ROWS", 1500)
    row = calibration.judged(case, calibration.study(case, Path()))
    assert row["outcome"] in outcomes
    assert row["advised"] == (case.signal == "planted")
    assert row["covers"]
