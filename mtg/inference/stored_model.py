"""A run's model/ folder: the weights as safetensors, and as JSON all that it takes to rebuild and feed them."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from mtg.classes import build, import_class, path_of
from mtg.config import Config
from mtg.data import Preprocessor, Task, TaskDataModule
from mtg.errors import InputError
from mtg.files.storage import FORMAT, read_json, replacing, write_json
from mtg.models import ModelSet
from mtg.models.served import ServedModels
from mtg.training.module import GroupingModule

DESCRIPTION, WEIGHTS = "model.json", "weights.safetensors"


def save_model(folder: Path, module: GroupingModule, config: Config, data: TaskDataModule) -> None:
    weights = {name: value.cpu().contiguous().clone() for name, value in module.models.state_dict().items()}
    with replacing(folder / WEIGHTS) as scratch:
        scratch.write_bytes(safetensors.torch.save(weights, {"format": "pt", "mtg_format": str(FORMAT)}))
    example, preprocessor = data.sample_inputs(), data.examples.preprocessor
    description = {
        "models": len(module.models),
        "assignment": module.assignment.tolist(),
        "tasks": [asdict(task) for task in data.tasks],
        "backbone": config["backbone"],
        "stem": config["stem"],
        "input": {"shape": list(example.shape[1:]), "dtype": str(example.dtype).removeprefix("torch.")},
        "preprocessor": preprocessor
        and {"class_path": path_of(type(preprocessor)), "fields": asdict(preprocessor)},
    }
    write_json(folder / DESCRIPTION, description)


@dataclass(frozen=True)
class StoredModel:
    folder: Path
    description: dict[str, Any]

    @classmethod
    def open(cls, folder: Path) -> "StoredModel":
        return cls(folder, read_json(folder / DESCRIPTION))

    def example(self) -> Tensor:
        """A batch of two inputs, of the shape and type that the models take."""
        spec = self.description["input"]
        return torch.zeros(2, *spec["shape"], dtype=getattr(torch, spec["dtype"]))

    def preprocessor(self) -> Preprocessor:
        spec = self.description["preprocessor"]
        if spec is None:
            raise InputError(
                "This run's data source gave no Preprocessor, so mtg cannot read files for it. "
                "From Python, pass a batch of tensors to `Run.predict`."
            )
        return import_class(spec["class_path"], Preprocessor, "mtg.data")(**spec["fields"])

    def served(self) -> ServedModels:
        stored = self.description
        tasks = [Task.from_json(task) for task in stored["tasks"]]
        with torch.random.fork_rng([]):
            stem = stored["stem"] and _untrained(stored["stem"])
            models = ModelSet(
                lambda: _untrained(stored["backbone"]), tasks, stored["models"], self.example(), stem
            )
        try:
            models.load_state_dict(safetensors.torch.load_file(self.folder / WEIGHTS))
        except (safetensors.SafetensorError, RuntimeError) as error:
            raise InputError(
                f"{self.folder / WEIGHTS} is damaged, or the backbone's code has changed since training "
                f"({' '.join(str(error).split())[:200]}). Restore it from a copy."
            ) from None
        return ServedModels(models, stored["assignment"])


def _untrained(spec: dict[str, Any]) -> nn.Module:
    """The stored weights replace any pretrained ones, so those are not downloaded again."""
    import_class(spec["class_path"], nn.Module, "mtg.models")
    arguments = {key: False if key == "pretrained" else value for key, value in spec["init_args"].items()}
    return build({**spec, "init_args": arguments}, nn.Module)
