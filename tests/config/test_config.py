import re
import shutil
import sys
from functools import partial
from pathlib import Path
from types import ModuleType

import pandas as pd
import pytest
import torch
import yaml
from torch.utils.data import TensorDataset

import mtg
from mtg.config import Config
from mtg.config.layers import presets
from mtg.data import Datasets
from mtg.models import ModelSet
from mtg.training import GroupingModule
from mtg.training.methods import Mtl
from tests.tiny import TASKS, TINY, Interrupt, Plain, results_of, tiny_file, train


@pytest.mark.parametrize("preset", presets())
def test_every_preset_resolves_and_survives_its_own_yaml(preset):
    own = {"model": "tests.modules.users.Lit", "data": "tests.modules.users.Rows"}
    config = Config.resolve([preset], own if preset == "module" else {})
    Path("stored.yaml").write_text(config.to_yaml())
    assert Config.resolve(["stored.yaml"], {}) == config


def test_a_stored_config_repeats_the_run(cli):
    options = ["--seed", "4", "--method_args.inner_mu.start", "0.7", "--backbone.dropout=0.1"]
    assert cli("fit", "--config", tiny_file("."), *options, "--out", "first")[0] == 0
    stored = yaml.safe_load(Path("first/config.yaml").read_text())
    assert stored["method_args"]["inner_mu"]["start"] == 0.7
    assert stored["backbone"]["init_args"]["dropout"] == 0.1
    assert cli("fit", "--config", "first/config.yaml", "--out", "second")[0] == 0
    assert results_of("first") == results_of("second") != train("third", "first", seed=5)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_as_windows_saves_it(encoding):
    Path("own.yaml").write_bytes("# größer\r\ngroups: 2\r\noptimizer:\r\n  lr: 1e-3\r\n".encode(encoding))
    assert Config.resolve(["own.yaml"], {}) == Config.resolve([], {"groups": 2, "optimizer": {"lr": 0.001}})


def test_another_class_or_method_drops_the_old_arguments():
    config = Config.resolve(["celeba9"], {}).updated(method="som", data="Digits", backbone="SmallResNet")
    assert config["method_args"] == {}
    assert config["data"]["init_args"]["batch_size"] == 256
    assert "width" not in config["backbone"]["init_args"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--config digts", "Did you mean 'digits'"),
        ("--config none.yaml", "none.yaml does not exist"),
        ("--method stchset", "Did you mean 'stch-set'"),
        ("--group 2", "Did you mean '--groups'"),
        ("--max_epochs 2", "Did you mean '--trainer.max_epochs'"),
        ("--trainer.max_epoch 2", "Did you mean 'max_epochs'"),
        ("--data.row 2", "Did you mean 'rows'"),
        ("--method_args.mu.strt 2", "Did you mean 'start'"),
        ("--backbone ResidualMlp", "Did you mean 'ResidualMLP'"),
        ("--backbone nowhere.Net", "Cannot import nowhere.Net"),
        ("--backbone SmallResNet", r"cannot turn inputs of shape \(6,\)"),
        ("--backbone.dropout 2", "between 0 and 1"),
        ("--groups 0", "at least 1, found 0"),
        ("--groups 5", "more than the 4 tasks"),
        ("--groups two", "Bad value for groups"),
        ("--groups", "needs a value"),
        ("--seed -1", "at least 0"),
        ("--method_args.mu 0", "μ must be above 0"),
        ("--method_args.inner_mu.end -1", "μ must be above 0"),
        ("--method_args.preference {yse:_2}", "Did you mean 'yes'"),
        ("--method fixed", "groups"),
        ("--trainer.max_epochs 0", "must be above 0"),
        ("--trainer.sync_batchnorm true", "only on GPUs"),
        ("--trainer.devices 9", "fewer than 2 examples"),
        ("--optimizer.lr null", "optimizer.lr is empty"),
        ("--data.batch_size null", "data.batch_size is empty"),
        ("--mu 0", "Did you mean '--method_args.mu'"),
        ("--trainer 3", "holds settings of its own"),
        ("--config celeba9 --data.root absent", "absent does not exist"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(arguments, message, cli):
    words = [word.replace(":_", ": ") for word in arguments.split()]
    status, out, error = cli("fit", "--config", tiny_file("."), "--out", "run", *words)
    assert (status, out, error.count("\n")) == (2, "", 1)
    assert re.search(message, error)
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format: 2", "Upgrade mtg"),
        ("seed: 1\ngroups: 2\nseed: 3", "line 3 repeats 'seed'"),
        ("trainer:\n\tmax_epochs: 1", "not valid YAML"),
        ("", "must hold settings"),
    ],
)
def test_a_faulty_config_file_is_refused(text, message):
    Path("new.yaml").write_text(text)
    with pytest.raises(mtg.InputError, match=message):
        mtg.fit("new.yaml")


