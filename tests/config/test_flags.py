"""The command line's settings and help. Nothing here trains."""

import re
from functools import partial
from pathlib import Path

import pytest
import torch
import yaml

from mtg.config import Config
from mtg.training import Optimizer
from tests.tiny import tiny_file


@pytest.fixture
def printed(cli, capsys):
    """What a command prints before it exits with status 0."""

    def run(*arguments):
        with pytest.raises(SystemExit, match="0"):
            cli(*arguments)
        return capsys.readouterr().out

    return run


@pytest.fixture
def settings(printed):
    return lambda *arguments: yaml.safe_load(printed("fit", *arguments, "--print_config"))


def test_a_printed_config_is_whole_and_loads_again(printed):
    flags = (
        "--config table --data.path a.csv --optimizer SGD --lr_scheduler StepLR --lr_scheduler.step_size 2"
    )
    text = printed("fit", *flags.split(), "--metrics=BinaryAUROC", "--monitor", "auroc", "--print_config")
    Path("printed.yaml").write_text(text)
    assert yaml.safe_load(printed("fit", "--config", "printed.yaml", "--print_config")) == yaml.safe_load(
        text
    )
    assert yaml.safe_load(text)["data"]["init_args"]["path"] == str(Path("a.csv").absolute())
    assert not Path("runs").exists()
    assert "every" in printed("compare", "--methods", "som,tag", "--method_args.every", 5, "--print_config")


@pytest.mark.parametrize(
    "words",
    [
        ["--backbone.width", "5", "--backbone", "ResidualMLP"],
        ["--backbone.class_path=mtg.models.ResidualMLP", "--backbone.init_args.width=5"],
        ["--backbone", "{class_path: ResidualMLP, init_args: {width: 5}}"],
        ["--backbone", "{width: 5}", "--backbone", "ResidualMLP"],
        ["--backbone", "section.yaml"],
    ],
)
def test_every_spelling_of_a_class_and_its_argument(words, settings):
    Path("section.yaml").write_text("class_path: ResidualMLP\nwidth: 5")
    expected = Config.resolve([], {"backbone": {"class_path": "ResidualMLP", "width": 5}})["backbone"]
    assert settings(*words)["backbone"] == expected


def test_one_field_of_a_section_keeps_the_others(settings):
    Path("trainer.yaml").write_text("max_steps: 7")
    Path("mine.yaml").write_text("method_args: {mu: {end: 0.3}}\ndata: {kinds: {a: binary}}")
    found = settings(
        *["--method_args.inner_mu.end", "0.1", "--trainer", "trainer.yaml", "--data.kinds.b", "regression"],
        *["--config", "table", "--config", "mine.yaml"],
    )
    default = Config.resolve([], {})["method_args"]
    assert found["method_args"]["inner_mu"] == default["inner_mu"] | {"end": 0.1}
    assert found["method_args"]["mu"] == default["mu"] | {"end": 0.3}
    assert found["data"]["init_args"]["kinds"] == {"a": "binary", "b": "regression"}
    assert (found["trainer"]["max_steps"], found["trainer"]["max_epochs"]) == (7, "auto")


def test_text_stays_text_and_a_class_may_follow_its_arguments(settings):
    Path("mine.yaml").write_text("data: {ignore: ['1e3', 'no']}")
    logger = ["--trainer.logger.init_args.save_dir", "here", "--trainer.logger", "CSVLogger"]
    found = settings("--config", "table", "--config", "mine.yaml", *logger)
    assert found["data"]["init_args"]["ignore"] == ["1e3", "no"]
    assert found["trainer"]["logger"]["init_args"]["save_dir"] == "here"


def test_callbacks_are_appended_by_flags_and_by_files(settings):
    Path("first.yaml").write_text("trainer: {callbacks: [tests.tiny.Interrupt]}")
    Path("second.yaml").write_text("trainer: {callbacks+: [{class_path: ModelSummary}]}")
    callbacks = settings(
        *["--config", "first.yaml", "--config", "second.yaml"],
        "--trainer.callbacks+=lightning.pytorch.callbacks.EarlyStopping",
        *["--trainer.callbacks.monitor", "val_loss", "--trainer.callbacks.patience=7"],
    )["trainer"]["callbacks"]
    names = [callback["class_path"].rpartition(".")[2] for callback in callbacks]
    assert names == ["Interrupt", "ModelSummary", "EarlyStopping"]
    assert callbacks[2]["init_args"]["patience"] == 7


@pytest.mark.parametrize(
    ("name", "text", "value"),
    [
        ("precision", "bf16", "bf16-mixed"),
        ("precision", "32", "32-true"),
        ("devices", "auto", "auto"),
        ("devices", "[0]", [0]),
        ("devices", "0,2", [0, 2]),
        ("limit_train_batches", "1", 1),
        ("limit_train_batches", "1.0", 1.0),
        ("fast_dev_run", "true", True),
        ("logger", "false", False),
        ("num_sanity_val_steps", "0", None),
    ],
)
def test_trainer_values_as_lightning_spells_them(name, text, value, settings):
    assert repr(settings(f"--trainer.{name}", text)["trainer"].get(name)) == repr(value)


