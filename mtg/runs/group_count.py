"""Chooses K for `--groups auto`, from short trials that validation data judges.

One model's affinities give a dendrogram of the tasks. Its cuts into 1, 2, 3 and more groups share most of their
groups, so one trial with a model for each distinct group measures them all. Tasks that have no such affinities, as
with pooled heads or a user's own module, get a trial for each K instead.
"""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from mtg.data.batch import to_device
from mtg.errors import InputError
from mtg.grouping.affinities import LEAST_SCORE, Affinities, discount_hubs
from mtg.grouping.constraints import Constraints
from mtg.models import ModelSet
from mtg.runs.search import StoredSearch
from mtg.runs.training import Training
from mtg.runs.trials import TrialStore
from mtg.runs.tuning import trial_length
from mtg.training.loss import LossMatrix
from mtg.training.methods import Fixed, Mtl, StchSet
from mtg.training.metrics import MeanLosses
from mtg.training.placement.affinity import at_landmarks, task_affinity
from mtg.training.placement.clustering import suggest_models
from mtg.training.placement.probe import LEARNED_BELOW

log = logging.getLogger(__name__)

MOST_GROUPS = 8
_TRIAL_LENGTH = 0.4  # of the run, unless `trial_steps` says
_AFFINITY_BATCHES = 4
_LEAST_GAIN = 0.02  # of the loss, as in a study's verdict
_PRICE = 0.002  # of the loss, for each further model


class GroupCount(NamedTuple):
    """Holds the chosen K, what results.json says of the choice, and the time that it took."""

    chosen: int
    summary: dict[str, Any]
    seconds: float


def allowed_counts(training: Training) -> list[int]:
    """List the values of K that `auto` may choose, which the settings `together` and `apart` narrow."""
    config = training.config
    names = [task.name for task in training.data.tasks]
    most = max([MOST_GROUPS, *map(len, config["apart"] or ())])
    allowed = []
    refusals = []
    for count in range(1, min(most, len(names)) + 1):
        try:
            Constraints.of(config["together"], config["apart"], names, count)
            allowed.append(count)
        except InputError as error:
            refusals.append(error)
    if not allowed:
        raise refusals[0]
    return allowed


def choose_group_count(training: Training, trials: TrialStore, folder: Path) -> GroupCount:
    """Train the trials that `folder` lacks, and choose K by their validation losses."""
    length = _TRIAL_LENGTH if training.config["trial_steps"] is None else trial_length(training)
    search = StoredSearch(
        replace(training, length=length, is_trial=True), trials, folder, training.config["seed"]
    )
    contest = _Contest(search, allowed_counts(training))
    if training.layout.has_outputs and not training.layout.shares_heads:
        contest.try_cuts()
    else:
        contest.try_each_count()
    chosen = contest.best()
    tried = [
        {
            "groups": count,
            "val_loss": float(np.nanmean(losses)),
            "gain": contest.gain(count),
            "parameters": contest.parameters(count),
        }
        for count, losses in contest.losses.items()
    ]
    summary = {"chosen": chosen, "clusters": contest.clusters, "tried": tried}
    log.info("Validation data chose K = %d.", chosen)
    return GroupCount(chosen, summary, search.seconds)


