"""A user's own module, with its own heads, losses and optimiser."""

import json
import logging
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
import yaml
from torch import nn
from torch.utils.data import DataLoader, default_collate

import mtg
from mtg.errors import InputError
from mtg.models import ModelSet, ResidualMLP
from mtg.runs.training import quiet_lightning
from mtg.training import GroupingModule
from mtg.training.methods import Mtl
from tests.modules.users import NAMES, PLANTED, Lit, Plain, Rows, first_group, rows
from tests.tiny import CHILD_ENVIRONMENT, TASKS, results_of

SHORT = {"max_epochs": 2, "enable_progress_bar": False}
TEST_BATCH = default_collate(rows(96, seed=2))


def fit(model=Lit, data=None, trainer=SHORT, **settings):
    return mtg.fit(model=model, data=data or Rows(), trainer=trainer, **{"groups": 2} | settings)


def changed(change):
    return lambda module, batch: change(module.task_losses(batch), module, batch)


def loss_on_test(module, task):
    return float(getattr(module, "net", module).task_losses(TEST_BATCH)[task].detach().mean())


def losses_of(run):
    return [
        task[split]["loss"] for _, task in sorted(run.results["tasks"].items()) for split in ("val", "test")
    ]


def groups_of(run):
    return set(map(frozenset, run.grouping.groups))


def planted(seed=0, **settings):
    data = Rows(train=4096, batch_size=128, scored=400)
    return groups_of(fit(data=data, trainer=SHORT | {"max_epochs": 20}, groups=3, seed=seed, **settings))


@pytest.mark.slow
def test_it_finds_the_planted_groups():
    assert planted() == PLANTED


def of_any_scale(losses, *_):
    factors = {"class0": 1e3, "count1": 1e-3, "quantile2": 1e4}
    return {name: loss * factors.get(name, 1) - 50 * (name == "class1") for name, loss in losses.items()}


def often_absent(losses, module, batch):
    kept = batch["tokens"][0, :9] % 3 > 0
    return {name: loss for (name, loss), is_kept in zip(losses.items(), kept, strict=True) if is_kept}


def one_task_a_batch(losses, module, batch):
    name = NAMES[int(batch["tokens"].sum()) % 9]
    return {name: losses[name]}


@pytest.mark.slow
@pytest.mark.parametrize("change", [of_any_scale, often_absent])
def test_it_finds_them_whatever_the_losses(change):
    assert planted(task_losses=changed(change)) == PLANTED


@pytest.mark.slow
def test_it_finds_them_where_no_two_tasks_share_an_example():
    data = Rows(train=8192, batch_size=128, scored=1200)
    run = fit(data=data, trainer=SHORT | {"max_epochs": 40}, groups=3, task_losses=changed(one_task_a_batch))
    assert groups_of(run) == PLANTED


def test_what_comes_back_is_theirs_and_has_the_reported_losses_and_its_page():
    run = fit(partial(Lit, width=12), out="run")
    for task in ("class0", "count2"):
        module = mtg.Run("run").module_for(task)
        assert type(module) is Lit
        assert not module.training
        assert "log" not in vars(module)
        reported = run.results["tasks"][task]
        assert loss_on_test(module, task) == pytest.approx(reported["test"]["loss"], rel=1e-4)
        plain = Lit(width=12)
        plain.load_state_dict(torch.load(f"run/model/group-{reported['group']}.pt"))
        assert loss_on_test(plain, task) == loss_on_test(module, task)
    outputs = run.module_for("class0").net(TEST_BATCH["tokens"])
    accuracy = (outputs["class0"].argmax(dim=1) == TEST_BATCH["class0"]).float().mean()
    assert run.results["tasks"]["class0"]["test"]["accuracy"] == pytest.approx(float(accuracy))
    assert run.results["tasks"]["count0"]["test"]["count"] == 96
    assert run.results["samples"] == {"train": 192, "val": 96, "test": 96}
    assert "mae" in Path("run/report.html").read_text()
    assert "count2" in repr(run)


def test_one_model_trains_as_it_would_under_lightning():
    class Descent(Lit):
        def configure_optimizers(self):
            optimizer = torch.optim.SGD(self.parameters(), 0.01, momentum=0.9)
            return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5)]

    start = Descent()
    loaders = [DataLoader(rows(96, seed), 32) for seed in range(3)]
    run = fit(start, loaders, method="mtl", relative_loss=False)
    trained = run.module_for("class0")
    assert run.results["best_epoch"] == 1
    assert not trained.net.embedding.weight.equal(start.net.embedding.weight)
    optimizers, schedulers = start.configure_optimizers()
    for _ in range(2):
        for batch in loaders[0]:
            optimizers[0].zero_grad()
            sum(start.net.task_losses(batch).values()).backward()
            optimizers[0].step()
        schedulers[0].step()
    torch.testing.assert_close(trained.state_dict(), start.state_dict())


