"""The trainings before a run's own: a method's search, an ensemble's members, and the trials of `tune`."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from filelock import FileLock

from mtg.models.networks import Networks
from mtg.models.sharding import unsharded
from mtg.runs.training import Training
from mtg.training.held_out import HeldOut
from mtg.training.method import Method, Trained


@dataclass
class StoredSearch:
    """Each training has its own folder, so a finished one is reused, with the time that it took."""

    recipe: Training
    folder: Path
    seed: int
    title: str | None = None
    seconds: float = 0.0
    seed_used: int | None = None
    held_out: list[HeldOut | None] = field(default_factory=list)

    def train(
        self, name: str, method: Method, count: int, seed: int | None = None, networks: Networks | None = None
    ) -> Trained:
        """`method` keeps its state from the last step, and the models go back to their best epoch."""
        self.seed_used = seed = self.seed if seed is None else seed
        folder = self.folder_of(name, seed)
        recipe = self.recipe.with_networks(networks) if networks else self.recipe
        module = recipe.module(method, count, seed)
        with ExitStack() as held:
            if self.recipe.processes.is_rank_zero:
                folder.mkdir(parents=True, exist_ok=True)
                held.enter_context(FileLock(folder / ".lock"))  # another shard of the study may be at it
            history = recipe.train(module, folder, seed, self.title or f"search {name}")
        self.seconds += history.seconds
        self.held_out.append(history.held_out)
        best = {key: value for key, value in history.best_weights.items() if not key.startswith("method.")}
        module.load_state_dict(best, strict=False)
        return Trained(unsharded(module.models), module.val_losses)

    def folder_of(self, name: str, seed: int) -> Path:
        return self.folder / f"{name}-seed{seed}"
