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
from mtg.data.batch import Batch, Inputs, size_of
from mtg.errors import InputError
from mtg.grouping import Grouping
from mtg.layouts.losses import ExampleLosses
from mtg.layouts.served import Outputs, ServedModels
from mtg.models import ModelSet
from mtg.training.callbacks.divergence import DivergenceGuard
from mtg.training.distributed import share_buffers
from mtg.training.extra_metrics import ExtraMetrics
from mtg.training.loss import Loss, LossMatrix
from mtg.training.method import Method
from mtg.training.metrics import MeanLosses, Monitor, TaskScores, totals_of
from mtg.training.optimizer import Optimizer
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
    ) -> None:
        super().__init__()
        hint = compatibility_hint()
        if hint:
            warnings.warn(hint, PossibleUserWarning, stacklevel=2)
        method._set_up_for(models, relative_loss)
        self.models = models
        self.method = method
        self.loss_matrix = LossMatrix(models.layout, loss or Loss())
        self.optimizer_settings = optimizer or Optimizer()
        self.register_buffer("assignment", torch.zeros(len(models.tasks), dtype=torch.long))
        self.register_buffer("val_losses", torch.full((len(models.tasks), len(models)), torch.nan))

        self.extra_metrics = ExtraMetrics(metrics, models.tasks)
        monitor = monitor.removeprefix("val_")
        self.monitor = (
            None if monitor == "loss" else Monitor(monitor, models.layout, len(models), self.extra_metrics)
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
        inputs, targets = batch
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
        configuration, self.plateau = self.optimizer_settings.configure(
            self.models.parameters(), self.method.parameters(), self.trainer
        )
        if self.plateau is not None and self._plateau_state is not None:
            self.plateau.load_state_dict(self._plateau_state)
        return configuration

    # Validation, which chooses each task's serving model

    def on_validation_epoch_start(self) -> None:
        share_buffers(self.models)
        self._val_mean = MeanLosses(*self.val_losses.shape)
        if self.monitor:
            self.monitor.reset()

    def validation_step(self, batch: Batch) -> ExampleLosses:  # type: ignore[override]
        inputs, targets = batch
        outputs = self(inputs)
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
            by_task = self.monitor.compute(self.assignment.tolist()).to(self.device)
            self.monitored = float(self.method.watched(by_task))
            name = f"val_{self.monitor.name}"
            self.log(name, self.monitored, sync_dist=True, reduce_fx="max", batch_size=1)
        # Lightning would skip a plateau step in the epoch that it resumes, so the module takes them.
        if self.plateau is not None and self.trainer.state.fn == "fit":
            self.plateau.step(float(self.val_loss))

    def choose_servers(self) -> None:
        """Give each task its serving model, by the validation that has just run."""
        losses, labelled = self._val_mean.compute()
        self.serve(losses)
        self.guard.watch(self.val_losses.where(labelled.to(self.device)[:, None], 0.0))
        self.guard.check()

    def serve(self, val_losses: Tensor) -> None:
        """Give each task the model that the method picks by these m×K validation losses."""
        self.val_losses.copy_(val_losses.to(self.val_losses.dtype))
        self.assignment.copy_(self.method.assign(self.val_losses))

    def serving(self) -> list[int]:
        """Give the number of the model that serves each task."""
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
        """It sums up the tasks' latest validation losses under their serving models, by default as their mean."""
        served_losses = self.val_losses.gather(1, self.assignment[:, None])[:, 0]
        return self.method.watched(served_losses)

    # Testing and predicting

    def on_test_start(self) -> None:
        self.test_metric = TaskScores(self.models.layout, self.serving(), self.extra_metrics)

    def test_step(self, batch: Batch) -> None:
        inputs, targets = batch
        outputs = self(inputs)
        self.test_metric.update(outputs, self.loss_matrix.per_example(outputs, targets), targets)

    def on_test_epoch_end(self) -> None:
        self.test_scores = self.test_metric.compute()
        totals = totals_of(self.test_scores)
        known = {f"test_{name}": value for name, value in totals.items() if value is not None}
        self.log_dict(known, sync_dist=True, reduce_fx="max", batch_size=1)

    def on_predict_start(self) -> None:
        self._served: list[ServedModels] = [self.models.served(self.serving())]  # a list is no submodule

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
