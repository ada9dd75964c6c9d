"""Lightning's own callbacks, in a run and under a user's Trainer."""

import os
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import EarlyStopping, EMAWeightAveraging, ModelCheckpoint

import mtg
from mtg import Grouping, InputError
from mtg.errors import Stopped
from mtg.models import ModelSet
from mtg.runs.training import quiet_lightning
from mtg.training import GroupingModule, Optimizer
from mtg.training.methods import Dmtg, Fixed, Hoa, Random, StchSet, Tag
from tests.tiny import Mixed, Plain, train


def callback(name, **arguments):
    return {"class_path": f"pytorch_lightning.callbacks.{name}", "init_args": arguments}


def own_fit(method, callbacks=(), **options):
    data = Mixed(batch_size=16)
    models = ModelSet(Plain, data.tasks, 2, data.sample_inputs())
    module = GroupingModule(models, method, optimizer=Optimizer(lr=0.05))
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    quiet["enable_checkpointing"] = any(isinstance(given, ModelCheckpoint) for given in callbacks)
    with quiet_lightning():
        trainer = Trainer(
            accelerator="cpu", callbacks=list(callbacks), **{"max_epochs": 1, **quiet, **options}
        )
        trainer.fit(module, data)
    return module, trainer, data


@pytest.mark.slow
def test_early_stopping_under_a_generous_max_epochs_finds_the_groups():
    data = {"class_path": "Planted", "sizes": [2, 2], "rows": 1000, "kind": "regression", "batch_size": 128}
    trainer = {"max_epochs": 200, "callbacks": [callback("EarlyStopping", monitor="val_loss", patience=2)]}
    settings = {"backbone": {"width": 48, "dropout": 0}, "optimizer": {"lr": 0.003, "weight_decay": 1.0}}
    results = train("run", data=data, trainer=trainer, **settings)
    assert sorted("".join(task[1] for task in group) for group in Grouping.load("run").groups) == ["00", "11"]
    assert len(results["history"]) < 100
    assert torch.load("run/checkpoints/last.ckpt")["callbacks"]["History"]["best_weights"][
        "method.discouraged"
    ].any()


def test_early_stopping_waits_for_the_probe_under_a_users_trainer():
    stopper = EarlyStopping("val_loss", patience=1, min_delta=10)
    module, trainer, _ = own_fit(StchSet(), [stopper], max_epochs=200)
    assert module.method.has_grouped()
    assert trainer.current_epoch == 4  # one stall, the probe, and one stall after it


def test_a_run_that_stopped_early_resumes_as_it_ended():
    stopper = callback("EarlyStopping", monitor="val_loss", patience=1, min_delta=10)
    layer = {"trainer": {"max_epochs": 50, "callbacks": [stopper, {"class_path": "tests.tiny.Interrupt"}]}}
    whole = train("whole", layer)
    for step in (20, 23):  # as the probe is brought forward, and while it measures
        with mock.patch.dict(os.environ, INTERRUPT=f"{step} 0 SIGTERM"), pytest.raises(Stopped):
            train("run", layer, resume=True)
    assert train("run", layer, resume=True) == whole
    Path("run/results.json").unlink()
    assert train("run", layer, resume=True) == whole


@pytest.mark.parametrize("method", ["stch-set", "stl"])
def test_the_averaged_weights_that_won_validation_are_the_ones_stored(method):
    results = train("run", method=method, trainer={"callbacks": [callback("EMAWeightAveraging", decay=0.9)]})
    assert results["val"]["mean_loss"] == pytest.approx(results["history"][results["best_epoch"]]["val_loss"])
    assert results["val"] != train("plain", method=method)["val"]


def test_weight_averaging_leaves_the_grouping_alone():
    best = ModelCheckpoint(monitor="val_loss")
    module, *_ = own_fit(StchSet(), [EMAWeightAveraging(decay=0.99), best], max_epochs=3)
    for state in (module.state_dict(), torch.load(best.best_model_path)["state_dict"]):
        assert state["val_losses"].isfinite().all()
        assert torch.equal(state["assignment"], state["val_losses"].argmin(dim=1))


def test_averaging_that_validation_never_sees_is_refused():
    with pytest.raises(InputError, match="never validated"):
        train("run", trainer={"callbacks": [callback("StochasticWeightAveraging", swa_lrs=0.01)]})


def test_a_grouping_is_not_made_up_without_validation():
    module, *_ = own_fit(StchSet(), limit_val_batches=0)
    with pytest.raises(InputError, match=r"none has run\. Run trainer\.validate"):
        _ = module.grouping
    given = [["yes", "size"], ["colour", "rare"]]
    assert own_fit(Fixed(given), limit_val_batches=0)[0].grouping == Grouping(given)


@pytest.mark.parametrize("method", [Random, Hoa, Tag, Dmtg])
def test_a_grouping_is_not_made_up_without_its_search(method):
    with pytest.raises(InputError, match="finds its groups in a search"):
        _ = own_fit(method())[0].grouping


@pytest.mark.parametrize("method", ["stch-set", "random"])
def test_a_runs_checkpoint_loads_alone_and_predicts(method):
    results = train("run", method=method, loss={"class_weights": True})
    assert results["best_epoch"] == 2
    module = GroupingModule.load_from_checkpoint(Path("run/checkpoints/last.ckpt").rename("moved.ckpt"))
    run, data = mtg.Run("run"), Mixed(batch_size=64)
    assert module.grouping == run.grouping
    inputs = torch.tensor(data.examples.inputs[data.examples.splits["test"]]).float()
    with quiet_lightning():
        trainer = Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
        trainer.test(module, data, verbose=False)
        for answers in (
            trainer.predict(module, data),
            trainer.predict(module, torch.utils.data.DataLoader(inputs, 64)),
        ):
            np.testing.assert_allclose(answers[0]["size"], run.predict(inputs)["size"])
    assert module.test_scores["rare"]["loss"] == pytest.approx(results["tasks"]["rare"]["test"]["loss"])


def test_a_checkpoint_of_a_users_trainer_needs_its_models():
    module, trainer, data = own_fit(StchSet())
    trainer.save_checkpoint("own.ckpt")
    with pytest.raises(InputError, match="Pass `models` and `method`"):
        GroupingModule.load_from_checkpoint("own.ckpt")
    models = ModelSet(Plain, data.tasks, 2, data.sample_inputs())
    assert (
        GroupingModule.load_from_checkpoint("own.ckpt", models=models, method=StchSet()).grouping
        == module.grouping
    )
