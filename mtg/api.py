"""The commands as Python functions. `settings` are the config's keys, with sections as dicts."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from mtg.config import Config, Source
from mtg.config.checking import check_stored_networks
from mtg.config.layers import digits_below, generation_of, read_layer
from mtg.config.schema import AUTO
from mtg.config.tables import with_table
from mtg.errors import InputError, listed
from mtg.files.paths import CONFIG, RECIPE
from mtg.grouping.sources import GroupingSources
from mtg.notes import showing_notes
from mtg.report import write_report
from mtg.report.comparison import Comparison
from mtg.run import Run, export, predict
from mtg.runs import fit as training
from mtg.runs.global_state import global_state_kept
from mtg.studies.plan import MethodPlan, default_entries, grouping_entries, method_entries
from mtg.studies.runner import run_study

__all__ = ["compare", "evaluate", "export", "fit", "predict"]

Configs: TypeAlias = Source | Sequence[Source] | pd.DataFrame | None

log = logging.getLogger(__name__)

_LIST_EACH_K = (
    "A study takes each K to try, as in --groups 1,2,3,4, and then chooses. `auto` is for `mtg fit`."
)


@global_state_kept()
def fit(
    config: Configs = None,
    *,
    out: str | Path | None = None,
    resume: bool = False,
    verbose: bool = True,
    **settings: Any,
) -> Run:
    """Find a grouping and train its models. The caller's random state and torch's flags stay as they were.

    >>> frame = pd.DataFrame({"x": [n / 7 for n in range(40)], "a": [0, 1] * 20, "b": [0] * 20 + [1] * 20})
    >>> run = fit(frame, targets=["a", "b"], trainer={"max_epochs": 1})
    >>> run.predict(frame).columns.tolist()
    ['a', 'b']

    Args:
        config: A table, as a DataFrame or a file, whose `targets` are to be learned. Or a config: a preset, a
            YAML file or a dict, or several, each laid over those before. By default, the preset that suits `data`.
        out: The run's folder. By default, a new one under runs/.
        resume: Go on with the run in `out`, if there is one. Without `config`, it keeps its own.
        verbose: Show progress, and what was guessed from the data. Warnings show either way.
        settings: The config's keys, as in `groups=2, backbone={"width": 64}`. Beside a table, also the arguments of
            `mtg.data.Table`, such as `targets` and `task_column`, or with `text` those of `mtg.data.Text`. With
            `model`, a module of your own, `data` is any LightningDataModule, or the loaders (train, val, test).
    """
    folder = _path(out)
    if resume and folder is None:
        raise InputError("--resume needs the run's folder. Give it as --out.")
    with showing_notes(verbose):
        resolved = _resolved(config, settings, resumed=folder if resume else None)
        run = Run(training.fit(resolved, folder, resume, write_report))
    run._module_source = resolved.model_object
    run._data_source = resolved.data_object
    return run


@global_state_kept()
def compare(
    config: Configs = None,
    *,
    methods: str | Sequence[str] | None = None,
    groups: int | Sequence[int] | None = None,
    seeds: Sequence[int] = (0, 1, 2),
    out: str | Path | None = None,
    shard: tuple[int, int] = (0, 1),
    jobs: int | None = None,
    slurm: Mapping[str, Any] | None = None,
    verbose: bool = True,
    **settings: Any,
) -> Comparison:
    """Train methods × K × seeds, and compare them. Runs that `out` already holds are kept.

    >>> quick = dict(data={"train": 256, "val": 64, "test": 64}, trainer={"max_epochs": 1})
    >>> len(compare(methods=["mtl", "random"], seeds=[0], **quick).runs)
    2

    Args:
        config: As for `fit`.
        methods: Names or class paths. Each gets those of `method_args` that it takes. By default, stch-set,
            mtl, random, ensemble, wide if the backbone has a width, and embedding if tasks have their own examples.
        groups: Each K to try. By default, the config's.
        seeds: Each has its own run.
        out: The study's folder. By default, a new one under runs/.
        shard: `(i, n)` trains every n-th run, from the i-th.
        jobs: How many runs train at once, each on a GPU or a share of the cores. -1 is one for each GPU or core.
        slurm: Submit the runs to SLURM, and return at once: `{"partition": "gpu", "gpus": 1, "time": 240}`. Further
            keys are options of sbatch.
        verbose: As for `fit`.
        settings: As for `fit`.
    """
    with showing_notes(verbose):
        base, method_args = _of_study(config, settings, out, "methods")
        sizes = _several(groups)
        base = replace(base, has_default_groups=base.has_default_groups and not sizes)
        sizes = sizes or [base["groups"]]
        if AUTO in sizes:
            raise InputError(_LIST_EACH_K)
        if methods is None:
            entries = default_entries(base, sizes, method_args)
        else:
            entries = method_entries(base, _several(methods), sizes, method_args)
        return _study(entries, seeds, out, shard, jobs, slurm)


@global_state_kept()
def evaluate(
    config: Configs = None,
    *,
    groupings: GroupingSources,
    baselines: str | Sequence[str] = (),
    groups: int | Sequence[int] | None = None,
    seeds: Sequence[int] = (0, 1, 2),
    out: str | Path | None = None,
    shard: tuple[int, int] = (0, 1),
    jobs: int | None = None,
    slurm: Mapping[str, Any] | None = None,
    verbose: bool = True,
    **settings: Any,
) -> Comparison:
    """Train given groupings, and compare them with each other and with the methods in `baselines`.

    Example:
        evaluate("celeba9-small", groupings=["dmtg"], data={"root": "celeba"})

    Args:
        config: As for `fit`.
        groupings: One or several. Each is a `Grouping`, a list of lists of tasks, a file, a run's folder, or
            "hoa", "tag" or "dmtg" for the published one. A dict gives them labels.
        baselines: Methods to run too, at each K that the groupings have.
        groups: Each K at which to take a published grouping. By default, the config's.
        seeds: Each has its own run.
        out: The study's folder. By default, a new one under runs/.
        shard: `(i, n)` trains every n-th run, from the i-th.
        jobs: As for `compare`.
        slurm: As for `compare`.
        verbose: As for `fit`.
        settings: As for `fit`.
    """
    with showing_notes(verbose):
        base, method_args = _of_study(config, settings, out, "baselines")
        base = replace(base, has_default_groups=False)
        if AUTO in _several(groups):
            raise InputError(_LIST_EACH_K)
        entries = grouping_entries(base, groupings, _several(groups) or [base.with_some_groups()["groups"]])
        sizes = sorted({entry.config["groups"] for entry in entries})
        entries += method_entries(base, _several(baselines), sizes, method_args)
        return _study(entries, seeds, out, shard, jobs, slurm)


def sources_of(
    config: Any, resumed: str | Path | None = None, study: str | Path | None = None
) -> Sequence[Source]:
    """The layers of `config`. A run that is resumed without one keeps its own."""
    sources = [config] if isinstance(config, str | Path | Mapping) else config or []
    folder = _path(resumed or study)
    if folder is None or not (stored := folder / (CONFIG if resumed else RECIPE)).exists():
        return sources
    if resumed and not sources:
        check_stored_networks(stored)
        return [stored]
    if generation_of(stored) < 3:  # then the data chose no preset
        return [*digits_below([read_layer(source) for source in sources]), *sources]
    return sources


def _resolved(config: Configs, settings: dict[str, Any], **folders: str | Path | None) -> Config:
    config, settings = with_table(config, settings)
    return Config.resolve(sources_of(config, **folders), settings)


def _of_study(
    config: Configs, settings: dict[str, Any], out: str | Path | None, methods_name: str
) -> tuple[Config, Mapping[str, Any]]:
    """What all runs share, and the arguments for those methods that take them."""
    for name, instead in {"seed": "seeds", "method": methods_name}.items():
        if name in settings:
            log.warning("A study does not use `%s`. Give %s=[%r].", name, instead, settings[name])
    method_args = settings.pop("method_args", {})
    return _resolved(config, settings, study=out), method_args


def _several(values: Any) -> list[Any]:
    """Plain values, from one, from any list or array of them, or from names with commas between."""
    if values is None:
        return []
    if isinstance(values, str):
        return [name.strip() for name in values.split(",")]
    values = values if is_list_like(values) else [values]
    return [value.item() if isinstance(value, np.generic) else value for value in values]


def _path(path: str | Path | None) -> Path | None:
    return None if path is None else Path(path).expanduser()


def _study(
    entries: list[MethodPlan],
    seeds: Sequence[int],
    out: str | Path | None,
    shard: tuple[int, int],
    jobs: int | None,
    slurm: Mapping[str, Any] | None,
) -> Comparison:
    if not is_list_like(seeds):  # 3 may mean three seeds, or the seed 3
        raise InputError(f"seeds takes a list, such as [0, 1, 2] or range(5), found {seeds!r}.")
    folder, failed = run_study(entries, _several(seeds), _path(out), shard, write_report, jobs, slurm)
    if failed:
        raise InputError(
            f"{listed(failed)} failed; see error.txt there. The other runs are in {folder}: "
            "`mtg report` shows them, and the same command tries the failed ones again."
        )
    return Comparison.load(folder)
