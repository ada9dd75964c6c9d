"""Stores the trained copies of a user's own module as plain state dicts, and loads them into the user's class."""

import logging
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from mtg.config.own_model import description_of
from mtg.data.batch import UsersBatch
from mtg.data.seeding import seeded
from mtg.devices import exact_float32
from mtg.errors import InputError, unknown
from mtg.files.storage import replacing, write_json
from mtg.inference.stored_model import DESCRIPTION, LATER_FORMAT, StoredModel
from mtg.models.module_set import losses_of
from mtg.models.own_module import ModuleSource
from mtg.models.parts import check_parts, trust_parts
from mtg.training import GroupingModule

log = logging.getLogger(__name__)


def save_modules(folder: Path, module: GroupingModule, data: Any) -> None:
    """Write the state dict of each module that serves a task, and what it takes to build that module again."""
    models: Any = module.models.cpu().eval()
    assert module.description is not None
    serving = module._serving()
    for model in serving.models_in_use:
        with replacing(_state_file(folder, model)) as scratch:
            torch.save(models.backbones[model].state_dict(), scratch)
    width_percent = module.description["backbone"]["init_args"]["width_percent"]
    builder = description_of(models.source, width_percent)
    if builder is not None:
        builder["reads_types"] = models.source.description is not None
        if builder["reads_types"]:
            trust_parts(models.source.description, nn.Module)
    model = serving.models_in_use[0]
    fresh = models.source.build(width_percent, data.idle_trainer)
    if not _score_alike(models, model, _loaded(fresh, folder, model), data.sample_inputs()):
        log.warning(
            "A new %s with the stored weights gives other losses than the trained one, so it has state outside its "
            "state_dict. Keep such state in buffers.",
            type(fresh).__name__,
        )
    description = {key: module.description[key] for key in ("models", "tasks", "own_examples", "own_module")}
    description |= {"assignment": serving.groups, "module": builder, "width_percent": width_percent}
    write_json(folder / DESCRIPTION, {"format": LATER_FORMAT, **description})


def load_module(stored: StoredModel, task: str, source: ModuleSource | None) -> nn.Module:
    """Give the trained module that serves a task. Without a `source`, the run's own files must name its class."""
    stored.check_unchanged()
    description = stored.description
    if stored.layout.has_outputs:
        raise InputError("This run trained mtg's own models, and no module of yours. They are in Run.model.")
    names = [one.name for one in stored.layout.tasks]
    if task not in names:
        raise unknown("task", task, names)
    with seeded():
        if source is None:
            module = _stored_source(description["module"]).build()
        else:
            module = source.build(description["width_percent"])
    return _loaded(module, stored.folder, description["assignment"][names.index(task)])


def _stored_source(builder: dict[str, Any] | None) -> ModuleSource:
    if builder is None:
        raise InputError(
            "The run was given an object, or arguments that a file cannot hold, so it cannot build your module. Pass "
            "one like it, as in module_for(task, model=MyModule(...))."
        )
    named = {key: builder[key] for key in ("class_path", "init_args")}
    source = ModuleSource.described(named)
    if not builder["reads_types"]:  # then its arguments are plain values, which name nothing
        return ModuleSource(source.model)
    check_parts(named, nn.Module)
    return source


def _state_file(folder: Path, model: int) -> Path:
    return folder / f"group-{model}.pt"


def _loaded(module: nn.Module, folder: Path, model: int) -> nn.Module:
    path = _state_file(folder, model)
    try:
        module.load_state_dict(torch.load(path, map_location="cpu", weights_only=True))
    except Exception as error:  # a damaged archive can fail in nearly any way
        raise InputError(
            f"{path} does not fit {type(module).__name__} ({' '.join(str(error).split())[:200]}). Build the module as "
            "it was trained, or restore the file from a copy."
        ) from None
    return module.eval()


@torch.no_grad()
@exact_float32()
def _score_alike(models: Any, model: int, fresh: nn.Module, example: UsersBatch) -> bool:
    def losses(module: nn.Module) -> Tensor:
        with seeded():
            by_task = losses_of(models.source, models.traits, module, example)
        return torch.tensor([float(loss.nanmean()) for loss in by_task.values()])

    return torch.allclose(losses(fresh), losses(models.backbones[model]), rtol=1e-3, equal_nan=True)
