"""The trainings that a method asks for before its own, such as HOA's pairs or an ensemble's members."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from mtg.data import TaskDataModule
from mtg.errors import InputError
from mtg.models import ModelSet
from mtg.models.networks import Networks
from mtg.models.sharding import unsharded
from mtg.runs.results import block_totals, losses_under
from mtg.runs.training import Training
from mtg.runs.trials import TrialStore
from mtg.training.callbacks.history import KeptLength
from mtg.training.held_out import HeldOut
from mtg.training.loss import LossMatrix
from mtg.training.method import Candidate, Method, Trained
from mtg.training.methods import Mtl


class Choice(NamedTuple):
    """Holds what results.json says of a choice among candidates, and the held-out losses under it."""

    summary: dict[str, Any]
    held_out: HeldOut


@dataclass
class StoredSearch:
    """Gives each training a folder of its own, so that a finished one is reused, with the time that it took.

    Attributes:
        seconds: The time of all its trainings so far.
        seed_used: The seed of the latest.
        held_out: The held-out losses of each.
        lengths: The length that each kept.
        choice: What `_keep_best` chose, if the method called it.
    """

    training: Training
    trials: TrialStore
    folder: Path
    seed: int
    seconds: float = 0.0
    seed_used: int | None = None
    held_out: list[HeldOut | None] = field(default_factory=list)
    lengths: list[KeptLength] = field(default_factory=list)
    choice: Choice | None = None

    @property
    def _data(self) -> TaskDataModule:
        return self.training.data

    def train(
        self, name: str, method: Method, count: int, seed: int | None = None, networks: Networks | None = None
    ) -> Trained:
        """Train `count` models. `method` keeps its state from the last step, and they go back to their best epoch."""
        seed = self.seed if seed is None else seed
        folder = self.folder / f"{name}-seed{seed}"
        training = self.training.with_networks(networks) if networks else self.training
        module = training.module(method, count, seed)
        with training.holding(folder):
            repeats_a_trial = type(method) is Mtl and self._take_trial_of_mtl(training, count, seed, folder)
            history = training.train(module, folder, seed, f"search {name}")
        if not repeats_a_trial:  # tuning has counted its time
            self.seconds += history.seconds
        self.seed_used = seed
        self.held_out.append(history.held_out)
        self.lengths.append(KeptLength.of(history.epochs, history.best_epoch))
        best = {key: value for key, value in history.best_weights.items() if not key.startswith("method.")}
        module.load_state_dict(best, strict=False)
        return Trained(unsharded(module.models), module.val_losses)

    def _keep_best(self, method: Method, models: ModelSet, candidates: Iterable[Candidate]) -> None:
        """The held-out folds make this choice too, as they would among epochs."""
        started = time.perf_counter()
        device = self.training.processes.device
        losses_of = losses_under(
            models.to(device).eval(), LossMatrix(models.layout, self.training.config.loss())
        )
        held_out = HeldOut.empty(len(models.tasks), batches=0)
        val_losses: list[float] = []
        for settings, state in candidates:
            models.backbones[0].load_state_dict(state)
            totals = block_totals(losses_of, 1, self._data, device)
            if totals is None:
                raise InputError("This method needs the data source's own validation batches. Use mtl.")
            held_out.consider(totals, method)
            sums, counts = totals.sum(dim=0).T
            val_losses.append(float((sums / counts).nanmean()))
            if val_losses[-1] == min(val_losses):
                best_settings = settings
                best_state = state
        models.backbones[0].load_state_dict(best_state)
        self.choice = Choice({"settings": best_settings, "val_losses": val_losses}, held_out)
        self.seconds += time.perf_counter() - started

    def _take_trial_of_mtl(self, training: Training, count: int, seed: int, folder: Path) -> bool:
        config = training.config.with_settings(method="mtl", method_args={}, seed=seed)
        return self.trials.hand_over(replace(training, config=config), count, folder)
