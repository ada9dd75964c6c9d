"""Arithmetic and tensors that behave the same on every device."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

log = logging.getLogger(__name__)


def usable_gpus() -> int:
    """Count the CUDA devices, or warn and give 0 if they are too old for this build of torch, or their driver is."""
    count = torch.cuda.device_count()
    fault = cuda_fault() if count else None
    if fault:
        log.warning("%s So this runs on the CPU.", fault)
    return 0 if fault else count


def cuda_fault() -> str | None:
    """Say why torch cannot run on the GPUs that it lists, if it cannot."""
    try:
        with warnings.catch_warnings(action="ignore"):
            torch.cuda.init()
            major, minor = torch.cuda.get_device_capability(0)
    except (RuntimeError, AssertionError) as error:
        cause = str(error).partition("\n")[0][:150]
    else:
        built_for = [
            int(re.sub(r"\D", "", name)) for name in torch.cuda.get_arch_list() if name.startswith("sm_")
        ]
        if 10 * major + minor >= min(built_for, default=0):
            return None
        cause = f"its compute capability is {major}.{minor}"
    return f"This build of torch cannot use the GPU ({cause}). Install a build for an older CUDA, from pytorch.org."


def in_float64(values: Tensor) -> Tensor:
    """On their own device if it has float64, and otherwise, as on Apple's GPUs, on the CPU."""
    try:
        return values.double()
    except TypeError:
        return values.cpu().double()


@contextmanager
def exact_float32() -> Iterator[None]:
    """Turn off TF32, which keeps 10 bits of a float32 and is the default for convolutions on NVIDIA GPUs."""
    backends: Any = torch.backends
    operations = [backends.cudnn.conv, backends.cudnn.rnn, backends.cuda.matmul, backends.mkldnn.matmul]
    with ExitStack() as undo:
        for operation in operations:
            undo.callback(setattr, operation, "fp32_precision", operation.fp32_precision)
        # torch has two sets of these switches, and refuses to read the older one where they disagree.
        with suppress(RuntimeError):
            undo.callback(setattr, backends.cudnn, "allow_tf32", backends.cudnn.allow_tf32)
            backends.cudnn.allow_tf32 = False
        with suppress(RuntimeError):
            undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        for operation in operations:
            operation.fp32_precision = "ieee"
        yield


@contextmanager
def switched_off(library: Any) -> Iterator[None]:
    """Do without one of `torch.backends`, such as cuDNN."""
    was_enabled, library.enabled = library.enabled, False
    try:
        yield
    finally:
        library.enabled = was_enabled


class Constant:
    """A tensor that follows its user to any device. As a buffer, weight averaging would round its indices."""

    def __init__(self, values: Any) -> None:
        self.values = torch.as_tensor(values)
        self._copies = {self.values.device: self.values}

    def like(self, other: Tensor) -> Tensor:
        """The values, on the device of `other`."""
        if other.device not in self._copies:
            with torch.inference_mode(False):  # training may use what validation copied
                self._copies[other.device] = self.values.to(other.device)
        return self._copies[other.device]


def full_precision(values: Tensor) -> AbstractContextManager[Any]:
    """Heads and losses run without autocast: bfloat16 is too coarse for a regression."""
    return torch.autocast(values.device.type, enabled=False)


def with_gradient_of(value: Tensor, source: Tensor) -> Tensor:
    """Give exactly `value`, with the gradient of `source` added to any that `value` has."""
    return value + (source - source.detach())
