"""A model set as plain values, from which it is built again."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from mtg.classes import build
from mtg.data.batch import Inputs
from mtg.errors import InputError
from mtg.layouts import Layout, stored_layout
from mtg.models.frozen import aliases, tie
from mtg.models.linear_path import LinearPath
from mtg.models.model_set import ModelSet
from mtg.models.networks import without_pretraining
from mtg.models.parts import check_parts
from mtg.models.trees import ForestPath
from mtg.tasks.task import Task

# What the descriptions of earlier releases leave out.
_FORMER = {
    "input_varies": False,
    "own_examples": False,
    "linear_path": False,
    "shared_weights": {},
    "loss": None,
    "metrics": [],
    "relative_loss": False,
    "may_blend": False,
    "blend": None,
    "forest": False,
}


def describe_models(
    models: ModelSet, backbone: Any, stem: Any, example: Inputs, varies: bool
) -> dict[str, Any]:
    """Describe a model set in plain values.

    `backbone` and `stem` are classes with their arguments. `varies` says that the inputs differ in shape.
    """
    network_inputs, _ = models.layout.split_task_ids(example)
    return {
        "models": len(models),
        "tasks": [asdict(task) for task in models.tasks],
        "backbone": backbone,
        "stem": stem,
        "input": _describe_input(network_inputs) if models.layout.has_outputs else None,
        "input_varies": varies,
        **models.layout.description(),
        "linear_path": models.linear_path is not None,
        "shared_weights": aliases(models),
    }


def completed(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Give a stored description every key of today."""
    return _FORMER | dict(stored)


def layout_of(description: dict[str, Any]) -> Layout:
    """Build the layout, with its tasks, that a description names."""
    return stored_layout([Task.from_json(task) for task in description["tasks"]], description)


def build_models(description: dict[str, Any]) -> ModelSet:
    """Build the models that a description names, ready to take their stored weights."""
    layout = layout_of(description)
    if not layout.has_outputs:
        raise InputError(
            "This checkpoint holds a module of your own. Open its run, and use Run.module_for(task)."
        )
    backbone = description["backbone"]
    stem = description["stem"]
    for network in filter(None, (backbone, stem)):
        check_parts(without_pretraining(network), nn.Module)
    with torch.random.fork_rng([]):
        example = example_of(description, layout)
        models = ModelSet(
            lambda: _untrained(backbone),
            layout.tasks,
            description["models"],
            example,
            stem and _untrained(stem),
        )
    if description["linear_path"]:
        models.linear_path = LinearPath(description["input"]["shape"][0], sum(layout.widths))
    if description["forest"]:
        models.forest = ForestPath(sum(layout.widths))
    weights = models.state_dict(keep_vars=True)
    names = {id(weight): name for name, weight in models.named_parameters()}
    for name, original in description["shared_weights"].items():
        if name in weights and original in weights and weights[name] is not weights[original]:
            tie(models, names[id(weights[name])], weights[original])
    return models


def example_of(description: Mapping[str, Any], layout: Layout) -> Inputs:
    """Make a batch of two inputs, of the shape and type that the models take."""
    return layout.attach_task_ids(_example(description["input"]), torch.zeros(2, dtype=torch.long))


def _describe_input(inputs: Inputs) -> dict[str, Any]:
    if isinstance(inputs, Tensor):
        return {"shape": list(inputs.shape[1:]), "dtype": str(inputs.dtype).removeprefix("torch.")}
    if isinstance(inputs, Mapping):
        return {"dict": {key: _describe_input(value) for key, value in inputs.items()}}
    return {"tuple": [_describe_input(part) for part in inputs]}


def _example(spec: Mapping[str, Any], fill: int = 0) -> Inputs:
    """Among several inputs, one may be a mask or a length, which must not be 0."""
    if "dict" in spec:
        return {key: _example(part, 1) for key, part in spec["dict"].items()}
    if "tuple" in spec:
        return tuple(_example(part, 1) for part in spec["tuple"])
    return torch.full((2, *spec["shape"]), fill, dtype=getattr(torch, spec["dtype"]))


def _untrained(spec: dict[str, Any]) -> nn.Module:
    return build(without_pretraining(spec), nn.Module)
