"""How often the default method finds groups that are known. Finished runs are reused.

python scripts/planted.py --forms table,pictures --seeds 10
python scripts/planted.py --forms digits --seeds 20
python scripts/planted.py --forms table --cases equal-sizes --patience 3
"""

from pathlib import Path
from typing import Any

from jsonargparse import auto_cli

from mtg import Grouping
from mtg.config import Config
from mtg.runs.fit import fit

# K, and the settings of mtg.data.Planted.
CASES: dict[str, tuple[int, dict[str, Any]]] = {
    "equal-sizes": (3, {}),
    "unequal-sizes": (3, {"sizes": [6, 2, 1]}),
    "40-tasks": (5, {"sizes": [8] * 5}),
    "noise-task": (3, {"noise_tasks": 1}),
    "scales": (3, {"kind": "regression", "decades": 3}),
    "half-missing": (3, {"missing": 0.5}),
    "k-too-large": (5, {}),
}
PRESETS = {"table": "table", "pictures": "digits", "digits": "digits"}


def is_found(grouping: Grouping) -> bool:
    """No model serves two true groups. With as many models as true groups, that is the exact grouping."""
    return all(len({task.split("_")[0] for task in group} - {"noise"}) <= 1 for group in grouping.groups)


def main(
    forms: str = "table,pictures",
    seeds: int = 10,
    first_seed: int = 0,
    rows: int = 4000,
    cases: str = ",".join(list(CASES)[1:]),
    patience: int | None = None,
    out: Path = Path("runs/planted"),
) -> None:
    """
    Args:
        forms: Of table, pictures, and digits for that preset's own data.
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
    chosen = {case: CASES[case] for case in cases.split(",")}
    found: dict[str, list[bool]] = {}
    for seed in range(first_seed, first_seed + seeds):
        for form in forms.split(","):
            for case, (groups, data) in ({"preset": (3, {})} if form == "digits" else chosen).items():
                planted = {"class_path": "Planted", "form": form, "seed": seed, "rows": rows, **data}
                settings = {"seed": seed, "groups": groups, "data": {} if form == "digits" else planted}
                config = Config.resolve([PRESETS[form], {"trainer": trainer}], settings)
                folder = fit(config, out / f"{form}-{case}-seed{seed}", resume=True, finish=lambda _: None)
                found.setdefault(f"{form}, {case}", []).append(is_found(Grouping.load(folder)))
    for name, hits in found.items():
        print(f"{name:26}{sum(hits)} of {len(hits)}")


if __name__ == "__main__":
    auto_cli(main)
