"""A run's model/ folder: the weights as safetensors, and as JSON all that it takes to rebuild and feed them."""

from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
import yaml

from mtg.classes import build, import_class, path_of
from mtg.data import Preprocessor, Task
from mtg.data.batch import Inputs, OwnInputs, is_images, map_tensors, to_device, to_model_input
from mtg.errors import InputError
from mtg.files import layout
from mtg.files.storage import FORMAT, read_json, replacing, write_json
from mtg.models.description import build_models, example_of
from mtg.models.frozen import with_aliases
from mtg.models.served import ServedModels, served_models
from mtg.training import GroupingModule, Loss

DESCRIPTION, WEIGHTS = "model.json", "weights.safetensors"


def save_model(folder: Path, module: GroupingModule, preprocessor: Preprocessor | None) -> None:
    assert module.description is not None
    description = {
        key: value
        for key, value in module.description.items()
        if key not in ("method", "optimizer", "lr_scheduler", "relative_loss")
    }
    weights = {
        name: value.cpu().contiguous().clone()
        for name, value in module.models.state_dict().items()
        if name not in description["shared_weights"]
    }
    with replacing(folder / WEIGHTS) as scratch:
        scratch.write_bytes(safetensors.torch.save(weights, {"format": "pt", "mtg_format": str(FORMAT)}))
    reading = preprocessor and {"class_path": path_of(type(preprocessor)), "fields": asdict(preprocessor)}
    write_json(folder / DESCRIPTION, {**description, "assignment": module.serving(), "preprocessor": reading})


@dataclass(frozen=True)
class StoredModel:
    folder: Path
    description: dict[str, Any]

    @classmethod
    def open(cls, folder: Path) -> "StoredModel":
        return cls(folder, read_json(folder / DESCRIPTION))

    @property
    def tasks(self) -> list[Task]:
        return [Task.from_json(task) for task in self.description["tasks"]]

    def example(self) -> Inputs:
        """A batch of two inputs, of the shape and type that the models take."""
        return example_of(self.description)

    def model_input(self, batch: Inputs, device: torch.device) -> Inputs:
        """A batch as a data source gives it, checked and made ready for the models on this device."""
        example, batch = self._example, to_device(batch, device)
        if isinstance(batch, OwnInputs):
            return batch._replace(inputs=self._checked(batch.inputs, example.inputs))
        return self._checked(batch, example)

    @cached_property
    def _example(self) -> Inputs:
        return self.example()

    def loss(self) -> Loss:
        """The run's loss. A model.json that does not name it leaves that to config.yaml."""
        config = self.folder.parent / layout.CONFIG
        spec = self.description.get("loss") or (
            config.exists() and yaml.safe_load(config.read_bytes())["loss"]
        )
        return build(spec, Loss) if spec else Loss()

    def _checked(self, batch: Inputs, example: Inputs) -> Inputs:
        if isinstance(example, dict) and isinstance(batch, dict):
            batch = {
                key: batch[key] for key in example if key in batch
            }  # a collated batch may hold labels too
        if isinstance(batch, torch.Tensor) and is_images(batch):
            channels_last = batch.permute(0, 3, 1, 2)
            if (
                channels_last.shape[1:] == getattr(example, "shape", ())[1:]
            ):  # the model's shape settles the layout
                return channels_last.float().div_(255)
        batch = to_model_input(batch)
        shape = (
            (lambda t: ("any",) * (t.ndim - 1))
            if self.description.get("input_varies")
            else (lambda t: tuple(t.shape[1:]))
        )
        if map_tensors(shape, batch) != map_tensors(shape, example):
            found = map_tensors(lambda tensor: tuple(tensor.shape[1:]), batch)
            raise InputError(f"The model takes inputs of shape {map_tensors(shape, example)}, found {found}.")
        return batch

    def preprocessor(self) -> Preprocessor:
        spec = self.description["preprocessor"]
        if spec is None:
            raise InputError(
                "This run's data source gave no Preprocessor, so mtg cannot read files for it. "
                "From Python, pass a batch of tensors to `Run.predict`."
            )
        return import_class(spec["class_path"], Preprocessor, "mtg.data")(**spec["fields"])

    def served(self) -> ServedModels:
        models = build_models(self.description)
        try:
            weights = safetensors.torch.load_file(self.folder / WEIGHTS)
            models.load_state_dict(with_aliases(weights, self.description.get("shared_weights", {})))
        except (safetensors.SafetensorError, RuntimeError) as error:
            raise InputError(
                f"{self.folder / WEIGHTS} is damaged, or the backbone's code has changed since training "
                f"({' '.join(str(error).split())[:200]}). Restore it from a copy."
            ) from None
        return served_models(models, self.description["assignment"])
