"""Counts the floating-point operations that a model needs to predict one example."""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import FlopCounterMode, flop_registry

from mtg.data.batch import Inputs, size_of
from mtg.devices import switched_off
from mtg.layouts.served import ServedModels

log = logging.getLogger(__name__)
aten = torch.ops.aten

# The FLOPs of the products that torch's counter lacks, from their arguments' shapes.
_FORMULAS: dict[Any, Any] = {
    aten.dot: lambda vector, *_, **__: 2 * math.prod(vector),
    aten.mv: lambda matrix, *_, **__: 2 * math.prod(matrix),
    aten.addmv: lambda _bias, matrix, *_, **__: 2 * math.prod(matrix),
}
# The kernels of torch whose work is not a few operations for each value.
_HEAVY_KERNELS = re.compile(
    r"mm(_|$)|conv(?!ert)|rnn|lstm|gru|attention|transformer|linear(?!\dd)|fft|dist|solve|svd|eig"
)
_TORCH_NAMESPACES = ("aten", "prim", "prims", "profiler")


@torch.no_grad()
def count_flops(model: ServedModels, inputs: Inputs) -> int | None:
    """Count the model's FLOPs for one example, or return None if they are unknown.

    It counts convolutions, matrix products and attention. A multiply-add is two operations.
    """
    try:
        with (
            _without_fused_kernels(),
            _UncountedKernels() as uncounted,
            FlopCounterMode(display=False, custom_mapping=_FORMULAS) as counter,
        ):
            model.outputs(inputs)
    except (RuntimeError, AssertionError, NotImplementedError) as error:  # not worth a finished run
        log.warning("This model's FLOPs are unknown, since torch cannot count them: %s", error)
        return None
    if uncounted.names:
        log.warning("This model's FLOPs are unknown, since torch cannot count %s.", min(uncounted.names))
        return None
    per_example = counter.get_total_flops() // size_of(inputs)
    return per_example or None


@contextmanager
def _without_fused_kernels() -> Iterator[None]:
    """Switch off the fused kernels of recurrent layers and attention, since the counter cannot see into them."""
    backends: Any = torch.backends
    with ExitStack() as undo:
        for library in (backends.mkldnn, backends.cudnn):
            undo.enter_context(switched_off(library))
        undo.callback(backends.mha.set_fastpath_enabled, backends.mha.get_fastpath_enabled())
        backends.mha.set_fastpath_enabled(False)
        undo.enter_context(sdpa_kernel(SDPBackend.MATH))
        yield


class _UncountedKernels(TorchDispatchMode):
    """Records the kernels that may hide real work from the counter: heavy ones, and those of other libraries."""

    def __init__(self) -> None:
        super().__init__()
        self.names: set[str] = set()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kernel = func.overloadpacket
        is_counted = kernel in flop_registry or kernel in _FORMULAS
        is_third_party = func.namespace not in _TORCH_NAMESPACES
        if not is_counted and (is_third_party or _HEAVY_KERNELS.search(str(kernel))):
            self.names.add(str(kernel))
        return func(*args, **(kwargs or {}))
