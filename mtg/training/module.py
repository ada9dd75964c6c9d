"""The LightningModule, which holds the whole algorithm:

    outputs = models(inputs)                  # K models each predict all m tasks
    losses = loss_matrix(outputs, targets)    # L[i, k] is the mean loss of task i under model k
    objective = method(losses)                # one number: by default, STCH-Set
    objective.backward()                      # each task mostly trains the models that suit it
    assignment = method.assign(val_losses)    # after each validation, each task gets its serving model

It knows no method, kind of task, backbone or data source.
"""

import logging
import math
import warnings
from collections.abc import Sequence
from typing import Any, Self

import torch
from lightning_fabric.utilities.warnings import PossibleUserWarning
from pytorch_lightning import Callback, LightningModule
from pytorch_lightning.callbacks import WeightAveraging
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torchmetrics import Metric

from mtg.classes import compatibility_hint
from mtg.data.batch import Batch, Inputs, size_of, unpacked
from mtg.errors import InputError
from mtg.grouping import Grouping
from mtg.layouts.losses import ExampleLosses
from mtg.layouts.served import Outputs, ServedModels, Serving
from mtg.models import ModelSet
from mtg.training.blends import SPECIALISATION, Blends, candidate_weights, choose_columns
from mtg.training.callbacks.divergence import DivergenceGuard
from mtg.training.distributed import share_buffers
from mtg.training.extra_metrics import ExtraMetrics
from mtg.training.loss import Loss, LossMatrix
from mtg.training.method import Method
from mtg.training.metrics import MeanLosses, Monitor, TaskScores, totals_of
from mtg.training.optimizer import Optimizer
from mtg.training.own_optimizer import configure_own
from mtg.training.restoring import DESCRIPTION, arguments_from

log = logging.getLogger(__name__)