@dataclass
class _Contest:
    """Holds the trials of one choice.

    Attributes:
        losses: For each K that was tried, each task's validation loss.
        clusters: The K of the cut that scores best. It is 0 if no task was learned, and None if they were not measured.
    """

    search: StoredSearch
    allowed: list[int]
    clusters: int | None = None

    def __post_init__(self) -> None:
        self._training = self.search.training
        self._names = [task.name for task in self._training.data.tasks]
        self._one = self.search.train("one", Mtl(), 1)
        self.losses = {1: self._one.val_losses[:, 0].cpu().numpy()}

    def gain(self, count: int) -> float:
        """Give the fraction of one model's loss that so many save. Tasks that share their rows count equally."""
        one = self.losses[1]
        several = self.losses[count]
        if not self._training.layout.shares_examples:
            one = np.nanmean(one)
            several = np.nanmean(several)
        # A user's own loss may be near 0, or below it.
        return float(np.nanmean((one - several) / np.maximum(np.abs(one), np.abs(several)).clip(min=1e-12)))

    def parameters(self, count: int) -> int:
        """Count the weights of so many models, of which frozen and shared ones are held once."""
        models = self._one.models
        of_each = sum(weight.numel() for weight in models.backbones[0].parameters() if weight.requires_grad)
        return sum(weight.numel() for weight in models.parameters()) + (count - 1) * of_each

    def best(self) -> int:
        """Choose the K with the highest gain, less a price for each model. The fewest win unless that gain is clear."""

        def merit(count: int) -> float:
            beyond_clusters = max(count - (self.clusters or 1), 0)
            return self.gain(count) - _PRICE * count - _LEAST_GAIN * beyond_clusters

        fewest = self.allowed[0]
        best = max((count for count in self.allowed if count in self.losses), key=merit)
        return best if self.gain(best) - self.gain(fewest) >= _LEAST_GAIN else fewest

    def try_each_count(self) -> None:
        """Train the default method with more and more models, until a further one no longer pays."""
        for count in self.allowed:
            if count > 1:
                method = StchSet()
                losses = self.search.train(f"k{count}", method, count).val_losses.cpu()
                own = method.shares().argmax(dim=1, keepdim=True).cpu()
                self.losses[count] = losses.gather(1, own)[:, 0].numpy()
            if self.best() < count:
                return

    def try_cuts(self) -> None:
        """Try the dendrogram's cuts up to one beyond its clusters, and further ones while the finest is the best."""
        processes = self._training.processes
        models = self._one.models.to(processes.device).eval()
        learned = self.losses[1] < LEARNED_BELOW * self._constant_losses(models)
        affinities = processes.on_rank_zero(lambda: self._affinities(models))
        cuts = {count: self._cut(affinities, learned, count) for count in self.allowed if count > 1}
        scores = {1: LEAST_SCORE} | {count: affinities.score(cut) for count, cut in cuts.items()}
        self.clusters = max(scores, key=scores.__getitem__) if learned.any() else 0
        for most in range(max(self.clusters + 1, 2, self.allowed[0]), self.allowed[-1] + 2, 2):
            if cuts:
                self._train_cuts({count: _groups_of(cut) for count, cut in cuts.items() if count <= most})
            if self.best() < most:
                return

    def _train_cuts(self, cuts: dict[int, list[tuple[int, ...]]]) -> None:
        """Train one model for each distinct group of these cuts, which are by K."""
        groups = list(dict.fromkeys(group for cut in cuts.values() for group in cut))
        finest = cuts[max(cuts)]
        names = [[self._names[task] for task in group] for group in groups]
        serves = [tasks if group in finest else [] for group, tasks in zip(groups, names, strict=True)]
        trained = self.search.train(f"cuts-{max(cuts)}", Fixed(serves, names), len(groups))
        losses = trained.val_losses.cpu().numpy()
        for count, cut in cuts.items():
            self.losses[count] = np.empty(len(self._names))
            for group in cut:
                self.losses[count][list(group)] = losses[list(group), groups.index(group)]

    def _cut(self, affinities: Affinities, learned: np.ndarray, count: int) -> np.ndarray:
        """Give each task's group, of so many."""
        config = self._training.config
        constraints = Constraints.of(config["together"], config["apart"], self._names, count)
        affinity = constraints.for_clustering(discount_hubs(affinities.to_landmarks()))
        assignment = suggest_models(affinity, learned, np.ones((len(self._names), count)))
        return constraints.nearest(assignment, -np.eye(count)[assignment])

    def _affinities(self, models: ModelSet) -> Affinities:
        data = self._training.data
        inputs = data._training_sample(_AFFINITY_BATCHES * data.rows_per_step).inputs
        measured = task_affinity(models, 0, to_device(inputs, self._training.processes.device))
        return Affinities.of(at_landmarks(measured).cpu().double().numpy())

    @torch.no_grad()
    def _constant_losses(self, models: ModelSet) -> np.ndarray:
        """Give each task's validation loss under the best predictor that ignores its input."""
        data = self._training.data
        device = self._training.processes.device
        layout = models.layout
        loss_matrix = LossMatrix(layout, self._training.config.loss())
        constant = layout.constant_outputs().to(device)
        mean = MeanLosses(len(self._names), 1)
        for batch in data.val_dataloader():
            targets = data._on_device(batch, device).targets
            mean.update(loss_matrix.per_example(layout.repeat_outputs(constant, targets), targets))
        return mean.compute()[0][:, 0].numpy()


def _groups_of(assignment: np.ndarray) -> list[tuple[int, ...]]:
    return [tuple(np.flatnonzero(assignment == model)) for model in np.unique(assignment)]
