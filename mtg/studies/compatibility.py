"""Fills in what an older `results.json` does not state, so that nothing else needs to know its age."""

from typing import Any

_ROLES = {"fixed": "given", "mtl": "one-model", "random": "chance", "stl": "single-task"}


def _column(heading: str, scale: int, style: str, higher_is_better: bool = True) -> dict[str, Any]:
    return {"heading": heading, "scale": scale, "style": style, "higher_is_better": higher_is_better}


_CLASSIFICATION = {
    "title": "Classification",
    "per_pixel": False,
    "error": "accuracy",
    "summary_metrics": ["accuracy"],
    "columns": {
        "accuracy": _column("Accuracy %", 100, ".2f"),
        "majority_accuracy": _column("Majority %", 100, ".2f"),
        "f1": _column("F1", 1, ".3f"),
        "auroc": _column("AUROC", 1, ".3f"),
    },
}
_REGRESSION = {
    "title": "Regression",
    "per_pixel": False,
    "error": None,
    "summary_metrics": ["rmse"],
    "columns": {"rmse": _column("RMSE", 1, "#.4g", False), "r2": _column("R²", 1, ".3f")},
}


def completed(results: dict[str, Any]) -> dict[str, Any]:
    """The results, with every key of today. `data.differences` is None where the recipe was never checked."""
    search_seconds = results.get("search_seconds")
    defaults: dict[str, Any] = {
        "role": _ROLES.get(results["method"], "grouping"),
        # A reused search brought the time that it took, so that time identifies it as a seed would.
        "search_seed": f"{search_seconds} s" if search_seconds else None,
        "flops": None,
        "monitor": None,
        "tuned": None,
        "blend": None,
        "forest": None,
    }
    data: dict[str, Any] = {
        "name": "",
        "source": None,
        "benchmark": None,
        "comparable": False,
        "differences": None,
    }
    data |= {"fingerprint": {}, "own_examples": False, "own_module": False} | results.get("data", {})
    data = {
        "relative_losses": not data["own_examples"],
        "rivals": ["embedding"] * data["own_examples"],
    } | data
    if "metrics" not in results:
        tasks = results["tasks"]
        defaults["tasks"] = {name: task | {"val": _counted(task["val"])} for name, task in tasks.items()}
        defaults["metrics"] = _kinds(tasks)
        results = {key: value for key, value in results.items() if key != "tasks"}
    return defaults | results | {"data": data}


def _kinds(tasks: dict[str, Any]) -> dict[str, Any]:
    classification = {task["kind"]: _CLASSIFICATION for task in tasks.values() if "accuracy" in task["test"]}
    others = {task["kind"]: _REGRESSION for task in tasks.values() if task["kind"] not in classification}
    return classification | others


def _counted(val: dict[str, Any]) -> dict[str, Any]:
    """The examples on the rarer side of the majority class: for two classes, the minority's count."""
    if not val.get("count") or (frequency := val.get("majority_accuracy")) is None:
        return val
    return {"minority_count": round(val["count"] * min(frequency, 1 - frequency))} | val
