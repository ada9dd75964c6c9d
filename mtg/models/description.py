"""A model set as plain values, from which it is built again."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from mtg.classes import build, import_class
from mtg.data.batch import Inputs, OwnInputs
from mtg.models.frozen import aliases, tie
from mtg.models.linear_path import LinearPath
from mtg.models.model_set import ModelSet
from mtg.models.networks import without_pretraining
from mtg.tasks.task import Task


def describe_models(
    models: ModelSet, backbone: Any, stem: Any, example: Inputs, varies: bool
) -> dict[str, Any]:
    """`backbone` and `stem` are classes with their arguments. `varies` says that the inputs' shapes do."""
    own = isinstance(example, OwnInputs)
    return {
        "models": len(models),
        "tasks": [asdict(task) for task in models.tasks],
        "backbone": backbone,
        "stem": stem,
        "input": _describe_input(example.inputs if own else example),
        "input_varies": varies,
        "own_examples": own,
        "linear_path": models.linear_path is not None,
        "shared_weights": aliases(models),
    }


def build_models(description: Mapping[str, Any]) -> ModelSet:
    """The models, ready to take their stored weights."""
    tasks = [Task.from_json(task) for task in description["tasks"]]
    with torch.random.fork_rng([]):
        stem = description["stem"] and _untrained(description["stem"])
        models = ModelSet(
            lambda: _untrained(description["backbone"]),
            tasks,
            description["models"],
            example_of(description),
            stem,
        )
    if description.get("linear_path"):
        models.linear_path = LinearPath(description["input"]["shape"][0], sum(models.readout.widths))
    weights = models.state_dict(keep_vars=True)
    names = {id(weight): name for name, weight in models.named_parameters()}
    for name, original in description.get("shared_weights", {}).items():
        if name in weights and original in weights and weights[name] is not weights[original]:
            tie(models, names[id(weights[name])], weights[original])
    return models


def example_of(description: Mapping[str, Any]) -> Inputs:
    """A batch of two inputs, of the shape and type that the models take."""
    inputs = _example(description["input"])
    return OwnInputs(inputs, torch.zeros(2, dtype=torch.long)) if description.get("own_examples") else inputs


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
    import_class(spec["class_path"], nn.Module, "mtg.models")
    return build(without_pretraining(spec), nn.Module)
