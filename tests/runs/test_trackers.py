import json
import os
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from pytorch_lightning.loggers import CSVLogger

import mtg
from mtg.errors import Stopped
from mtg.runs.tracking import task_metrics
from tests.tiny import TINY, results_of, train

NAMES = ["mg/l", "mg_l", "Größe (cm)", ".."]


@pytest.fixture(autouse=True)
def _offline(monkeypatch, tmp_path):
    folders = {f"WANDB_{name}_DIR": str(tmp_path / "wandb-home") for name in ("CACHE", "CONFIG", "DATA")}
    monkeypatch.setattr("mtg.api.write_report", lambda folder: (folder / "report.html").write_text("A page."))
    with mock.patch.dict(os.environ, folders, WANDB_MODE="offline", WANDB_SILENT="true"):
        yield


def study(logger):
    values = np.random.default_rng(0).normal(size=(60, 6))
    data = mtg.data.Table(pd.DataFrame(values, columns=[*NAMES, "x", "y"]), NAMES)
    trainer = {"max_epochs": 1, "logger": logger}
    mtg.compare(TINY, data=data, methods=["stch-set", "ensemble"], seeds=[0], out="study", trainer=trainer)
    return {
        f"study-{name}": results_of(f"study/{name}") for name in ("stch-set-k2-seed0", "ensemble-k2-seed0")
    }


def check(metrics, results, size="Größe (cm)", dots=".."):
    for task, key in zip(NAMES, ["mg_l_2", "mg_l", size, dots], strict=True):
        assert metrics[f"group/{key}"] == results["tasks"][task]["group"]
        for split in ("val", "test"):
            assert metrics[f"{split}/{key}/rmse"] == pytest.approx(results["tasks"][task][split]["rmse"])
    assert metrics["test_mean_loss"] == pytest.approx(results["test"]["mean_loss"])


def test_tensorboard_has_each_run_with_its_tasks_and_settings():
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    for name, results in study(
        {"class_path": "TensorBoardLogger", "init_args": {"save_dir": "board"}}
    ).items():
        events = EventAccumulator(f"board/lightning_logs/{name}").Reload()
        check({tag: events.Scalars(tag)[-1].value for tag in events.Tags()["scalars"]}, results)
        assert b"backbone.width" in events.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    assert len(list(Path("board/lightning_logs").iterdir())) == 2


def test_mlflow_has_each_run_with_its_tasks_settings_and_page():
    logger = {"class_path": "MLFlowLogger", "init_args": {"tracking_uri": Path("store").absolute().as_uri()}}
    expected = study(logger)
    client = pytest.importorskip("mlflow").MlflowClient(logger["init_args"]["tracking_uri"])
    experiment = [client.get_experiment_by_name("lightning_logs").experiment_id]
    runs = client.search_runs(experiment)
    assert sorted(run.info.run_name for run in runs) == sorted(expected)
    for run in runs:
        check(run.data.metrics, expected[run.info.run_name], "Gr__e _cm_", "_")
        assert (run.info.status, run.data.params["backbone.width"]) == ("FINISHED", "8")
        assert "report.html" in [artifact.path for artifact in client.list_artifacts(run.info.run_id)]

    trainer = {"logger": logger, "callbacks": ["tests.tiny.Interrupt"]}
    with mock.patch.dict(os.environ, INTERRUPT="15 0 SIGTERM"), pytest.raises(Stopped):
        train("resumed", trainer=trainer)
    train("resumed", trainer=trainer | {"log_every_n_steps": 3}, resume=True)
    (run,) = client.search_runs(experiment, "attributes.run_name = 'resumed'")
    assert len(client.get_metric_history(run.info.run_id, "val_loss")) == 3


def records(path):
    """Of an offline run's log, which has LevelDB's layout: blocks of 32 KiB, with records in one or more parts."""
    from wandb.proto.wandb_internal_pb2 import Record

    content, place, parts = path.read_bytes(), 7, b""
    while place + 7 <= len(content):
        size, kind = int.from_bytes(content[place + 4 : place + 6], "little"), content[place + 6]
        parts, place = parts + content[place + 7 : place + 7 + size], place + 7 + size
        place += -place % 2**15 if -place % 2**15 < 7 else 0
        if kind in (1, 4):
            yield Record.FromString(parts)
            parts = b""


def test_wandb_has_each_run_with_its_tasks_settings_and_page():
    wandb = pytest.importorskip("wandb")
    try:
        expected = study({"class_path": "WandbLogger", "init_args": {"offline": True}})
    finally:
        wandb.teardown()
    runs = [list(records(path)) for path in Path("wandb").glob("offline-run-*/*.wandb")]
    for run in runs:
        results = expected.pop(next(record.run.display_name for record in run if record.HasField("run")))
        items = [item for record in run for item in record.history.item]
        check({item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}, results)
        assert "backbone.width" in [item.key for record in run for item in record.config.update]
        assert "report.html" in [entry.path for record in run for entry in record.artifact.manifest.contents]
    assert not expected


def test_thousands_of_tasks_give_the_keys_of_the_hundred_worst():
    tasks = {f"t{n}": {"group": 0, "val": {"loss": n}, "test": {"loss": None}} for n in range(3000)}
    metrics = task_metrics(tasks, CSVLogger("."))
    assert (len(metrics), metrics["val/t2900/loss"]) == (200, 2900)


class BreaksAtTheEnd(CSVLogger):
    def log_metrics(self, metrics, step=None):
        if "test_mean_loss" in metrics:
            raise ConnectionError("no route")


def test_a_tracker_that_fails_at_the_end_costs_no_run(warned):
    logger = {"class_path": f"{__name__}.BreaksAtTheEnd", "init_args": {"save_dir": "."}}
    assert train("run", trainer={"logger": logger, "max_steps": 1})["tasks"]
    assert "BreaksAtTheEnd failed: no route" in warned()


class BreaksAtOnce(CSVLogger):
    def __init__(self):
        raise RuntimeError("no store")


def test_a_tracker_that_cannot_open_its_store_says_so_before_training():
    logger = {"class_path": f"{__name__}.BreaksAtOnce"}
    with pytest.raises(mtg.InputError, match=r"trainer\.logger: no store"):
        train("run", trainer={"logger": logger})
    assert not Path("run").exists()


@pytest.mark.slow
@pytest.mark.parametrize("uri", [None, "sqlite:///mlflow.db"])
def test_mlflow_logs_on_this_machine_with_no_server(uri):
    logger = {"class_path": "MLFlowLogger", "init_args": {"tracking_uri": uri}}
    run = mtg.fit(TINY, trainer={"logger": logger})
    client = pytest.importorskip("mlflow").MlflowClient(uri or Path("mlruns").absolute().as_uri())
    (logged,) = client.search_runs([client.get_experiment_by_name("lightning_logs").experiment_id])
    assert logged.data.metrics["test_mean_loss"] == pytest.approx(run.results["test"]["mean_loss"])
