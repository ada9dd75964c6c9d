"""Early in the run, looks at which tasks belong together."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor

from mtg.data.batches import Batch
from mtg.models.model_set import constant_outputs
from mtg.training.distributed import summed
from mtg.training.methods.affinity import gradient_affinity
from mtg.training.module import GroupingModule

_STEPS = 6
_LEARNED_BELOW = 0.95  # of the constant predictor's loss


class Probe(Callback):
    """Measures a few batches up to each fraction `at` of the run, taking the models in turn.

    Then it calls `report` with the m×m affinity, and with which tasks have been learned at all.
    Once they all have, it looks no more.
    """

    def __init__(self, at: Sequence[float], report: Callable[[np.ndarray, np.ndarray], None]) -> None:
        self._at, self._report = at, report
        self._sums: dict[str, Tensor] = {}
        self._all_learned = False

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Batch, batch_idx: int
    ) -> None:
        looks = [max(int(at * trainer.estimated_stepping_batches), 1) for at in self._at]
        steps_left = min(
            (look - trainer.global_step for look in looks if look >= trainer.global_step), default=_STEPS
        )
        ends_a_step = (batch_idx + 1) % trainer.accumulate_grad_batches == 0 or trainer.is_last_batch
        if self._all_learned or steps_left >= _STEPS or not ends_a_step:
            return
        (inputs, targets), module = batch, cast(GroupingModule, pl_module)
        models, losses = module.models, module.method.latest
        constant = torch.cat([constant_outputs(task) for task in models.tasks]).to(losses)
        baseline, labelled = module.loss_matrix(constant.expand(len(targets), 1, -1), targets)
        measured = {
            "affinity": summed(gradient_affinity(models, steps_left % len(models), inputs)),
            "excess": (losses.mean(dim=1) - _LEARNED_BELOW * baseline[:, 0]) * labelled,
        }
        self._sums = {name: value.cpu() + self._sums.get(name, 0) for name, value in measured.items()}
        if steps_left == 0:
            sums, self._sums = self._sums, {}
            learned = sums["excess"].numpy() < 0
            self._all_learned = bool(learned.all())
            self._report(sums["affinity"].double().numpy(), learned)

    def state_dict(self) -> dict[str, Any]:
        return {**self._sums, "all_learned": self._all_learned}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        sums = dict(state_dict)
        self._all_learned, self._sums = sums.pop("all_learned", False), sums
