"""The LightningModule. It knows no method, backbone or data source."""

import warnings
from typing import Any

import torch
from lightning_fabric.utilities.warnings import PossibleUserWarning
from pytorch_lightning import Callback, LightningModule
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from mtg.classes import compatibility_hint
from mtg.data.batches import Batch
from mtg.errors import InputError
from mtg.grouping import Grouping
from mtg.models import ModelSet
from mtg.training.callbacks.divergence import DivergenceGuard
from mtg.training.distributed import share_buffers
from mtg.training.loss import Loss
from mtg.training.loss_matrix import LossMatrix
from mtg.training.method import Method
from mtg.training.metrics import MeanLosses, TaskScores, totals_of
from mtg.training.optimizer import Optimizer


class GroupingModule(LightningModule):
    """Trains K models on the scalarization of their loss matrix.

    It logs `train_objective`, and `val_loss`: the tasks' mean validation loss under their serving
    models, which does not move with μ. Testing logs `test_total_error`, `test_mean_loss` and
    `test_worst_loss`, and leaves each task's figures in `test_scores`.

    Args:
        models: The K models.
        method: Turns the loss matrix into the objective, and brings its own callbacks.
        loss: The loss of one prediction.
        optimizer: The optimiser's settings.
    """

    assignment: Tensor
    val_losses: Tensor

    def __init__(
        self, models: ModelSet, method: Method, loss: Loss | None = None, optimizer: Optimizer | None = None
    ) -> None:
        super().__init__()
        if hint := compatibility_hint():
            warnings.warn(hint, PossibleUserWarning, stacklevel=2)
        method.setup(models.tasks, len(models))
        self.models, self.method = models, method
        self.loss_matrix = LossMatrix(models.tasks, loss or Loss())
        self.optimizer_settings = optimizer or Optimizer()
        self.plateau: ReduceLROnPlateau | None = None
        self._plateau_state: dict[str, Any] | None = None
        self.guard = DivergenceGuard([task.name for task in models.tasks])
        self.val_mean = MeanLosses(len(models.tasks), len(models))
        self.test_metric = TaskScores(models.tasks, len(models))
        self.test_scores: dict[str, dict[str, Any]] = {}
        self.register_buffer("assignment", torch.zeros(len(models.tasks), dtype=torch.long))
        self.register_buffer("val_losses", torch.full((len(models.tasks), len(models)), torch.nan))

    @property
    def grouping(self) -> Grouping:
        """Which model serves which task, as of the latest validation."""
        return self.method.grouping(self.assignment.tolist())

    @property
    def val_loss(self) -> Tensor:
        return self.method.watched(self.val_losses.gather(1, self.assignment[:, None])[:, 0])

    def forward(self, inputs: Tensor) -> Tensor:
        return self.models(inputs)

    def training_step(self, batch: Batch) -> Tensor:
        inputs, targets = batch
        losses, labelled = self.loss_matrix(self.models(inputs), targets, self.method.teachers())
        objective = self.method(losses, labelled)
        self.guard.watch(losses)
        self.log("train_objective", objective, batch_size=len(targets))
        return objective

    def on_validation_start(self) -> None:
        share_buffers(self.models)
        self.val_mean.reset()

    def validation_step(self, batch: Batch) -> None:
        inputs, targets = batch
        self.val_mean.update(self.loss_matrix.per_example(self.models(inputs), targets), targets)

    def on_validation_epoch_end(self) -> None:
        if self.trainer.sanity_checking:
            return
        losses, labelled = self.val_mean.compute()
        self.guard.watch(losses.where(labelled[:, None], 0.0))
        self.guard.check()
        self.serve(losses)
        self.log("val_loss", self.val_loss, prog_bar=True, sync_dist=True, reduce_fx="max")
        # Lightning would skip a plateau step in the epoch that it resumes, so the module takes them.
        if self.plateau is not None and self.trainer.state.fn == "fit":
            self.plateau.step(float(self.val_loss))

    def serve(self, val_losses: Tensor) -> None:
        """Give each task the model that the method picks by these validation losses."""
        self.val_losses.copy_(val_losses)
        self.assignment.copy_(self.method.assign(val_losses))

    def on_test_start(self) -> None:
        if self.val_losses.isnan().all():
            raise InputError(
                "Validation data chooses the serving models. Run trainer.validate before testing."
            )
        self.test_metric.reset()

    def test_step(self, batch: Batch) -> None:
        inputs, targets = batch
        outputs = self.models(inputs)
        self.test_metric.update(
            outputs, self.loss_matrix.per_example(outputs, targets), targets, self.assignment
        )

    def on_test_epoch_end(self) -> None:
        self.test_scores = self.test_metric.compute()
        totals = {
            f"test_{name}": value for name, value in totals_of(self.test_scores).items() if value is not None
        }
        self.log_dict(totals, sync_dist=True, reduce_fx="max")

    def configure_callbacks(self) -> list[Callback]:
        return [self.guard, *self.method.callbacks()]

    def configure_optimizers(self) -> Any:
        configuration, self.plateau = self.optimizer_settings.configure(
            self.models.parameters(), self.method.parameters(), self.trainer
        )
        if self.plateau is not None and self._plateau_state is not None:
            self.plateau.load_state_dict(self._plateau_state)
        return configuration

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["plateau"] = self.plateau and self.plateau.state_dict()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._plateau_state = checkpoint["plateau"]
