"""Count how often the default method finds groups that are known.

Finished runs are reused.

    scripts/benchmark planted --forms table,pictures --seeds 10
    scripts/benchmark planted --forms digits --seeds 20
    scripts/benchmark planted --forms table --cases equal-sizes --patience 3
"""

from pathlib import Path
from typing import Any, NamedTuple

from jsonargparse import auto_cli

from mtg import Grouping
from mtg.config import Config
from mtg.runs.fit import fit


class Case(NamedTuple):
    """A case has a K, and settings for `mtg.data.Planted`."""

    groups: int
    data: dict[str, Any]


CASES = {
    "equal-sizes": Case(3, {}),
    "unequal-sizes": Case(3, {"sizes": [6, 2, 1]}),
    "40-tasks": Case(5, {"sizes": [8] * 5}),
    "noise-task": Case(3, {"noise_tasks": 1}),
    "scales": Case(3, {"kind": "regression", "decades": 3}),
    "half-missing": Case(3, {"missing": 0.5}),
    "k-too-large": Case(5, {}),
}
DEFAULT_CASES = ",".join(name for name in CASES if name != "equal-sizes")
DIGITS_CASES = {"preset": Case(3, {})}
PRESETS = {"table": "table", "pictures": "digits", "digits": "digits"}


def is_found(grouping: Grouping) -> bool:
    """Say whether no model serves two true groups. With as many models as those, that is the exact grouping."""
    for group in grouping.groups:
        true_groups = {task.split("_")[0] for task in group} - {"noise"}
        if len(true_groups) > 1:
            return False
    return True


def main(
    forms: str = "table,pictures",
    seeds: int = 10,
    first_seed: int = 0,
    rows: int = 4000,
    cases: str = DEFAULT_CASES,
    patience: int | None = None,
    out: Path = Path("runs/planted"),
) -> None:
    """Print on how many seeds the known groups are found, for each form and case.

    Args:
        forms: Any of table, pictures, and digits for that preset's own data.
        seeds: How many seeds. Each draws its own tasks too.
        first_seed: Tune from 100, and leave the seeds from 0 for reporting.
        rows: Training examples of the planted data.
        cases: The planted cases to run.
        patience: Train for up to 200 epochs, with early stopping of this patience.
    """
    trainer: dict[str, Any] = {"enable_progress_bar": False}
    if patience:
        stopper = {"class_path": "EarlyStopping", "init_args": {"monitor": "val_loss", "patience": patience}}
        trainer |= {"max_epochs": 200, "callbacks": [stopper]}
        out /= f"patience-{patience}"
    chosen = {name: CASES[name] for name in cases.split(",")}
    found: dict[str, list[bool]] = {}
    for seed in range(first_seed, first_seed + seeds):
        for form in forms.split(","):
            form_cases = DIGITS_CASES if form == "digits" else chosen
            for name, case in form_cases.items():
                planted = {"class_path": "Planted", "form": form, "seed": seed, "rows": rows, **case.data}
                settings = {"seed": seed, "groups": case.groups, "data": {} if form == "digits" else planted}
                config = Config.resolve([PRESETS[form], {"trainer": trainer}], settings)
                folder = fit(config, out / f"{form}-{name}-seed{seed}", resume=True, finish=lambda _: None)
                found.setdefault(f"{form}, {name}", []).append(is_found(Grouping.load(folder)))
    for name, hits in found.items():
        print(f"{name:26}{sum(hits)} of {len(hits)}")


if __name__ == "__main__":
    auto_cli(main, prog="scripts/benchmark planted")
