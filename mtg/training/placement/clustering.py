"""From the tasks' affinities to a model for each task. A matrix of those has a column for each landmark."""

import numpy as np
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import squareform

from mtg.grouping.affinities import landmarks

_ROUNDS = 3
_CLEARLY_CLOSER = 1.5


def suggest_models(affinity: np.ndarray, learned: np.ndarray, losses: np.ndarray) -> np.ndarray:
    """Cluster the tasks by average linkage, and give each cluster the model with its lowest m×K `losses`.

    A task that is not `learned` may be noise, which resembles nothing and would take a model for itself.
    So it joins the nearest cluster of the others.
    """
    task_count, model_count = losses.shape
    affinity = np.nan_to_num(affinity)
    chosen = landmarks(task_count)
    columns = (
        np.flatnonzero(learned[chosen]) if learned[chosen].sum() >= model_count else np.arange(len(chosen))
    )
    clustered = chosen[columns]
    if len(clustered) <= model_count:
        labels = np.arange(len(clustered))
    else:
        distances = squareform(affinity.max() - affinity[np.ix_(clustered, columns)], checks=False)
        labels = cut_tree(linkage(distances, "average"), model_count)[:, 0]

    members = np.eye(model_count)[labels]
    mean_affinity = affinity[:, columns] @ members / members.sum(axis=0).clip(min=1)
    clusters = mean_affinity.argmax(axis=1)
    clusters[clustered] = labels

    relative_losses = np.nan_to_num(losses / np.abs(losses).mean(axis=1, keepdims=True).clip(min=1e-12))
    _, model_of_cluster = linear_sum_assignment(np.eye(model_count)[clusters].T @ relative_losses)
    return model_of_cluster[clusters]


def move_to_closest(affinity: np.ndarray, clusters: np.ndarray, count: int) -> np.ndarray:
    """Move each task to the cluster that it is closest to, since linkage never undoes an early, noisy merge."""
    clusters = clusters.copy()
    for _ in range(_ROUNDS):
        closest = np.nan_to_num(_closeness(affinity, clusters, count)).argmax(axis=1)
        for task in np.flatnonzero(closest != clusters):
            if (clusters == clusters[task]).sum() > 2:  # a pair or a single task has too few to be judged by
                clusters[task] = closest[task]
    return clusters


def unsure_tasks(affinity: np.ndarray, clusters: np.ndarray, count: int) -> np.ndarray:
    """Mark the tasks that are nearly as close to another cluster as to the rest of their own.

    >>> unsure_tasks(np.array([[9, 5, 1], [5, 9, 4], [1, 4, 9]]), np.array([0, 0, 1]), 2).tolist()
    [False, True, False]
    """
    closeness = _closeness(affinity, clusters, count)
    is_own = np.eye(count, dtype=bool)[clusters]
    to_closest_other = np.where(is_own, 0, np.nan_to_num(closeness)).max(axis=1)
    return _CLEARLY_CLOSER * to_closest_other > closeness[is_own]


def _closeness(affinity: np.ndarray, clusters: np.ndarray, count: int) -> np.ndarray:
    """Give each task's mean affinity to the other tasks of each cluster, or NaN where there are none."""
    chosen = landmarks(len(clusters))
    members = np.eye(count)[clusters[chosen]]
    others = np.tile(members.sum(axis=0), (len(clusters), 1))
    totals = affinity @ members
    others[chosen] -= members
    totals[chosen] -= members * affinity[chosen].diagonal()[:, None]
    return totals / np.where(others > 0, others, np.nan)