def test_a_loss_for_each_example_gives_the_same_run_with_more_blocks():
    by_mean, by_example = (fit(partial(Plain, reduction=name), out=name) for name in ("mean", "none"))
    assert losses_of(by_example) == pytest.approx(losses_of(by_mean), rel=1e-4)
    for name, blocks in {"mean": 5, "none": 50}.items():
        _, labels = mtg.studies.stored.StoredRun.load(Path(name)).held_out
        assert (labels["class0"] > 0).sum() == blocks
        assert labels["class0"].sum() == 96


@pytest.mark.parametrize(
    "absent",
    [
        lambda loss: None,
        lambda loss: loss[:0],
        lambda loss: loss[:0].mean(),
        lambda loss: (0 * loss).sum() / 0,
    ],
)
def test_every_way_to_say_that_a_task_is_absent_gives_the_same_run(absent):
    def losses(absent, losses, module, batch):
        loss = losses["count0"]
        return losses | {"count0": absent(loss) if batch["tokens"][0, 0] % 2 else loss.mean()}

    model = partial(Plain, reduction="none")
    runs = [fit(model, task_losses=changed(partial(losses, one))) for one in (absent, lambda loss: None)]
    assert losses_of(runs[0]) == pytest.approx(losses_of(runs[1]), rel=1e-4)
    assert 0 < runs[0].results["tasks"]["count0"]["test"]["count"] < 96


def test_a_module_that_changes_its_batch_gets_a_copy():
    def popping(module, batch):
        batch["quantile0"] *= 2
        return module.task_losses(batch | {"tokens": batch.pop("tokens")})

    def pure(module, batch):
        return module.task_losses(batch | {"quantile0": 2 * batch["quantile0"]})

    assert fit(task_losses=popping).results["test"] == fit(task_losses=pure).results["test"]


def test_an_instance_starts_all_models_and_stays_as_it_was():
    start = Lit(width=8, lr=1e-9)
    before = {name: value.clone() for name, value in start.state_dict().items()}
    fit(start.eval(), out="run", method="stl")
    torch.testing.assert_close(start.state_dict(), before, rtol=0, atol=0)
    for task in ("class0", "count1"):
        torch.testing.assert_close(mtg.Run("run").module_for(task).state_dict(), before)
    with pytest.raises(InputError, match="another `model`"):
        fit(Lit(width=8, lr=1e-9), out="run", method="stl", resume=True)


class Around(nn.Module):
    def __init__(self, net: nn.Module):
        super().__init__()
        self.net = net

    def task_losses(self, batch):
        return self.net.task_losses(batch)


def test_a_backbone_among_the_arguments_is_copied_and_then_needed_to_open_the_run():
    net = Plain()
    before = net.embedding.weight.clone()
    run = fit(partial(Around, net), out="run", method="random")
    first, second = (run.module_for(group[0]) for group in run.grouping.groups)
    assert net.embedding.weight.equal(before)
    assert not first.net.embedding.weight.equal(second.net.embedding.weight)
    with pytest.raises(InputError, match=r"module_for\(task, model="):
        mtg.Run("run").module_for("class0")
    reopened = mtg.Run("run").module_for("class0", model=Around(Plain()))
    assert loss_on_test(reopened, "class0") == loss_on_test(run.module_for("class0"), "class0")
    with pytest.raises(InputError, match="does not fit Around"):
        mtg.Run("run").module_for("class0", model=Around(Plain(width=3)))
    with pytest.raises(InputError, match="the same weights each time"):
        fit(lambda: Around(net))


def test_a_trunk_shares_the_layers_up_to_it():
    run = fit(trunk="net.body.1", method="random")
    first, second = (run.module_for(group[0]).net for group in run.grouping.groups)
    assert first.embedding.weight.equal(second.embedding.weight)
    assert first.body[1].weight.equal(second.body[1].weight)
    assert not first.body[3].weight.equal(second.body[3].weight)
    assert len(fit(trunk="net.body.1").grouping.groups) == 2