def test_another_optimiser_keeps_the_rate_and_the_schedule_and_not_the_decay(settings):
    flags = settings("--config", "table", "--optimizer", "torch.optim.SGD", "--optimizer.momentum", "0.9")
    found = flags["optimizer"]
    assert (found["lr"], found["schedule"], found["weight_decay"]) == (0.012, "cosine", 0)
    sgd = partial(torch.optim.SGD, momentum=0.9)
    as_lightning = {"class_path": "torch.optim.SGD", "init_args": {"momentum": 0.9}}
    for given in (sgd, as_lightning, Optimizer(0.012, algorithm=sgd)):
        assert Config.resolve(["table"], {"optimizer": given})["optimizer"] == found


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit --data.path a.csv", "--config table"),
        ("fit --epochs 3", "Did you mean '--trainer.max_epochs'"),
        ("fit --batch_size 3", "Did you mean '--data.batch_size'"),
        ("compare --groups auto", "each K to try"),
        ("compare --seed 1", "Did you mean '--seeds'"),
        ("compare --method_args.prior x", "Bad value for method_args.prior"),
        ("fit --optimizer.momentum 0.9", "--optimizer SGD"),
        ("fit --optimizer SGD --optimizer.momentun 0.9", "Did you mean 'momentum'"),
        ("fit --optimizer SGD --optimizer.momentum -1", "Invalid momentum"),
        ("fit --optimizer LBFGS", "cannot be used: LBFGS doesn't support"),
        ("fit --lr_scheduler StepLR", "step_size"),
        ("fit --lr_scheduler.gamma 0.5", "Give --lr_scheduler CLASS"),
        ("fit --lr_scheduler ReduceLROnPlateau --lr_scheduler.mode max", "must be min"),
        ("fit --trainer.callbacks+=LearningRateMonitor", "needs a logger"),
        ("fit --trainer.callbacks+=Nonsense", "Bad value for trainer.callbacks.*Nonsense"),
        ("fit --trainer.logger cvs", "Bad value for trainer.logger.*'csv'.*cvs"),
        ("fit --trainer.limit_val_batches half", "expected int or float, found half"),
        ("fit --method_args.mu high", "Bad value for method_args.mu.*high"),
        ("fit --metrics+=torch.nn.Linear", "Bad value for metrics.*Metric"),
        ("fit --trainer.devices two", "a number, a list of distinct GPUs or auto"),
        ("fit --trainer.accelerator tpu", "cannot honour.*CPUs, CUDA GPUs and Apple GPUs"),
        ("fit --trainer.strategy fsdp", "cannot honour.*sharded"),
        ("fit --trainer.precision 64", "cannot honour.*float32"),
        ("fit --trainer.overfit_batches 2", "cannot honour.*validation chooses"),
        ("fit --trainer.limit_val_batches 0", "cannot honour.*validation chooses"),
        ("fit --trainer.val_check_interval 00:00:01:00", "cannot honour.*the clock"),
        ("fit --method.mu 3", "Did you mean 'method_args.mu'"),
        ("fit --trainer.max_epochs -1", "needs an end"),
        ("fit --trainer.limit_train_batches 0.01", "leaves none of the 10 batches"),
        ("fit --trainer.val_check_interval 11", "an epoch has 10 batches"),
    ],
)
def test_a_refusal_is_one_line_with_the_reason(arguments, message, cli):
    command, *words = arguments.split()
    status, out, error = cli(command, "--config", tiny_file("."), "--out", "run", *words)
    assert (status, out, error.count("\n")) == (2, "", 1)
    assert re.search(message, error), error
    assert not re.search("Union|Subtypes|<class|NoneType", error)
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("arguments", "shown", "absent"),
    [
        ("fit --config table --help", "--data.path", "known subclasses"),
        ("compare --help", "--trainer.max_steps", "--seed SEED"),
        ("fit --method_args.help", "--method_args.inner_mu", "--trainer"),
        ("fit --method tag --method_args.help", "--method_args.every", "inner_mu"),
        ("compare --method_args.help tag", "--method_args.every", "inner_mu"),
        ("fit --data.help Table", "--data.targets", "--trainer"),
        ("fit --optimizer.help SGD", "--optimizer.nesterov", "--optimizer.params"),
        ("fit --trainer.callbacks.help EarlyStopping", "patience", "--data"),
    ],
)
def test_help_lists_what_the_command_line_would_take(arguments, shown, absent, printed):
    text = printed(*arguments.split())
    assert shown in text
    assert absent not in text
