"""The last step of a run: its files are written, and the stored model must answer as the trained one does."""

import statistics
import time
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from PIL import Image
from torch import Tensor

from mtg.classes import path_of
from mtg.data import Preprocessor, TaskDataModule
from mtg.data.batch import tensors_of, to_device
from mtg.devices import exact_float32
from mtg.errors import InputError
from mtg.files import paths
from mtg.files.storage import FORMAT, replacing, write_json
from mtg.inference.own_modules import save_modules
from mtg.inference.pictures import sample_pictures
from mtg.inference.saliency import Reads, what_groups_read
from mtg.inference.stored_model import LATER_FORMAT, StoredModel, write_model
from mtg.layouts.served import Outputs, ServedModels
from mtg.models.flops import count_flops
from mtg.runs.hardware import device_name
from mtg.tasks.thresholds import ByRule
from mtg.training import GroupingModule
from mtg.training.held_out import HeldOut

_EXAMPLES = 8
_TOLERANCE = 1e-3  # of the outputs' size: kernels differ with the memory layout
_LONGEST_SIDE = 384
_FEWEST_TIMINGS = 4
_MOST_TIMINGS = 12
_TIMING_SECONDS = 0.1


def store(
    folder: Path,
    module: GroupingModule,
    data: TaskDataModule,
    results: dict[str, Any],
    held_out: HeldOut | None,
    thresholds: ByRule | None,
) -> None:
    """Write a trained run's model, pictures, grouping and results into its folder."""
    has_outputs = module.models.layout.has_outputs
    if has_outputs:
        _save_model(folder / paths.MODEL, module, data.examples.preprocessor, thresholds)
        stored = StoredModel.open(folder / paths.MODEL).served()
    else:
        save_modules(folder / paths.MODEL, module, data)
        stored = module.models.served(module._serving())
    costs: dict[str, Any] = {
        "parameters": sum(weight.numel() for weight in stored.parameters()),
        "flops": count_flops(stored, data.sample_inputs(_EXAMPLES)) if module.method._is_a_network else None,
        "bytes": sum(tensor.nbytes for tensor in (*stored.parameters(), *stored.buffers())),
    }
    if has_outputs:
        _save_pictures(folder / paths.SAMPLES, sample_pictures(stored, data.examples))
        _save_reads(folder, what_groups_read(stored, module.serving(), module.loss_matrix, data))
        check_stored_model(stored, module, data)
        costs["latency_seconds"] = _latency(stored, data, module.device)
        costs["latency_hardware"] = device_name(module.device)
    module.grouping.save(folder / paths.GROUPING)
    if held_out:
        _save_held_out(folder / paths.HELD_OUT, held_out)
    # Last, since it marks the run as finished.
    write_json(folder / paths.RESULTS, results | costs)


def _save_model(
    folder: Path, module: GroupingModule, preprocessor: Preprocessor | None, thresholds: ByRule | None
) -> None:
    assert module.description is not None
    description = {
        key: value
        for key, value in module.description.items()
        if key not in ("method", "optimizer", "lr_scheduler", "relative_loss", "may_blend")
    }
    reading = preprocessor and {"class_path": path_of(type(preprocessor)), "fields": asdict(preprocessor)}
    serving = module._serving()
    description |= {"assignment": serving.groups, "preprocessor": reading, "thresholds": thresholds}
    if preprocessor and not preprocessor._suits_format_1:
        description["format"] = LATER_FORMAT
    if serving.is_blend:
        assert module._blends is not None
        blend = {"name": module._blends.chosen_name, "weights": serving.weights.tolist()}
        description |= {"format": LATER_FORMAT, "blend": blend}
    if module.models.forest is not None:
        description |= {"format": LATER_FORMAT, "forest": True}
    write_model(folder, description, module.models.state_dict())


@torch.no_grad()
@exact_float32()
def check_stored_model(model: ServedModels, module: GroupingModule, data: TaskDataModule) -> None:
    """Refuse a stored model that answers a few examples differently from the trained module."""
    inputs = to_device(data.sample_inputs(_EXAMPLES), module.device)

    def trained() -> Tensor:
        return _flat(module.eval()._served_outputs(inputs))

    stored = _flat(model.to(module.device).outputs(inputs))
    expected = trained()
    noise = (trained() - expected).abs().max()  # a backbone may draw random numbers in evaluation too
    if not (stored - expected).abs().max() <= _TOLERANCE * (1 + expected.abs().max()) + 10 * noise:
        raise InputError(
            "The stored model answers differently from the trained one, so the run has no results; "
            "its checkpoints are kept. Something changed the backbone's layers after it was built, or it has "
            "state outside its state_dict. Build those layers in its __init__, and keep such state in buffers."
        )


@torch.no_grad()
@exact_float32()
def _latency(model: ServedModels, data: TaskDataModule, device: torch.device) -> float:
    """Give the median time from one example on the host to its answers there, without any preprocessing."""
    example = data.sample_inputs(1)
    seconds: list[float] = []
    while len(seconds) < _FEWEST_TIMINGS or (len(seconds) < _MOST_TIMINGS and sum(seconds) < _TIMING_SECONDS):
        started = time.perf_counter()
        to_device(model(to_device(example, device)), torch.device("cpu"))
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds[1:])  # the first call warms up


def _flat(outputs: Outputs) -> Tensor:
    return torch.cat([part.flatten() for part in tensors_of(outputs)]).cpu()


def _save_pictures(folder: Path, pictures: Mapping[str, np.ndarray]) -> None:
    for name, pixels in pictures.items():
        image = Image.fromarray(pixels)
        image.thumbnail((_LONGEST_SIDE, _LONGEST_SIDE), Image.Resampling.NEAREST)
        with replacing(folder / f"{name}.png") as scratch:
            image.save(scratch, "PNG")


def _save_reads(folder: Path, reads: Reads) -> None:
    if reads.columns:
        write_json(folder / paths.LEADING_COLUMNS, {"groups": reads.columns})
    for group, pictures in reads.pictures.items():
        _save_pictures(
            folder / paths.READS, {f"{group}-{number}": one for number, one in enumerate(pictures)}
        )


def _save_held_out(path: Path, held_out: HeldOut) -> None:
    tensors = {"losses": held_out.losses.contiguous(), "labels": held_out.labels.contiguous()}
    with replacing(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(tensors, {"mtg_format": str(FORMAT)}))