class GroupingModule(LightningModule):
    """Trains K models on the scalarization of their loss matrix.

    It logs `train_objective`, and `val_loss`: the tasks' mean validation loss under their serving
    models, which does not move with μ. Testing logs `test_total_error`, `test_mean_loss` and
    `test_worst_loss`, and leaves each task's metrics in `test_scores`. Predicting gives the answers by task.

    >>> from mtg.data import Task
    >>> from mtg.models import ResidualMLP
    >>> from mtg.training.methods import StchSet
    >>> models = ModelSet(ResidualMLP, [Task("a"), Task("b"), Task("c")], count=2, example=torch.zeros(2, 5))
    >>> GroupingModule(models, StchSet(), monitor="auroc")(torch.zeros(8, 5)).shape
    torch.Size([8, 2, 3])

    Args:
        models: The K models.
        method: Turns the loss matrix into the objective, and brings its own callbacks.
        loss: The loss of one prediction.
        optimizer: The optimiser's settings.
        metrics: Further torchmetrics. Each scores the tasks that it suits.
        monitor: The validation metric by which a run keeps an epoch. Its mean over the tasks that have it is
            logged as `val_NAME`.
        relative_loss: Weigh each regression and per-pixel task by 1 / its running loss, as `mtg fit` does by default.
        blend: Let validation choose a weighted mean of the models' outputs as the answer, as `mtg fit` does by
            default. It has no effect on a method whose models do not all train every task.
    """

    assignment: Tensor
    val_losses: Tensor

    def __init__(
        self,
        models: ModelSet,
        method: Method,
        loss: Loss | None = None,
        optimizer: Optimizer | None = None,
        metrics: Sequence[Metric] = (),
        monitor: str = "loss",
        relative_loss: bool = False,
        blend: bool = False,
    ) -> None:
        super().__init__()
        hint = compatibility_hint()
        if hint:
            warnings.warn(hint, PossibleUserWarning, stacklevel=2)
        method._set_up_for(models, relative_loss)
        self.models = models
        self.method = method
        self.loss_matrix = LossMatrix(models.layout, loss or Loss(), models._members)
        self.optimizer_settings = optimizer or Optimizer()
        self.register_buffer("assignment", torch.zeros(len(models.tasks), dtype=torch.long))
        self.register_buffer("val_losses", torch.full((len(models.tasks), len(models)), torch.nan))
        can_blend = blend and len(models) > 1 and method.trained_pairs() is None
        self._blends = Blends(len(models.tasks), len(models)) if can_blend else None
        # Validation scores the K models, and then any blends.
        self._column_count = len(models) + (len(SPECIALISATION) if can_blend else 0)

        self.extra_metrics = ExtraMetrics(metrics, models.tasks)
        monitor = monitor.removeprefix("val_")
        self.monitor = (
            None
            if monitor == "loss"
            else Monitor(monitor, models.layout, self._column_count, self.extra_metrics)
        )
        self.monitored = math.nan
        self.test_scores: dict[str, dict[str, Any]] = {}
        self.guard = DivergenceGuard([task.name for task in models.tasks])
        self.logs_steps = True  # a trial that nobody watches saves that time
        self.description: dict[str, Any] | None = None  # a run's checkpoints carry it, to be loaded alone
        self.plateau: ReduceLROnPlateau | None = None
        self._plateau_state: dict[str, Any] | None = None
        self._unaveraged: dict[str, Tensor] = {}

    # Training

    def training_step(self, batch: Batch) -> Tensor:
        inputs, targets = unpacked(batch)
        outputs = self(inputs)
        losses, labelled = self.loss_matrix(outputs, targets, self.method.teachers())
        objective = self.method(losses, labelled)
        self.guard.watch(losses)
        if self.logs_steps:
            self.log("train_objective", objective, batch_size=size_of(targets))
        return objective

    def forward(self, inputs: Inputs) -> Outputs:
        return self.models(inputs, self.method.trained_pairs())

    def on_train_start(self) -> None:
        self.models._check_batch_norms()

    def configure_callbacks(self) -> list[Callback]:
        return [self.guard, *self.method.callbacks()]

    def configure_optimizers(self) -> Any:
        self.models._attach(self.trainer)
        others = self.method.parameters()
        if self.models._brings_optimizer:
            configuration, self.plateau = configure_own(list(self.models.backbones), others, self.trainer)
        else:
            configuration, self.plateau = self.optimizer_settings.configure(
                self.models.parameters(), others, self.trainer
            )
        if self.plateau is not None and self._plateau_state is not None:
            self.plateau.load_state_dict(self._plateau_state)
        return configuration

    # Validation, which chooses each task's serving model

    def on_validation_epoch_start(self) -> None:
        share_buffers(self.models)
        self._val_mean = MeanLosses(len(self.assignment), self._column_count)
        # No buffer holds them yet, since weight averaging swaps the buffers out again before validation ends.
        self._candidates = None if self._blends is None else candidate_weights(self.method.shares())
        if self.monitor:
            self.monitor.reset()

    def validation_step(self, batch: Batch) -> ExampleLosses:  # type: ignore[override]
        inputs, targets = unpacked(batch)
        outputs = self(inputs)
        if self._candidates is not None:
            outputs = self.models.layout.with_blends(outputs, self._candidates, targets)
        losses = self.loss_matrix.per_example(outputs, targets)
        self._val_mean.update(losses)
        if self.monitor:
            self.monitor.update(outputs, losses, targets)
        return losses

    def on_validation_epoch_end(self) -> None:
        if self.trainer.sanity_checking:
            return
        self.choose_servers()
        self.log("val_loss", self.val_loss, prog_bar=True, sync_dist=True, reduce_fx="max", batch_size=1)
        if self.monitor:
            by_task = self.monitor.compute(self._served_columns().tolist()).to(self.device)
            self.monitored = float(self.method.watched(by_task))
            name = f"val_{self.monitor.name}"
            self.log(name, self.monitored, sync_dist=True, reduce_fx="max", batch_size=1)
        # Lightning would skip a plateau step in the epoch that it resumes, so the module takes them.
        if self.plateau is not None and self.trainer.state.fn == "fit":
            self.plateau.step(float(self.val_loss))

    def choose_servers(self) -> None:
        """Give each task its serving model, or its blend, by the validation that has just run."""
        losses, labelled = self._val_mean.compute()
        self.serve(losses[:, : len(self.models)])
        if self._blends is not None:
            self._choose_blend(self._blends, losses[:, len(self.models) :])
        # A user's own module marks an absent task by NaN, so one that has diverged seems to have no label at all.
        is_watched = labelled | ~labelled.any()
        self.guard.watch(self.val_losses.where(is_watched.to(self.device)[:, None], 0.0))
        self.guard.check()

    def serve(self, val_losses: Tensor) -> None:
        """Give each task the model that the method picks by these m×K validation losses."""
        self.val_losses.copy_(val_losses.to(self.val_losses.dtype))
        self.assignment.copy_(self.method.assign(self.val_losses))
        if self._blends is not None:
            self._blends.chosen.fill_(-1)

    def _choose_blend(self, blends: Blends, val_losses: Tensor) -> None:
        assert self._candidates is not None
        blends.weights.copy_(self._candidates)
        blends.val_losses.copy_(val_losses.to(blends.val_losses.dtype))
        self.assignment.copy_(self.method._groups(self.val_losses))
        column = choose_columns(self.method, self.val_losses, self._column_losses())[0]
        blends.chosen.copy_((column - len(self.models)).clamp(min=-1))

    def _column_losses(self) -> Tensor:
        """Give the latest validation losses of the K models, and then of any blends."""
        if self._blends is None:
            return self.val_losses
        return torch.cat([self.val_losses, self._blends.val_losses], dim=1)

    def _served_columns(self) -> Tensor:
        """Give the column of those losses that answers each task."""
        if self._blends is None:
            return self.assignment
        return self.assignment.where(self._blends.chosen < 0, self._blends.chosen + len(self.models))

    def _serving(self) -> Serving:
        """Give the weights of each task's answer, and its group."""
        if self._blends is None or self._blends.chosen < 0:
            return Serving.without_blend(self.serving(), len(self.models))
        return Serving(self._blends.weights[int(self._blends.chosen)].float().cpu(), self.serving())

    def _serve_as(self, serving: Serving, blend: str | None) -> None:
        """Answer as an earlier run did, with its groups and the weights of its blend, whatever validation chose."""
        self.assignment.copy_(torch.tensor(serving.groups))
        self.val_losses.zero_()
        if self._blends is not None:
            self._blends.chosen.fill_(-1 if blend is None else list(SPECIALISATION).index(blend))
            self._blends.weights.copy_(serving.weights)

    def _served_outputs(self, inputs: Inputs) -> Outputs:
        """Give the outputs that answer each task, as a model set with K = 1 would."""
        layout = self.models.layout
        serving = self._serving()
        outputs = self(inputs)
        columns = torch.tensor(serving.groups)
        if serving.is_blend:
            outputs = layout.with_blends(outputs, serving.weights[None], inputs)
            columns.fill_(len(self.models))
        return layout.served_outputs(outputs, columns, inputs)

    def serving(self) -> list[int]:
        """Give the number of the model that serves each task. With a blend, that is the model of its group."""
        if self.method.awaits_search:
            raise InputError(
                f"{type(self.method).__name__} finds its groups in a search before training, which a Trainer of "
                "your own does not run. Use mtg.fit, or give the groups to Fixed."
            )
        if not self.val_losses.isnan().all():
            return self.assignment.tolist()
        if self.method.trained_pairs() is None:
            raise InputError(
                "Validation data chooses the serving models, and none has run. Run trainer.validate first."
            )
        return self.method.assign(self.val_losses).tolist()

    @property
    def grouping(self) -> Grouping:
        """It says which model serves which task, as of the latest validation."""
        assignment = self.serving()
        if not self.method.has_grouped():
            log.warning(
                "These weights are from before the probe, so their groups are largely chance. Train longer."
            )
        return self.method.grouping(assignment)

    @property
    def val_loss(self) -> Tensor:
        """It sums up the tasks' latest validation losses as they are served, by default as their mean."""
        served_losses = self._column_losses().gather(1, self._served_columns()[:, None])[:, 0]
        return self.method.watched(served_losses)

    # Testing and predicting

    def on_test_start(self) -> None:
        serving = self._serving()
        self._test_blend = serving.weights[None].to(self.device) if serving.is_blend else None
        self.test_metric = TaskScores(
            self.models.layout, serving.groups, self.extra_metrics, serving.is_blend
        )

    def test_step(self, batch: Batch) -> None:
        inputs, targets = batch
        outputs = self(inputs)
        if self._test_blend is not None:
            outputs = self.models.layout.with_blends(outputs, self._test_blend, targets)
        self.test_metric.update(outputs, self.loss_matrix.per_example(outputs, targets), targets)

    def on_test_epoch_end(self) -> None:
        self.test_scores = self.test_metric.compute()
        totals = totals_of(self.test_scores)
        known = {f"test_{name}": value for name, value in totals.items() if value is not None}
        self.log_dict(known, sync_dist=True, reduce_fx="max", batch_size=1)

    def on_predict_start(self) -> None:
        self._served: list[ServedModels] = [self.models.served(self._serving())]  # a list is no submodule

    def predict_step(self, batch: Any) -> dict[str, Tensor]:
        """Give each task's answers, as `Run.model` does. A batch is the inputs, or a pair with their targets."""
        inputs = batch[0] if isinstance(batch, tuple | list) and len(batch) <= 2 else batch
        return self._served[0].by_name(inputs)

    # Checkpoints

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Self:
        """A checkpoint of `mtg fit` needs no further argument. One of your own Trainer needs `models` and `method`."""
        if not {"models", "method"} <= kwargs.keys():
            kwargs = arguments_from(checkpoint_path) | kwargs
        return super().load_from_checkpoint(checkpoint_path, *args, **kwargs)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["state_dict"] |= self.bookkeeping()  # weight averaging would blur it
        checkpoint["plateau"] = self.plateau and self.plateau.state_dict()
        checkpoint["awaits_search"] = self.method.awaits_search
        checkpoint[DESCRIPTION] = self.description

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._plateau_state = checkpoint["plateau"]
        self.method.awaits_search = checkpoint.get("awaits_search", self.method.awaits_search)

    def on_train_epoch_end(self) -> None:
        if any(isinstance(callback, WeightAveraging) for callback in self.trainer.callbacks):  # type: ignore[attr-defined]
            self._unaveraged = {name: value.clone() for name, value in self.bookkeeping().items()}

    def on_train_end(self) -> None:
        if self._unaveraged:
            self.load_state_dict(self._unaveraged, strict=False)

    def bookkeeping(self) -> dict[str, Tensor]:
        """Give the state besides the models: the method's, the assignment and the validation losses."""
        return {name: value for name, value in self.state_dict().items() if not name.startswith("models.")}
