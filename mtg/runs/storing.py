"""The last step of a run: its files are written, and the stored model must answer as the trained one does."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from PIL import Image
from torch import Tensor

from mtg.data import TaskDataModule
from mtg.data.batch import tensors_of, to_device
from mtg.devices import exact_float32
from mtg.errors import InputError
from mtg.files import paths
from mtg.files.storage import FORMAT, replacing, write_json
from mtg.inference.own_modules import save_modules
from mtg.inference.pictures import sample_pictures
from mtg.inference.saliency import Reads, what_groups_read
from mtg.inference.stored_model import StoredModel, save_model
from mtg.layouts.served import Outputs, ServedModels
from mtg.models.flops import count_flops
from mtg.training import GroupingModule
from mtg.training.held_out import HeldOut

_EXAMPLES = 8
_TOLERANCE = 1e-3  # of the outputs' size: kernels differ with the memory layout
_LONGEST_SIDE = 384


def store(
    folder: Path,
    module: GroupingModule,
    data: TaskDataModule,
    results: dict[str, Any],
    held_out: HeldOut | None,
) -> None:
    """Write a trained run's model, pictures, grouping and results into its folder."""
    has_outputs = module.models.layout.has_outputs
    if has_outputs:
        save_model(folder / paths.MODEL, module, data.examples.preprocessor)
        stored = StoredModel.open(folder / paths.MODEL).served()
    else:
        save_modules(folder / paths.MODEL, module, data)
        stored = module.models.served(module._serving())
    flops = count_flops(stored, data.sample_inputs(_EXAMPLES)) if module.method._is_a_network else None
    parameters = sum(weight.numel() for weight in stored.parameters())
    if has_outputs:
        _save_pictures(folder / paths.SAMPLES, sample_pictures(stored, data.examples))
        _save_reads(folder, what_groups_read(stored, module.serving(), module.loss_matrix, data))
        check_stored_model(stored, module, data)
    module.grouping.save(folder / paths.GROUPING)
    if held_out:
        _save_held_out(folder / paths.HELD_OUT, held_out)
    # Last, since it marks the run as finished.
    write_json(folder / paths.RESULTS, {**results, "parameters": parameters, "flops": flops})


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
