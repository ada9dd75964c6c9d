import pickle
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from mtg.sklearn import GroupingClassifier, GroupingRegressor

SMALL = {"tune": None, "backbone": {"width": 16, "blocks": 0, "dropout": 0, "input_dropout": 0}}
QUICK = {"max_epochs": 3, "settings": SMALL | {"optimizer": {"lr": 0.1}, "data": {"batch_size": 64}}}
X = np.random.default_rng(0).normal(size=(300, 3))


@pytest.mark.slow
@parametrize_with_checks([GroupingRegressor(**QUICK), GroupingClassifier(**QUICK)])
def test_the_checks_of_scikit_learn(estimator, check):
    check(estimator)


def test_a_pipeline_is_searched_and_scored_with_missing_labels_and_leaves_no_folder(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    y = np.where(np.random.default_rng(1).random(X.shape) < 0.2, np.nan, 100 + 5 * X)
    pipeline = make_pipeline(StandardScaler(), GroupingRegressor(**QUICK))
    assert cross_val_score(pipeline, X, y, cv=2).min() > 0.5
    search = GridSearchCV(pipeline, {"groupingregressor__groups": np.array([2, 3])}, cv=2).fit(X, y)
    grouping = search.best_estimator_[-1].grouping_
    assert len(grouping.groups) == search.best_params_["groupingregressor__groups"]
    assert sorted(task for group in grouping.groups for task in group) == ["y0", "y1", "y2"]
    assert not [path for path in Path().iterdir() if not path.name.startswith("torchinductor")]


def test_a_frame_with_categories_gives_classes_of_each_targets_own_type(warned):
    frame = pd.DataFrame(
        {"a": X[:, 0], "side": np.where(X[:, 1] > 0, "left", "right")}, index=np.arange(300)[::-1] + 7
    )
    y = pd.DataFrame(
        {"a": frame["a"] > 0, "pet *": frame["side"].map({"left": "NA", "right": "cat"}), "same": 3}
    )
    y = y.assign(grade=np.digitize(frame["a"], [-0.5, 0.5]) * 10).astype({"a": "boolean"})
    y.iloc[::9, :2] = None
    model = pickle.loads(pickle.dumps(GroupingClassifier(2, **QUICK).fit(frame, y)))
    assert [list(classes) for classes in model.classes_] == [[False, True], ["NA", "cat"], [3], [0, 10, 20]]
    assert model.predict(pd.DataFrame({"a": [2.0], "side": ["left"]})).tolist() == [[True, "NA", 3, 20]]
    assert "'same': only one class" in warned()
    assert sorted(task for group in model.grouping_.groups for task in group) == ["a", "grade", "pet *"]
    assert cross_val_score(clone(model), frame, y, cv=KFold(2)).min() > 0.8
