"""Stored results with known answers, made without training."""

import numpy as np
import safetensors.numpy

from mtg.files.storage import write_json
from mtg.grouping import Grouping
from mtg.grouping.published import published_grouping

CELEBA9 = sorted(task for group in published_grouping("hoa", 2).groups for task in group)
HOSTILE = [
    "<script>alert(1)</script>",
    "[bold]",
    "$x$",
    "=1+1",
    r"$\bad{$",
    "_a|b&c%",
    "年齢",
    "\x1b[31m:smile:",
]
ROLES = {"fixed": "given", "mtl": "one-model", "random": "chance", "stl": "single-task"}
ROLES |= dict.fromkeys(["wide", "ensemble"], "equal-cost")
ROLES |= {"embedding": "variant", "forest": "yardstick"}
ROLES |= dict.fromkeys(["stch-set", "som", "hoa", "tag", "dmtg"], "grouping")


def described(title, error, summary_metrics, per_pixel=False, **columns):
    keys = ("heading", "scale", "style", "higher_is_better")
    columns = {name: dict(zip(keys, column, strict=True)) for name, column in columns.items()}
    return {
        "title": title,
        "per_pixel": per_pixel,
        "error": error,
        "summary_metrics": summary_metrics,
        "columns": columns,
    }


METRICS = {
    "binary": described(
        "Classification",
        "accuracy",
        ["accuracy"],
        accuracy=("Accuracy %", 100, ".2f", True),
        majority_accuracy=("Majority %", 100, ".2f", True),
        f1=("F1", 1, ".3f", True),
        auroc=("AUROC", 1, ".3f", True),
    ),
    "regression": described(
        "Regression", None, ["rmse"], rmse=("RMSE", 1, "#.4g", False), r2=("R²", 1, ".3f", True)
    ),
    "outlines": described(
        "Segmentation",
        "pixel_accuracy",
        ["miou", "pixel_accuracy"],
        per_pixel=True,
        miou=("mIoU %", 100, ".2f", True),
        pixel_accuracy=("Pixel accuracy %", 100, ".2f", True),
    ),
}


