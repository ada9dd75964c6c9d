"""A run's model/ folder: the weights as safetensors, and as JSON all that it takes to rebuild and feed them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
import yaml

from mtg.classes import import_class
from mtg.data.arrays import ArrayReader
from mtg.data.batch import Inputs, map_tensors, to_device, to_model_input
from mtg.data.preprocessor import Preprocessor, Reader
from mtg.data.request import Request
from mtg.errors import InputError
from mtg.files import paths
from mtg.files.storage import FORMAT, read_json, replacing, write_json
from mtg.layouts import Layout
from mtg.layouts.own_losses import needs_outputs
from mtg.layouts.served import Prepare, ServedModels, Serving
from mtg.models import ModelSet
from mtg.models.description import build_models, completed, example_of, layout_of
from mtg.models.frozen import with_aliases
from mtg.models.parts import build_part
from mtg.tasks.thresholds import Threshold, thresholds_by

DESCRIPTION = "model.json"
WEIGHTS = "weights.safetensors"
# A release that knows no blend would answer from the groups' models alone, so it must refuse the file.
# The same goes for a forest, and for a user's own module.
LATER_FORMAT = 2


def write_model(folder: Path, description: Mapping[str, Any], state: Mapping[str, torch.Tensor]) -> None:
    weights = {
        name: value.cpu().contiguous().clone()
        for name, value in state.items()
        if name not in description["shared_weights"]
    }
    with replacing(folder / WEIGHTS) as scratch:
        scratch.write_bytes(safetensors.torch.save(weights, {"format": "pt", "mtg_format": str(FORMAT)}))
    write_json(folder / DESCRIPTION, description)


@dataclass(frozen=True)
class StoredModel:
    folder: Path
    description: dict[str, Any]
    written: tuple[int, int] | None = None  # the size and the time of model.json when it was read

    @classmethod
    def open(cls, folder: Path) -> "StoredModel":
        return cls(folder, completed(read_json(folder / DESCRIPTION, LATER_FORMAT)), _written(folder))

    def check_unchanged(self) -> None:
        """Refuse to read more of a run's folder once it holds another run."""
        if _written(self.folder) != self.written:
            raise InputError(
                f"{self.folder.parent} has been removed or replaced since it was opened. Open it again."
            )

    @cached_property
    def layout(self) -> Layout:
        return layout_of(self.description)

    @cached_property
    def example(self) -> Inputs:
        """A batch of two inputs, of the shape and type that the models take."""
        return example_of(self.description, self.layout)

    def reader(self, request: Request) -> Reader:
        self.check_answers()
        return self.layout.adapt_reader(self._reader(request), self.example)

    def preparer(self, model: torch.nn.Module) -> Prepare:
        """What checks a batch as a data source gives it, and makes it ready for the model, on its device."""
        layout, device = self.layout, next(model.parameters()).device

        def prepare(batch: Inputs) -> Inputs:
            inputs, task_ids = layout.split_task_ids(to_device(batch, device))
            example, _ = layout.split_task_ids(self.example)
            return layout.attach_task_ids(self._checked(inputs, example), task_ids)

        return prepare

    @cached_property
    def config(self) -> dict[str, Any]:
        """The run's config.yaml as it stands, or nothing if the model has been copied without it."""
        path = self.folder.parent / paths.CONFIG
        return yaml.safe_load(path.read_bytes()) if path.exists() else {}

    @cached_property
    def source(self) -> dict[str, Any] | None:
        """It is the class and the arguments of the run's data source, if the run's folder says them."""
        path = self.folder.parent / paths.DATA
        return self.config.get("data") or (read_json(path).get("source") if path.exists() else None)

    @cached_property
    def loss(self) -> Any:
        """The run's loss. A model.json that does not name it leaves that to config.yaml."""
        from mtg.training import Loss  # predicting does without Lightning

        spec = self.description["loss"] or self.config.get("loss")
        return build_part(spec, Loss) if spec else Loss()

    @cached_property
    def serving(self) -> Serving:
        """It says who answers each task."""
        groups = self.description["assignment"]
        if self.description["blend"] is None:
            return Serving.without_blend(groups, self.description["models"])
        return Serving(torch.tensor(self.description["blend"]["weights"], dtype=torch.float32), groups)

    def thresholds(self, rule: Threshold | None) -> dict[str, float]:
        """Give each binary task's threshold under a rule or a number. Without either, no task has one."""
        if rule is None:
            return {}
        return thresholds_by(rule, self.layout.tasks, self.description.get("thresholds"), self.folder.parent)

    def served(self) -> ServedModels:
        """Build the module to deploy."""
        return self.models().served(self.serving)

    def check_answers(self) -> None:
        """Refuse to go on with a model that has no outputs to answer with."""
        if not self.layout.has_outputs:
            raise needs_outputs("This")

    def models(self) -> ModelSet:
        self.check_answers()
        self.check_unchanged()
        models = build_models(self.description)
        try:
            weights = safetensors.torch.load_file(self.folder / WEIGHTS)
            models.load_state_dict(with_aliases(weights, self.description["shared_weights"]))
        except (safetensors.SafetensorError, RuntimeError) as error:
            raise InputError(
                f"{self.folder / WEIGHTS} is damaged, or the backbone's code has changed since training "
                f"({' '.join(str(error).split())[:200]}). Restore it from a copy."
            ) from None
        return models

    def _reader(self, request: Request) -> Reader:
        if (spec := self.description["preprocessor"]) is None:
            return ArrayReader(None, request)
        try:
            preprocessor = import_class(spec["class_path"], Preprocessor, "mtg.data")
        except InputError:
            if request.tables or request.has_label_table:
                raise
            return ArrayReader(None, request)  # arrays need no preprocessor of the user's
        return preprocessor(**spec["fields"]).reader_for(request)

    def _checked(self, batch: Inputs, example: Inputs) -> Inputs:
        if isinstance(example, dict) and isinstance(batch, dict):  # a collated batch may hold labels too
            batch = {key: batch[key] for key in example if key in batch}
        batch = to_model_input(batch, example)

        def shape(tensor: torch.Tensor) -> tuple[Any, ...]:
            return (
                ("any",) * (tensor.ndim - 1) if self.description["input_varies"] else tuple(tensor.shape[1:])
            )

        if map_tensors(shape, batch) != map_tensors(shape, example):
            found = map_tensors(lambda tensor: tuple(tensor.shape[1:]), batch)
            raise InputError(
                f"The model takes inputs of shape {map_tensors(shape, example)}, found {found}. An array is not "
                "resized or encoded, so give the files for that."
            )
        return batch


def _written(folder: Path) -> tuple[int, int] | None:
    path = folder / DESCRIPTION
    return (path.stat().st_size, path.stat().st_mtime_ns) if path.exists() else None
