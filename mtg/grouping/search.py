"""The groups with the highest scores: exactly for few tasks, and by hill climbing for more."""

from dataclasses import dataclass

import numpy as np

MOST_TASKS = 14  # 3^14 nested pairs of sets take about a second and 200 MB

_MOST_SHAKES = 400
_WORK = 2_000_000  # shakes × m², so that large problems get fewer
_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Affinities:
    """`pairs` is m×m with a diagonal of 0. `alone` is each task's score by itself, −∞ if forbidden."""

    pairs: np.ndarray
    alone: np.ndarray

    def scores(self, members: np.ndarray) -> np.ndarray:
        """Each task's score in each group, −∞ outside it. `members` is boolean, one row per group."""
        others = members.sum(axis=-1, keepdims=True) - 1
        together = members @ self.pairs.T / np.maximum(others, 1)
        return np.where(members, np.where(others > 0, together, self.alone), -np.inf)


def exact_search(affinities: Affinities, groups: int) -> np.ndarray:
    """The members of the best groups, K×m, by dynamic programming in O(K 3^m). A set of tasks is a bit mask."""
    tasks = len(affinities.alone)
    sets = np.arange(2**tasks)
    members = (sets[:, None] >> np.arange(tasks) & 1).astype(bool)
    scores = affinities.scores(members)
    whole, part = _nested_sets(tasks)

    # What a model that trains on `whole` earns by serving `part`, and the most that any earns from a set.
    earned = np.zeros(len(whole))
    for task in range(tasks):
        earned += np.where(part >> task & 1, scores[:, task][whole], 0.0)
    by_one = _max_by(part, earned, len(sets))

    # best[k][s] is the most that k + 1 models earn from the set s.
    best, rest = [by_one], whole ^ part
    for _ in range(groups - 1):
        best.append(_max_by(whole, by_one[part] + best[-1][rest], len(sets)))

    chosen, unserved = [], sets[-1]
    for k in reversed(range(groups)):
        parts = sets[sets & unserved == sets]
        served = parts[(by_one[parts] + best[k - 1][unserved ^ parts]).argmax()] if k else unserved
        # Of the equally good sets to train on, the smallest is the cheapest.
        chosen.append(min(whole[(part == served) & (earned == by_one[served])].tolist(), key=int.bit_count))
        unserved ^= served
    return members[chosen]


def _nested_sets(tasks: int) -> tuple[np.ndarray, np.ndarray]:
    """Every set, paired with each of its subsets."""
    whole = part = np.zeros(1, dtype=np.int32)
    for task in range(tasks):
        bit = 1 << task
        whole = np.concatenate([whole, whole | bit, whole | bit])
        part = np.concatenate([part, part, part | bit])
    return whole, part


def _max_by(keys: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    highest = np.full(size, -np.inf)
    np.maximum.at(highest, keys, values)
    return highest


def local_search(affinities: Affinities, groups: int) -> np.ndarray:
    """The members of good groups, K×m. The same input gives the same groups."""
    affinities, tasks = _standardised(affinities), len(affinities.alone)
    generator = np.random.default_rng(0)
    best = _climb(affinities, _clusters(affinities, groups))
    for _ in range(min(_MOST_SHAKES, _WORK // tasks**2)):
        candidate = _climb(affinities, _shaken(affinities, best, generator))
        if _total(affinities, candidate) >= _total(affinities, best):
            best = candidate
    return best


def _standardised(affinities: Affinities) -> Affinities:
    """The same problem on the scale of 1, where one tolerance fits."""
    scale = np.abs(affinities.pairs).max() or 1.0
    return Affinities(affinities.pairs / scale, affinities.alone / scale)


def _total(affinities: Affinities, members: np.ndarray) -> float:
    return float(affinities.scores(members).max(axis=0).sum())


def _clusters(affinities: Affinities, groups: int) -> np.ndarray:
    from scipy.cluster.hierarchy import cut_tree, linkage  # slow to import

    tasks = len(affinities.alone)
    liking = affinities.pairs - affinities.pairs.sum(axis=1, keepdims=True) / (tasks - 1)
    mutual = (liking + liking.T)[np.triu_indices(tasks, 1)]
    labels = cut_tree(linkage(mutual.max() - mutual, "average"), groups)[:, 0]
    return _repaired(affinities, labels == np.arange(groups)[:, None])


def _shaken(affinities: Affinities, members: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Start one group afresh, from a task and a few of those it likes best."""
    members, (groups, tasks) = members.copy(), members.shape
    renewed, heir, founder = *generator.integers(groups, size=2), generator.integers(tasks)
    friends = np.argsort(-affinities.pairs[founder])
    chosen = [founder, *friends[friends != founder][: generator.integers(tasks // groups + 1)]]
    members[heir] |= members[renewed]
    if generator.random() < 0.5:
        members[:, chosen] = False
    members[renewed] = np.isin(np.arange(tasks), chosen)
    members[generator.integers(groups, size=tasks), np.arange(tasks)] |= ~members.any(axis=0)
    return _repaired(affinities, members)


def _repaired(affinities: Affinities, members: np.ndarray) -> np.ndarray:
    """Give its best partner to a task that is alone against the rule."""
    for task in np.flatnonzero(np.isneginf(affinities.scores(members).max(axis=0))):
        partners = np.where(np.arange(members.shape[1]) == task, -np.inf, affinities.pairs[task])
        members[members[:, task].argmax(), partners.argmax()] = True
    return members


def _climb(affinities: Affinities, members: np.ndarray) -> np.ndarray:
    """Let tasks join, leave and change groups for as long as the total rises."""
    scores, improved = affinities.scores(members), True
    while improved:
        improved = False
        for group in range(len(members)):
            elsewhere = np.delete(scores, group, axis=0).max(axis=0, initial=-np.inf)
            while (gains := _toggle_gains(affinities, members[group], elsewhere)).max() > _TOLERANCE:
                members[group, gains.argmax()] ^= True
                improved = True
            scores[group] = affinities.scores(members[group])
    return members


def _toggle_gains(affinities: Affinities, group: np.ndarray, elsewhere: np.ndarray) -> np.ndarray:
    """For each task, how the total changes if it joins the group, or leaves it."""
    inside, step = np.flatnonzero(group), np.where(group, -1, 1)
    sums, others = affinities.pairs @ group, len(inside) - 1 + step
    after = (sums[inside, None] + affinities.pairs[inside] * step) / np.maximum(others, 1)
    after = np.where(others > 0, after, affinities.alone[inside, None])
    after[np.arange(len(inside)), inside] = -np.inf
    before = np.maximum(affinities.scores(group), elsewhere)
    for_members = (np.maximum(after, elsewhere[inside, None]) - before[inside, None]).sum(axis=0)
    as_newcomer = sums / len(inside) if len(inside) else affinities.alone
    return for_members + np.where(group, 0.0, np.maximum(as_newcomer - before, 0.0))
