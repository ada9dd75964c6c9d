"""Writes a text run's adapters as folders that transformers and peft load without mtg."""

from pathlib import Path
from typing import Any

import safetensors.torch

from mtg.errors import InputError, import_extra
from mtg.files import hub
from mtg.files.storage import creating_folder, write_json
from mtg.inference.stored_model import StoredModel
from mtg.tasks.task import Task


def export_adapters(stored: StoredModel, path: Path) -> None:
    """Write a folder for each group in use, named by its number. Each holds all that it needs but the encoder."""
    model = stored.served()
    adapters: list[Any] = list(model.backbones)
    if not hasattr(adapters[0], "save_for_peft"):
        raise InputError(
            "The peft format holds plain adapters: those of a run of --config text, by any method but ensemble, mmoe "
            "and embedding. For this run, use --format onnx or pt2."
        )
    if stored.serving.is_blend:
        raise InputError(
            "This run answers from a blend of its adapters, and the peft format holds each apart. Use --format onnx "
            "or pt2, or train again with --serve one."
        )
    trained_on = stored.description.get("encoder")
    if trained_on and hub.weights_checksum(adapters[0].name) != trained_on:
        raise InputError(
            f"{adapters[0].name} has other weights than when the run trained, so the adapters would not fit it. "
            "Restore it, or use --format onnx or pt2, which hold the run's own copy."
        )
    reading = stored.description["preprocessor"]["fields"]
    groups = sorted(set(stored.description["assignment"]))
    with creating_folder(path) as scratch:
        for group, adapter, head, served in zip(groups, adapters, model.heads, model.served, strict=True):
            folder = scratch / f"group-{group}"
            tasks = [model.tasks[task] for task in served]
            adapter.save_for_peft(folder)
            _save_tokenizer(folder, reading)
            widths = [task.outputs for task in tasks]
            heads = {
                f"{task.name}.{name}": rows.detach().clone()
                for name in ("weight", "bias")
                for task, rows in zip(tasks, getattr(head, name).split(widths), strict=True)
            }
            safetensors.torch.save_file(heads, folder / "heads.safetensors")
            about = {"encoder": adapter.name, "pooling": adapter.pooling, "max_length": reading["max_length"]}
            write_json(
                folder / "tasks.json", about | {"tasks": {task.name: _described(task) for task in tasks}}
            )


def _save_tokenizer(folder: Path, reading: dict[str, Any]) -> None:
    backend = import_extra("tokenizers", "text").Tokenizer.from_str(reading["tokenizer"])
    names = ["input_ids", *["token_type_ids"] * reading["has_types"], "attention_mask"]
    import_extra("transformers", "text").PreTrainedTokenizerFast(
        tokenizer_object=backend,
        pad_token=backend.id_to_token(reading["padding"]),
        padding_side="right",
        model_max_length=reading["max_length"],
        model_input_names=names,
    ).save_pretrained(folder)


def _described(task: Task) -> dict[str, Any]:
    return {"kind": task.kind, "classes": list(task.classes), "mean": task.mean, "std": task.std}
