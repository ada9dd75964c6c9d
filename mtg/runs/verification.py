"""The last step of a run: the stored model must answer as the trained one does."""

import torch
from torch import Tensor

from mtg.data import TaskDataModule
from mtg.data.batch import OwnInputs, tensors_of, to_device
from mtg.devices import exact_float32
from mtg.errors import InputError
from mtg.models.served import ServedModels, served_outputs
from mtg.training import GroupingModule

_EXAMPLES = 8
_TOLERANCE = 1e-3  # of the outputs' size: kernels differ with the memory layout


@torch.no_grad()
@exact_float32()
def check_stored_model(model: ServedModels, module: GroupingModule, data: TaskDataModule) -> None:
    inputs, assignment = (
        to_device(data.sample_inputs(_EXAMPLES), module.device),
        torch.tensor(module.serving()),
    )
    task = inputs.task if isinstance(inputs, OwnInputs) else None

    def trained() -> Tensor:
        return _flat(served_outputs(module.eval()(inputs), task, assignment, module.models.tasks), task)

    stored = _flat(model.to(module.device).outputs(inputs), task)
    expected = trained()
    own_noise = (trained() - expected).abs().max()  # a backbone may draw random numbers in evaluation too
    if not (stored - expected).abs().max() <= _TOLERANCE * (1 + expected.abs().max()) + 10 * own_noise:
        raise InputError(
            "The stored model answers differently from the trained one, so the run has no results; "
            "its checkpoints are kept. Something changed the backbone's layers after it was built, or it has "
            "state outside its state_dict. Build those layers in its __init__, and keep such state in buffers."
        )


def _flat(outputs: object, task: Tensor | None) -> Tensor:
    if task is not None:  # only the first output belongs to every task
        outputs = tensors_of(outputs)[0][:, :, 0]
    return torch.cat([part.flatten() for part in tensors_of(outputs)]).cpu()
