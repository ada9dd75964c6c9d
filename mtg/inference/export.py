"""Writes the serving models as a file that runs without mtg."""

import io
import logging
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from mtg.data.batch import Inputs, map_tensors
from mtg.data.raw import RawInputs, Words
from mtg.data.request import Request
from mtg.errors import InputError, import_extra, listed, unknown
from mtg.files.storage import replacing, to_json, write_text
from mtg.inference.peft_export import export_adapters
from mtg.inference.stored_model import StoredModel
from mtg.layouts.served import ServedModels
from mtg.tasks.thresholds import Threshold

log = logging.getLogger(__name__)

FORMATS = ("onnx", "pt2", "peft")
_OPSET_WITH_STRINGS = 20
_MOST_AXES = 8


def export_model(
    stored: StoredModel, path: Path, format: str, raw: bool = False, threshold: Threshold | None = None
) -> Path:
    """The file carries the tasks and the preprocessing as JSON, under the key "mtg"."""
    if format not in FORMATS:
        raise unknown("export format", format, FORMATS)
    _check_is_new(path)
    if format == "peft":
        if threshold is not None:
            raise InputError("The peft format holds no threshold. Leave it out, or use --format onnx.")
        export_adapters(stored, path)  # which are beside their tokenizer anyway
        return path
    if format == "onnx":
        import_extra("onnxscript", "onnx")
    export = _Export.of(stored, raw, stored.thresholds(threshold))
    if format == "pt2" and export.inputs.strings:
        raise InputError(
            f"The pt2 format holds no strings, which these inputs are: {listed(export.inputs.strings)}. Use --format "
            "onnx, or export without --raw."
        )
    beside = {path.with_suffix(ending): text for ending, text in export.inputs.files.items()}
    for file in beside:
        _check_is_new(file)
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # torch's, about its own internals
        try:
            content = export.content(format)
        except RuntimeError as error:
            if not export.model.stop_routing():
                raise
            log.warning(
                "torch cannot export this backbone for a number of rows that depends on their tasks (%s). So the "
                "file runs all %d models, and gives the same answers more slowly.",
                type(error).__name__,
                len(export.model.backbones),
            )
            content = export.content(format)
    for file, text in beside.items():
        write_text(file, text)
        log.info("Beside it is %s", file)
    if export.thresholds:
        log.info(
            "Its thresholds are %s.",
            listed(f"{name} {value:.3g}" for name, value in export.thresholds.items()),
        )
    with replacing(path) as scratch:
        scratch.write_bytes(content)
    return path


def _check_is_new(path: Path) -> None:
    if path.exists():
        raise InputError(f"{path} exists, and is never overwritten. Remove it, or choose another --out.")


class _Pipeline(nn.Module):
    """Encodes the inputs, runs the models, and decides any tasks that have a threshold."""

    def __init__(self, encoder: nn.Module, model: ServedModels, thresholds: dict[str, float]) -> None:
        super().__init__()
        self.encoder = encoder
        self.model = model
        self._thresholds = (
            [thresholds.get(task.name, torch.nan) for task in model.tasks] if thresholds else None
        )

    def forward(self, inputs: Inputs, task: Tensor | None = None) -> Any:
        tasks = () if task is None else (task,)
        answers = self.model(self.encoder(inputs), *tasks)
        return self.model._decided(answers, self._thresholds, *tasks) if self._thresholds else answers


@dataclass(frozen=True)
class _Export:
    """Holds one export's model and the forms of its inputs.

    Attributes:
        task_input: The name of the input that says each example's task, if there is one.
    """

    model: ServedModels
    inputs: RawInputs
    task_input: str | None
    thresholds: dict[str, float]
    about: dict[str, Any]

    @classmethod
    def of(cls, stored: StoredModel, raw: bool, thresholds: dict[str, float]) -> "_Export":
        """Load the model, and describe its inputs."""
        model = stored.served()
        for weight in model.parameters():
            weight.data = weight.data.contiguous()  # torch.export does not save channels-last weights soundly
        example, task = stored.layout.split_task_ids(stored.example)
        about = {key: stored.description[key] for key in ("tasks", "input", "preprocessor")}
        about |= {"thresholds": thresholds} if thresholds else {}
        reader = stored.reader(Request([]))
        if reader.preprocessor is not None:
            fields = about["preprocessor"]["fields"] | reader.preprocessor._metadata()
            about["preprocessor"] = about["preprocessor"] | {"fields": fields}
        if not raw:
            varies = stored.description["input_varies"]
            inputs = RawInputs(example, free_axes=tuple(range(1, _MOST_AXES)) if varies else ())
            return cls(model, inputs, None if task is None else "task", thresholds, about)
        if reader.preprocessor is None:
            raise InputError(
                "This run's data source has no preprocessing that an export can hold. Leave out --raw."
            )
        inputs = reader.preprocessor._raw_inputs(example)
        about["raw"] = dict(inputs.about)
        column = reader.request.task_column
        if column is None:
            return cls(model, inputs, None, thresholds, about)
        name = f"mtg:{column.name}" if column.name in _input_names(inputs.example) else column.name
        positions = Words({task.name: float(position) for position, task in enumerate(model.tasks)})
        about["raw"][name] = "the name of each example's task, as strings"
        return cls(
            model, replace(inputs, strings={**inputs.strings, name: positions}), name, thresholds, about
        )

    def content(self, format: str) -> bytes:
        """Give the bytes of the file."""
        names = _input_names(self.inputs.example)
        arguments: tuple[Inputs, ...] = (self.inputs.example,)
        if self.task_input:
            names.append(f"mtg:{self.task_input}" if self.task_input in names else self.task_input)
            arguments += (torch.zeros(2, dtype=torch.long),)
        is_plain = isinstance(self.inputs.encoder, nn.Identity) and not self.thresholds
        module = self.model if is_plain else _Pipeline(self.inputs.encoder, self.model, self.thresholds)
        shapes = self._dynamic(arguments, torch.export.Dim("batch"))
        program = torch.export.export(module.eval(), arguments, dynamic_shapes=shapes)
        if format == "pt2":
            return _as_pt2(program, to_json(self.about))
        opset = _OPSET_WITH_STRINGS if self.inputs.strings else None
        outputs = self.model._output_names()
        model = _as_onnx(
            program, self._dynamic(arguments, "batch"), names, outputs, opset, to_json(self.about)
        )
        if self.inputs.strings:
            from mtg.inference.onnx_strings import take_strings  # it needs the `onnx` extra

            renamed = {
                f"mtg:{name}" if name in outputs else name: form for name, form in self.inputs.strings.items()
            }
            take_strings(model, renamed)
        return model.SerializeToString()

    def _dynamic(self, arguments: Inputs, batch: Any) -> Any:
        """Free the batch axis, and those others that may vary and that the model leaves free."""
        return map_tensors(
            lambda tensor: (
                {0: batch}
                | {axis: torch.export.Dim.AUTO for axis in self.inputs.free_axes if axis < tensor.ndim}
            ),
            arguments,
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
    program: torch.export.ExportedProgram,
    dynamic: Any,
    inputs: list[str],
    tasks: list[str],
    opset: int | None,
    about: str,
) -> Any:
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "# The axis name")  # the inputs' batch axes are meant to be one
        exported = torch.onnx.export(program, dynamic_shapes=dynamic, opset_version=opset, verbose=False)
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
    return exported.model_proto
