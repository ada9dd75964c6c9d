"""mtg's table models as scikit-learn estimators, for a `Pipeline`, `cross_val_score` or `GridSearchCV`."""

import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags, check_array, check_consistent_length, check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from mtg.config import Config
from mtg.data import Table
from mtg.errors import InputError
from mtg.files import paths
from mtg.grouping import Grouping
from mtg.notes import showing_notes
from mtg.run import Run
from mtg.runs.fit import fit
from mtg.runs.global_state import global_state_kept
from mtg.runs.refit import refit

__all__ = ["GroupingClassifier", "GroupingRegressor"]

_FEWEST_OF_A_SPLIT = 4
_MOST_DENSE_VALUES = 2**29
_USUAL_VALIDATION = 0.15


class _GroupingEstimator(BaseEstimator):
    def __init__(
        self,
        groups: int | None = None,
        *,
        method: str = "stch-set",
        max_epochs: int | str = "auto",
        validation_fraction: float = 0.15,
        settings: Mapping[str, Any] | None = None,
        random_state: Any = 0,
        verbose: bool = False,
        refit: bool = False,
    ) -> None:
        """
        Args:
            groups: K, the number of models. By default 3, or the number of targets if that is less.
            method: The name of a method, such as "mtl" for one model.
            max_epochs: The length of the training. "auto" suits it to the number of rows.
            validation_fraction: The share of the rows that choose the epoch, the settings and the groups. With
                0, the usual share chooses them, and the models are then refitted.
            settings: Further keys of the config, laid over the preset `table`, as in `{"backbone": {"width": 64}}`.
            random_state: Seeds the weights and the choice of validation rows.
            verbose: Show progress, and what was guessed from the data.
            refit: Once those choices are made, train again on all rows.
        """
        self.groups, self.method, self.max_epochs, self.settings = groups, method, max_epochs, settings
        self.validation_fraction, self.random_state, self.verbose = validation_fraction, random_state, verbose
        self.refit = refit

    def fit(self, X: Any, y: Any) -> Self:
        """Train K models. Afterwards, `grouping_` says which targets share one.

        Args:
            X: An array of numbers, dense or sparse, or a DataFrame, which may hold categories and dates too. NaN is a
                missing value.
            y: One target, or a column for each. NaN or None is a missing label.
        """
        # A fit that raises must not leave the old model half in place.
        for name in {"grouping_", "_files", "_run"} & set(vars(self)):
            delattr(self, name)
        if y is None:
            raise InputError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        features, targets = self._features(X, reset=True), _columns(y)
        check_consistent_length(features, targets[0])
        if len(features) < 2 * _FEWEST_OF_A_SPLIT:
            raise InputError(
                f"Training needs {2 * _FEWEST_OF_A_SPLIT} rows, found {len(features)} sample(s)."
            )
        given = (
            list(map(str, y.columns))
            if isinstance(y, pd.DataFrame)
            else [f"y{n}" for n in range(len(targets))]
        )
        self.n_outputs_, self._is_flat = len(targets), np.asarray(y).ndim == 1
        taken = [str(name).casefold() for name in (*features, *given)]
        self._tasks = [
            name if re.fullmatch(r"\w+", name) and taken.count(name.casefold()) == 1 else f"target {place}"
            for place, name in enumerate(given)
        ]
        labels, kinds = self._encoded(targets)
        names = dict(zip(self._tasks, given if len(set(given)) == len(given) else self._tasks, strict=True))
        if all(pd.Series(one).nunique() == 1 for one in labels):  # each gets its constant, with no model
            self.grouping_ = Grouping([list(names.values())])
            return self
        with tempfile.TemporaryDirectory() as folder, global_state_kept(), showing_notes(self.verbose):
            config = self._config(features, dict(zip(self._tasks, labels, strict=True)), kinds)
            run = fit(config, Path(folder, "run"), False, lambda _: None)
            if self.refit or self.validation_fraction == 0:
                rows = features.assign(**dict(zip(self._tasks, labels, strict=True)))
                run = refit(run, rows, None, Path(folder, "refit"), lambda _: None, config.data_object)
            grouping = Grouping.load(run)
            self._files = {path.name: path.read_bytes() for path in (run / paths.MODEL).iterdir()}
        parts = (grouping.groups, grouping.also_trains)
        self.grouping_ = Grouping(*([[names[task] for task in group] for group in part] for part in parts))
        self._open()
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The mean over targets of R², or of the accuracy, each on the rows that have its label."""
        scores = []
        for true, predicted in zip(_columns(y), _columns(self.predict(X)), strict=True):
            if (known := ~pd.isna(true)).any():
                weights = None if sample_weight is None else np.asarray(sample_weight)[known]
                scores.append(
                    self._metric(_typed(true[known]), _typed(predicted[known]), sample_weight=weights)
                )
        return float(np.mean(scores))

    def _encoded(self, targets: list[np.ndarray]) -> tuple[list[np.ndarray], list[str]]:
        """Each target as floats, and its kind."""
        raise NotImplementedError

    def _config(self, features: pd.DataFrame, labels: dict[str, np.ndarray], kinds: list[str]) -> Config:
        seed = self.random_state
        seed = (
            int(seed) if isinstance(seed, int | np.integer) else int(check_random_state(seed).randint(2**31))
        )
        table, settings = features.assign(**labels), dict(self.settings or {})
        arguments = {
            "numeric": list(features.select_dtypes("number")),
            "kinds": dict(zip(labels, kinds, strict=True)),
            "val_fraction": max(
                self.validation_fraction or _USUAL_VALIDATION, _FEWEST_OF_A_SPLIT / len(table)
            ),
            "test_path": table.head(1),  # a run must have a test split, and its scores are not kept
            "group_copies": False,
            "split_seed": seed,
        }
        data = Table(table, list(labels), **arguments | settings.pop("data", {}))
        parameters = {"method": self.method, "seed": seed, "trainer": {"max_epochs": self.max_epochs}}
        parameters |= {} if self.groups is None else {"groups": self.groups}
        return Config.resolve(["table", parameters], settings | {"data": data})

    def _features(self, X: Any, reset: bool) -> pd.DataFrame:
        if isinstance(X, pd.DataFrame):
            validate_data(self, X, reset=reset, skip_check_array=True)
        else:
            X = validate_data(
                self, X, reset=reset, accept_sparse="csr", ensure_all_finite="allow-nan", dtype=float
            )
            X = pd.DataFrame(_dense(X))
        names = getattr(self, "feature_names_in_", [f"x{n}" for n in range(X.shape[1])])
        return X.set_axis(list(names), axis=1).reset_index(drop=True)

    def _answers(self, X: Any) -> pd.DataFrame:
        """Without the targets that could not be learned, such as one with a single value."""
        check_is_fitted(self, "grouping_")
        features = self._features(X, reset=False)
        return self._run.predict(features, probabilities=True) if hasattr(self, "_run") else features[[]]

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "grouping_")

    def _open(self) -> None:
        with tempfile.TemporaryDirectory() as folder, global_state_kept():
            (model := Path(folder, paths.MODEL)).mkdir()
            for name, content in self._files.items():
                (model / name).write_bytes(content)
            self._run = Run(folder)
            self._run.model  # noqa: B018 (it reads the weights, while they are there)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the model as a run stores it, which later releases open."""
        return {name: value for name, value in super().__getstate__().items() if name != "_run"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"refit": False} | state)  # an earlier release had no such argument
        if "_files" in state:
            self._open()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        tags.target_tags.multi_output = True
        return tags


