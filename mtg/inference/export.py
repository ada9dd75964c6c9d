"""Writes the serving models as a file that runs without mtg."""

import io
import logging
import warnings
from pathlib import Path
from typing import Any

import torch

from mtg.data.batch import Inputs, map_tensors
from mtg.errors import InputError, import_extra, unknown
from mtg.files.storage import replacing, to_json
from mtg.inference.peft_export import export_adapters
from mtg.inference.stored_model import StoredModel
from mtg.layouts.served import ServedModels

log = logging.getLogger(__name__)

FORMATS = ("onnx", "pt2", "peft")


def export_model(stored: StoredModel, path: Path, format: str) -> Path:
    """The file carries the tasks and the preprocessing as JSON, under the key "mtg"."""
    if format not in FORMATS:
        raise unknown("export format", format, FORMATS)
    if path.exists():
        raise InputError(f"{path} exists, and is never overwritten. Remove it, or choose another --out.")
    if format == "peft":
        export_adapters(stored, path)
        return path
    if format == "onnx":
        import_extra("onnxscript", "onnx")
    model = stored.served()
    for weight in model.parameters():
        weight.data = weight.data.contiguous()  # torch.export does not save channels-last weights soundly
    about = to_json({key: stored.description[key] for key in ("tasks", "input", "preprocessor")})
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # torch's, about its own internals
        try:
            content = _exported(stored, model, format, about)
        except RuntimeError as error:
            if not model.stop_routing():
                raise
            log.warning(
                "torch cannot export this backbone for a number of rows that depends on their tasks (%s). So the "
                "file runs all %d models, and gives the same answers more slowly.",
                type(error).__name__,
                len(model.backbones),
            )
            content = _exported(stored, model, format, about)
    with replacing(path) as scratch:
        scratch.write_bytes(content)
    return path


def _exported(stored: StoredModel, model: ServedModels, format: str, about: str) -> bytes:
    arguments, further, outputs = model.signature(stored.example)
    names = _input_names(arguments[0])
    names += [f"mtg:{name}" if name in names else name for name in further]
    program = torch.export.export(
        model, arguments, dynamic_shapes=_dynamic(stored, arguments, torch.export.Dim("batch"))
    )
    if format == "pt2":
        return _as_pt2(program, about)
    return _as_onnx(program, _dynamic(stored, arguments, "batch"), names, outputs, about)


def _dynamic(stored: StoredModel, example: Inputs, batch: Any) -> Any:
    """The batch axis, and where inputs vary in shape, every other axis that the model leaves free."""
    varies = stored.description["input_varies"]
    return map_tensors(
        lambda tensor: (
            {0: batch} | dict.fromkeys(range(1, tensor.ndim) if varies else (), torch.export.Dim.AUTO)
        ),
        example,
    )


def _input_names(example: Inputs, name: str = "input") -> list[str]:
    if isinstance(example, torch.Tensor):
        return [name]
    if isinstance(example, dict):
        parts = {key if name == "input" else f"{name}.{key}": part for key, part in example.items()}
    else:
        parts = {f"{name}.{position}": part for position, part in enumerate(example)}
    return [leaf for key, part in parts.items() for leaf in _input_names(part, key)]


def _as_pt2(program: torch.export.ExportedProgram, about: str) -> bytes:
    content = io.BytesIO()
    torch.export.save(program, content, extra_files={"mtg": about})
    return content.getvalue()


def _as_onnx(
    program: torch.export.ExportedProgram, dynamic: Any, inputs: list[str], tasks: list[str], about: str
) -> bytes:
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "# The axis name")  # the inputs' batch axes are meant to be one
        exported = torch.onnx.export(program, dynamic_shapes=dynamic, verbose=False)
    assert exported is not None
    graph = exported.model.graph
    # Values share one namespace, so the inner ones make way for whatever the tasks are called.
    inner = [*graph.initializers.values(), *(value for node in graph for value in node.outputs)]
    for number, value in enumerate(inner):
        if value.name in (*tasks, *inputs):
            value.name = f"mtg:{number}"
    for value, name in zip(graph.inputs, inputs, strict=True):
        value.name = f"mtg:{name}" if name in tasks else name
    for value, task in zip(graph.outputs, tasks, strict=True):
        value.name = task
    exported.model.metadata_props["mtg"] = about
    return exported.model_proto.SerializeToString()