def write_run(
    folder,
    tasks,
    groups=3,
    *,
    method="stch-set",
    seed=0,
    error=7.0,
    val_error=None,
    held_out_error=None,
    by_block=0.0,
    serving=None,
    regression=(),
    data=None,
    epochs=8,
    search_seconds=0.0,
    search_seed=None,
    per_pixel=(),
    released=False,
    change=None,
):
    """A run whose tasks err by `error` % on test data: one number, or one per task. Returns its results.

    `by_block` is the fraction by which each of the 50 blocks' held-out loss differs from the mean.
    A `released` run lacks the keys that the first release did not write. `change` edits the results in place.
    """
    cost, groups = groups, 1 if ROLES[method] == "equal-cost" else groups
    kinds = (
        dict.fromkeys(tasks, "binary")
        | dict.fromkeys(regression, "regression")
        | dict.fromkeys(per_pixel, "outlines")
    )
    generator, rows = np.random.default_rng(seed), np.arange(len(tasks))
    serving = np.asarray(rows % groups if serving is None else serving)
    errors = {
        "test": np.zeros(len(tasks)) + error,
        "val": np.zeros(len(tasks)) + (error if val_error is None else val_error),
    }
    learned = method in ("stch-set", "som", "dmtg") and groups > 1
    serves = np.eye(groups, dtype=bool)[serving]
    own = errors["val"][:, None] / 40
    losses = np.where(serves, own, own + generator.uniform(0.001, 0.03, serves.shape) if learned else np.nan)

    def metrics(row, split):
        error = errors[split][row]
        if tasks[row] in regression:
            return {"count": 3000, "loss": error / 40, "rmse": error * 3, "r2": 1 - error / 40}
        if tasks[row] in per_pixel:
            return {
                "count": 3000,
                "loss": error / 40,
                "miou": 1 - error / 50,
                "pixel_accuracy": 1 - error / 100,
            }
        rest = {} if released else {"minority_count": 450}
        rest |= {
            "majority_accuracy": 0.85 - 0.01 * (row % 9),
            "f1": 0.7 - error / 100,
            "auroc": 0.95 if row else None,
        }
        return {"count": 3000, "loss": error / 40, "accuracy": 1 - error / 100, **rest}

    def margin(row):
        runner_up = int(np.where(serves[row], np.inf, losses[row]).argmin())
        return {"runner_up": runner_up, "loss": losses[row, runner_up] - own[row, 0], "standard_error": 0.002}

    def totals(split):
        classes = [error for task, error in zip(tasks, errors[split], strict=True) if kinds[task] == "binary"]
        return {
            "total_error": sum(classes) if classes else None,
            "mean_loss": errors[split].mean() / 40,
            "worst_loss": errors[split].max() / 40,
        }

    def epoch(number):
        progress = (number + 1) / epochs
        weights = np.exp(8 * progress * serves + generator.normal(size=serves.shape))
        thinned = len(tasks) > 100 and number % 2 == 0
        return {
            "epoch": number,
            "progress": progress,
            "val_loss": own.mean() * (1 + np.exp(-5 * progress)),
            "mu": 1.0 if learned else None,
            "inner_mu": 0.1 * 0.03**progress if learned else None,
            "assignment": None
            if thinned
            else (weights / weights.sum(axis=1, keepdims=True)).round(4).tolist(),
        }

    results = {
        "method": method,
        "groups": groups,
        "seed": seed,
        "data": data or {"name": "shapes", "benchmark": None, "comparable": False},
        "samples": {"train": 12000, "val": 3000, "test": 3000},
        "loss_matrix": {"val": losses.tolist()},
        "tasks": {
            task: {
                "kind": kinds[task],
                "group": int(serving[row]),
                "val": metrics(row, "val"),
                "test": metrics(row, "test"),
                "margin": margin(row) if learned else None,
            }
            for row, task in enumerate(tasks)
        },
        "val": totals("val"),
        "test": totals("test"),
        "unused_models": [model for model in range(groups) if model not in serving],
        "parameters": 41_000 * groups,
        "seconds": 20.0 * groups * {"hoa": 12, "tag": 3}.get(method, 1) + seed + len(method),
        "search_seconds": search_seconds,
        "best_epoch": epochs - 1,
        "history": [epoch(number) for number in range(epochs)],
    }
    if not released:
        stated = {"source": None, "fingerprint": {"labels": "1"}, "differences": [], "own_examples": False}
        results |= {
            "role": ROLES[method],
            "search_seed": search_seed,
            "flops": 2_000_000 * cost,
            "monitor": "loss",
            "metrics": {kind: metrics for kind, metrics in METRICS.items() if kind in kinds.values()},
            "data": stated | results["data"],
        } | ({"cost_of": cost} if ROLES[method] == "equal-cost" else {})
    if change:
        change(results)
    write_json(folder / "results.json", results)
    if not released:
        labels = np.full((50, len(tasks)), 60.0)
        means = (errors["val"] if held_out_error is None else held_out_error) / 40
        tensors = {"losses": labels * means * (1 + np.reshape(by_block, (-1, 1))), "labels": labels}
        safetensors.numpy.save_file(tensors, folder / "held_out.safetensors", {"mtg_format": "1"})
    Grouping.from_assignment(tasks, serving, groups).save(folder / "grouping.json")
    return results


def write_study(folder, tasks, errors, options=None, **shared):
    """`errors` maps (label, K) to each seed's `error`, or to None while pending.

    `options` maps it to more of `write_run`'s arguments, each by seed.
    """
    plan = []
    for (label, groups), by_seed in errors.items():
        for seed, error in enumerate(by_seed):
            name = f"run{len(plan)}"
            plan.append({"label": label, "groups": groups, "seed": seed, "folder": name})
            own = {key: values[seed] for key, values in (options or {}).get((label, groups), {}).items()}
            if label == "random":
                own["serving"] = Grouping.random(tasks, groups, seed).assignment(tasks)
            method = own.pop("method", label if label in ROLES else "fixed")
            if error is not None:
                write_run(
                    folder / name, tasks, groups, method=method, seed=seed, error=error, **own, **shared
                )
    write_json(folder / "study.json", {"runs": plan})
    return folder