class GroupingRegressor(RegressorMixin, _GroupingEstimator):
    """Predicts several numbers with K neural networks, and finds which of them should share one.

    >>> X = np.random.default_rng(0).normal(size=(100, 3))
    >>> model = GroupingRegressor(groups=2, max_epochs=2).fit(X, X**2)
    >>> model.predict(X).shape, len(model.grouping_.groups)
    ((100, 3), 2)

    Attributes:
        grouping_: The `Grouping` of the targets. Those of an array are called y0, y1 and so on.
    """

    score, _metric = _GroupingEstimator.score, staticmethod(r2_score)

    def predict(self, X: Any) -> np.ndarray:
        """In the shape of `y`. A target that could not be learned gets its mean."""
        answers = self._answers(X)
        columns = [
            answers.get(task, [mean] * len(answers))
            for task, mean in zip(self._tasks, self._means, strict=True)
        ]
        return _stacked(columns, self._is_flat)

    def _encoded(self, targets: list[np.ndarray]) -> tuple[list[np.ndarray], list[str]]:
        labels = [np.where(pd.isna(target), np.nan, target).astype(float) for target in targets]
        self._means = [pd.Series(one).mean() for one in labels]
        return labels, ["regression"] * len(labels)


class GroupingClassifier(ClassifierMixin, _GroupingEstimator):
    """Predicts several classes or labels with K neural networks, and finds which of them should share one.

    >>> X = np.random.default_rng(0).normal(size=(100, 3))
    >>> model = GroupingClassifier(groups=2, max_epochs=2).fit(X, X > 0)
    >>> [one.shape for one in model.predict_proba(X)]
    [(100, 2), (100, 2), (100, 2)]

    Attributes:
        grouping_: The `Grouping` of the targets. Those of an array are called y0, y1 and so on.
        classes_: The classes, or a list of those of each target.
    """

    score, _metric = _GroupingEstimator.score, staticmethod(accuracy_score)

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest classes, in the shape of `y`."""
        pairs = zip(self._probabilities(X), self._classes, strict=True)
        return _stacked([classes[shares.argmax(axis=1)] for shares, classes in pairs], self._is_flat)

    def predict_proba(self, X: Any) -> np.ndarray | list[np.ndarray]:
        """A column for each of `classes_`, or a list of such arrays. A target that could not be learned gets shares."""
        probabilities = self._probabilities(X)
        return probabilities[0] if self.n_outputs_ == 1 else probabilities

    def _probabilities(self, X: Any) -> list[np.ndarray]:
        answers, found = self._answers(X), []
        for task, shares in zip(self._tasks, self._shares, strict=True):
            if task not in answers:
                found.append(np.tile(shares, (len(answers), 1)))
            elif len(shares) == 2:
                found.append(np.column_stack([1 - answers[task], answers[task]]).astype(float))
            else:
                found.append(answers[[f"{task}:{code}" for code in range(len(shares))]].to_numpy(float))
        return found

    def _encoded(self, targets: list[np.ndarray]) -> tuple[list[np.ndarray], list[str]]:
        self._classes, self._shares, labels = [], [], []
        for task, target in zip(self._tasks, targets, strict=True):
            if not (known := ~pd.isna(target)).any():
                raise InputError(f"{task} has no label, and so no class to predict. Leave it out.")
            check_classification_targets(values := _typed(target[known]))
            classes, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
            self._classes.append(classes)
            self._shares.append(counts / counts.sum())
            labels.append(np.full(len(target), np.nan))
            labels[-1][known] = codes
        self.classes_ = self._classes[0] if len(targets) == 1 else self._classes
        return labels, ["multiclass" if len(classes) > 2 else "binary" for classes in self._classes]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags


def _dense(X: Any) -> np.ndarray:
    if not issparse(X):
        return X
    if X.shape[0] * X.shape[1] > _MOST_DENSE_VALUES:
        raise InputError(
            f"mtg makes a sparse matrix dense, and one of {X.shape[0]:,} × {X.shape[1]:,} is too large for that. Keep "
            "fewer columns, with max_features or TruncatedSVD, or give it fewer rows at a time."
        )
    return X.toarray()


def _columns(y: Any) -> list[np.ndarray]:
    """A DataFrame's keep their own types."""
    if isinstance(y, pd.DataFrame | pd.Series):
        return [column.to_numpy() for _, column in pd.DataFrame(y).items()]
    values = check_array(y, dtype=None, ensure_2d=False, ensure_all_finite="allow-nan", input_name="y")
    return list(values.reshape(len(values), -1).T)


def _typed(values: np.ndarray) -> np.ndarray:
    """Numbers and booleans that stood beside None are objects."""
    is_boxed = values.dtype == object and not any(isinstance(value, str) for value in values)
    return np.array(values.tolist()) if is_boxed else values


def _stacked(columns: list[Any], is_flat: bool) -> np.ndarray:
    arrays = list(map(np.asarray, columns))
    if len({array.dtype.kind for array in arrays}) > 1:  # or numbers would become text
        arrays = [array.astype(object) for array in arrays]
    return arrays[0] if is_flat else np.column_stack(arrays)