def test_state_outside_the_state_dict_and_a_hook_that_is_not_called_get_warnings(warned):
    class Forgetful(Lit):
        def __init__(self):
            super().__init__()
            self.shift = torch.randn(())

        def task_losses(self, batch):
            return super().task_losses(batch | {"quantile0": batch["quantile0"] + self.shift})

        def on_train_epoch_start(self):
            pass

    fit(Forgetful)
    assert "state outside its state_dict" in warned()
    assert "does not call on_train_epoch_start of Forgetful" in warned()


def test_a_plateau_scheduler_watches_the_validation_loss(warned):
    made = []

    class Patient(Plain):
        def configure_optimizers(self):
            optimizer = torch.optim.Adagrad(self.named_parameters(), 1e-9)
            made.append(torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, "max", patience=0, eps=0))
            return {
                "optimizer": optimizer,
                "lr_scheduler": {"scheduler": made[-1], "monitor": "val/accuracy"},
            }

    fit(Patient, method="mtl")
    assert made[-1].get_last_lr() == pytest.approx([1e-10], rel=1e-6, abs=0)
    assert "its mode is min" in warned()


def test_a_config_names_the_module_and_the_data_and_prints_its_page(cli):
    named = ["--model", "tests.modules.users.Lit", "--model.width", 8, "--model.lr", "1e-2"]
    named += ["--data", "tests.modules.users.Rows", "--data.train", 64, "--trainer.max_epochs", 1]
    status, out, error = cli(
        "fit", *named, "--task_losses", "tests.modules.users.first_group", "--out", "run"
    )
    assert status == 0, error
    assert "quantile0" in out
    assert "quantile1" not in out
    assert mtg.Run("run").module_for("count0").hparams == {"width": 8, "lr": 0.01}
    assert cli("fit", "--config", "run/config.yaml", "--out", "again")[0] == 0
    assert results_of("again") == results_of("run")
    assert cli("fit", "--out", "run", "--resume")[0] == 0


def test_a_stored_run_names_nothing_that_is_no_part_of_a_model():
    data = {"class_path": "tests.modules.users.Rows"}
    net = {"class_path": "tests.modules.users.Plain"}
    fit({"class_path": f"{__name__}.Around", "net": net}, data, task_losses=first_group, out="run")
    assert type(mtg.Run("run").module_for("count0").net) is Plain
    config = yaml.safe_load(Path("run/config.yaml").read_text())
    Path("run/config.yaml").write_text(yaml.safe_dump(config | {"task_losses": "shutil.copy"}))
    with pytest.raises(InputError, match=r"names shutil\.copy, which is no part of a model"):
        mtg.fit(out="run", resume=True)
    stored = json.loads(Path("run/model/model.json").read_text())
    assert stored["format"] == 2
    for change in ({"class_path": "pathlib.Path"}, {"init_args": {"net": {"class_path": "pathlib.Path"}}}):
        Path("run/model/model.json").write_text(json.dumps(stored | {"module": stored["module"] | change}))
        with pytest.raises(InputError, match=r"pathlib\.Path"):
            mtg.Run("run").module_for("count0")


def test_what_needs_outputs_says_so(cli):
    run = fit(out="run")
    Path("rows.csv").write_text("a\n1\n")
    commands = [
        ["predict", "run", "rows.csv"],
        ["test", "run", "rows.csv"],
        ["add-tasks", "run", "rows.csv", "--out", "new"],
    ]
    commands += [
        ["export", "run", "--format", format, "--out", "model"] for format in ("onnx", "pt2", "peft")
    ]
    for command in commands:
        status, _, error = cli(*command)
        assert status == 2
        assert "Run.module_for(task)" in error, command
    with pytest.raises(InputError, match="module_for"):
        GroupingModule.load_from_checkpoint("run/checkpoints/last.ckpt")
    with pytest.raises(InputError, match="Did you mean 'count0'"):
        run.module_for("count_0")


class Functional(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(12, 2))

    def task_losses(self, batch):
        return dict(zip("ab", (batch["tokens"].float() @ self.weight).square().mean(dim=0), strict=True))


class TwoOptimisers(Plain):
    def configure_optimizers(self):
        return [torch.optim.Adam(part.parameters()) for part in (self.body, self.heads)]


def giving(change):
    return {"task_losses": changed(change)}