def test_a_run_is_never_overwritten_and_resumes_with_its_own_config(cli):
    train("run")
    before = Path("run/results.json").read_bytes()
    status, _, error = cli("fit", "--out", "run")
    assert status == 2
    assert "already holds a run" in error
    shutil.move("run", "moved")
    assert cli("fit", "--out", "moved", "--resume")[0] == 0
    assert Path("moved/results.json").read_bytes() == before


@pytest.mark.parametrize(("logger", "pattern"), [("csv", "metrics.csv"), ("tensorboard", "events.*")])
def test_loggers_get_both_smoothings(logger, pattern):
    train("run", trainer={"logger": logger}, method_args={"mu": 2, "inner_mu": {"start": 1, "end": 0.01}})
    path = min(Path("run/logs").rglob(pattern))  # TensorBoard's second file has the results
    assert all(name in path.read_bytes() for name in (b"inner_mu", b"train_objective", b"val_loss"))
    if logger == "csv":
        steps = pd.read_csv(path).dropna(subset="mu")
        assert list(steps["mu"]) == [2, 2, 2]
        assert list(steps["inner_mu"]) == pytest.approx([0.01 ** (step / 30) for step in (9, 19, 29)])


def test_lightning_pytorch_classes_in_a_config_work():
    stopper = {"class_path": "lightning.pytorch.callbacks.EarlyStopping"}
    stopper["init_args"] = {"monitor": "val_loss", "min_delta": 10.0, "patience": 1}
    assert len(train("run", method="mtl", trainer={"callbacks": [stopper]})["history"]) == 2


def test_own_datasets_backbone_and_stem_from_python():
    inputs = torch.randn(300, 4, generator=torch.Generator().manual_seed(0))
    parts = [TensorDataset(part, (part[:, :2] > 0).float()) for part in inputs.split([200, 50, 50])]
    data = Datasets(*parts, tasks=["first", "second"], batch_size=16)
    run = mtg.fit(TINY, data=data, backbone=partial(Plain, width=6), stem=Plain)
    assert run.folder == Path("runs/stch-set-1")
    right = (mtg.predict(run.folder, inputs[250:]) > 0.5) == (inputs[250:, :2] > 0).numpy()
    assert right["first"].mean() == run.results["tasks"]["first"]["test"]["accuracy"] > 0.8
    with pytest.raises(mtg.InputError, match="was given a DataModule object"):
        mtg.fit(run.folder)


def test_an_object_that_a_config_cannot_store_is_refused():
    with pytest.raises(mtg.InputError, match="Give its class"):
        mtg.fit(trainer={"callbacks": [Interrupt()]})


def test_users_of_the_other_lightning_package_are_told(monkeypatch):
    monkeypatch.setitem(sys.modules, "lightning.pytorch", ModuleType("lightning.pytorch"))
    with pytest.raises(mtg.InputError, match="built on `pytorch_lightning`"):
        mtg.fit(trainer={"callbacks": [Plain]})
    with pytest.warns(UserWarning, match="built on `pytorch_lightning`"):
        GroupingModule(ModelSet(Plain, TASKS, 1, torch.zeros(2, 3)), Mtl())
