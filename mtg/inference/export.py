"""Writes the serving models as a file that runs without mtg."""

import io
import logging
import warnings
from pathlib import Path

import torch

from mtg.errors import InputError, import_extra, unknown
from mtg.files.storage import replacing, to_json
from mtg.inference.stored_model import StoredModel

FORMATS = ("onnx", "pt2")


def export_model(stored: StoredModel, path: Path, format: str) -> Path:
    """The file carries the tasks and the preprocessing as JSON, under the key "mtg"."""
    if format not in FORMATS:
        raise unknown("export format", format, FORMATS)
    if path.exists():
        raise InputError(f"{path} exists, and is never overwritten. Remove it, or choose another --out.")
    if format == "onnx":
        import_extra("onnxscript", "onnx")
    model = stored.served()
    for weight in model.parameters():
        weight.data = weight.data.contiguous()  # torch.export does not save channels-last weights soundly
    about = to_json({key: stored.description[key] for key in ("tasks", "input", "preprocessor")})
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # torch's, about its own internals
        program = torch.export.export(
            model, (stored.example(),), dynamic_shapes=({0: torch.export.Dim("batch")},)
        )
        content = (
            _as_onnx(program, [task.name for task in model.tasks], about)
            if format == "onnx"
            else _as_pt2(program, about)
        )
    with replacing(path) as scratch:
        scratch.write_bytes(content)
    return path


def _as_pt2(program: torch.export.ExportedProgram, about: str) -> bytes:
    content = io.BytesIO()
    torch.export.save(program, content, extra_files={"mtg": about})
    return content.getvalue()


def _as_onnx(program: torch.export.ExportedProgram, tasks: list[str], about: str) -> bytes:
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    exported = torch.onnx.export(program, dynamic_shapes=({0: "batch"},), verbose=False)
    assert exported is not None
    graph = exported.model.graph
    # Values share one namespace, so the inner ones make way for whatever the tasks are called.
    inner = [*graph.initializers.values(), *(value for node in graph for value in node.outputs)]
    for number, value in enumerate(inner):
        if value.name in (*tasks, "input"):
            value.name = f"mtg:{number}"
    graph.inputs[0].name = "mtg:input" if "input" in tasks else "input"
    for value, task in zip(graph.outputs, tasks, strict=True):
        value.name = task
    exported.model.metadata_props["mtg"] = about
    return exported.model_proto.SerializeToString()