def with_metrics(metrics):
    return {"model": type("Scored", (Plain,), {"task_metrics": lambda *_: metrics})}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": nn.Identity}, "Identity has no method task_losses"),
        ({"model": dict}, "must give a torch module"),
        ({"model": 3}, "takes a torch module"),
        ({"model": "SmallResNet"}, "use --backbone"),
        ({"model": Around}, "Building the model failed.*'net'"),
        ({"model": Functional}, "calls no such submodule"),
        ({"model": Plain().requires_grad_(False)}, "no weight that trains"),
        (giving(lambda losses, *_: sum(losses.values())), "gave a Tensor. It must give a dict"),
        (giving(lambda losses, *_: losses | {"count1": losses["count1"].detach()}), "count1 has no gradient"),
        (giving(lambda losses, *_: losses | {"count1": losses["count1"].item()}), "'count1' is a float"),
        (giving(lambda losses, *_: losses | {"loss": sum(losses.values())}), "the sum of the others"),
        (giving(lambda losses, *_: dict(enumerate(losses.values()))), "must be strings"),
        (giving(lambda losses, module, _: {f"{module.training}": losses["class0"]}), "must keep its name"),
        (
            giving(lambda losses, *_: losses | {"count1": losses["count1"] * torch.nan}),
            "finite loss for count1",
        ),
        (
            giving(lambda losses, *_: losses | {"count1": (0 * losses["count1"]).sqrt()}),
            "gradient of 'count1'",
        ),
        (
            giving(lambda losses, _, batch: batch["depth"]),
            r"test_own_modules.py, line \d+, with KeyError: 'depth'",
        ),
        (with_metrics({"rmse": 1.0}), "task_metrics names 'rmse'"),
        (with_metrics({"class0": {"accuracy": 33.0}}), "not in percent"),
        ({"method": "ensemble"}, "ensemble needs the models' outputs"),
        ({"method": "famo"}, "stay above 0"),
        ({"method": "wide", "model": Plain()}, "wide needs a module whose class takes a `width`"),
        ({"optimizer": {"lr": 0.1}}, "has its own configure_optimizers"),
        ({"serve": "blend"}, "serve has no effect"),
        ({"backbone": "ResidualMLP"}, "takes no backbone"),
        ({"trunk": "net.bdy"}, "Did you mean 'net.body'"),
        ({"model": None}, "unless you also give a module of your own"),
    ],
)
def test_bad_input_gets_its_fix_before_anything_is_written(settings, message):
    with pytest.raises(InputError, match=message):
        fit(**settings | ({} if settings.get("model", Lit) else {"backbone": "ResidualMLP"}), out="run")
    assert not Path("run").exists()


def test_several_optimisers_are_refused():
    with pytest.raises(InputError, match="parameter group for each learning rate"):
        fit(TwoOptimisers)


@pytest.mark.parametrize("method", ["mtl", "stch-set"])
def test_a_module_that_diverges_is_not_taken_for_one_without_labels(method):
    def breaking(losses, module, batch):
        return {name: loss * (torch.nan if module.global_step > 2 else 1) for name, loss in losses.items()}

    with pytest.raises(InputError, match="turned NaN"):
        fit(task_losses=changed(breaking), method=method)


@pytest.mark.filterwarnings("ignore")
def test_a_dict_batch_under_ones_own_trainer_points_to_the_setting():
    module = GroupingModule(ModelSet(ResidualMLP, TASKS, 1, torch.zeros(2, 3)), Mtl())
    with pytest.raises(InputError, match=r"mtg\.fit\(model="):
        pl.Trainer(max_epochs=1, barebones=True).fit(module, DataLoader(rows(8, 0), 4))


@pytest.mark.slow
def test_the_other_package_of_lightning_works_too():
    """It runs apart, since importing that package changes mtg's messages."""
    script = """
import lightning as L, mtg
from tests.modules.users import Habits, Rows

class Module(Habits, L.LightningModule):
    pass

class Data(L.LightningDataModule):
    def setup(self, stage):
        self.rows = Rows()
        self.rows.setup(stage)
    def train_dataloader(self):
        return self.rows.train_dataloader()
    def val_dataloader(self):
        return self.rows.val_dataloader()

run = mtg.fit(model=Module, data=Data(), groups=2, trainer={"max_epochs": 2})
assert isinstance(run.module_for("count0"), L.LightningModule)
"""
    Path("script.py").write_text(script)
    subprocess.run([sys.executable, "script.py"], env=CHILD_ENVIRONMENT, check=True)


def test_importing_lightning_brings_back_no_banners(caplog):
    package = logging.getLogger("lightning.pytorch")
    with caplog.at_level("INFO", package.name), quiet_lightning():
        assert not package.getChild("utilities.rank_zero").isEnabledFor(logging.INFO)
