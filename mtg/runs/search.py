"""The trainings that a method asks for before its own, such as HOA's pairs or an ensemble's members."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from mtg.models.networks import Networks
from mtg.models.sharding import unsharded
from mtg.runs.training import Training
from mtg.runs.trials import TrialStore
from mtg.training.held_out import HeldOut
from mtg.training.method import Method, Trained
from mtg.training.methods import Mtl


@dataclass
class StoredSearch:
    """Gives each training a folder of its own, so that a finished one is reused, with the time that it took.

    Attributes:
        seconds: The time of all its trainings so far.
        seed_used: The seed of the latest.
        held_out: The held-out losses of each.
    """

    training: Training
    trials: TrialStore
    folder: Path
    seed: int
    seconds: float = 0.0
    seed_used: int | None = None
    held_out: list[HeldOut | None] = field(default_factory=list)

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
        best = {key: value for key, value in history.best_weights.items() if not key.startswith("method.")}
        module.load_state_dict(best, strict=False)
        return Trained(unsharded(module.models), module.val_losses)

    def _take_trial_of_mtl(self, training: Training, count: int, seed: int, folder: Path) -> bool:
        config = training.config.with_settings(method="mtl", method_args={}, seed=seed)
        return self.trials.hand_over(replace(training, config=config), count, folder)
