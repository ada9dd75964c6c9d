"""A pretend GPU: a PrivateUse1 device "sim" whose tensors compute on the CPU but obey CUDA's rules.

Importing this registers the device for good, so tests reach it through the `on_device` fixture.
"""

import collections
import contextlib
import traceback
import types
from unittest import mock

import torch
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.plugins import MixedPrecision
from pytorch_lightning.strategies import SingleDeviceStrategy
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

aten = torch.ops.aten


class Backend(_DummyBackendModule):
    get_amp_supported_dtype = staticmethod(lambda: [torch.float16, torch.bfloat16])
    get_rng_state = staticmethod(lambda device=None: torch.get_rng_state())
    set_rng_state = staticmethod(lambda state, device=None: torch.set_rng_state(state))


_setup_privateuseone_for_python_backend("sim", Backend())
DEVICE = torch.device("sim", 0)
READS: collections.Counter = collections.Counter()  # host reads, by the line of mtg that made them
RULES = types.SimpleNamespace(float64=True)  # False: behave as MPS
_SYNCS = {aten._local_scalar_dense, aten.nonzero, aten.masked_select, aten.equal}
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


def _note(what):
    frames = [f for f in traceback.extract_stack() if "/mtg/" in f.filename]
    READS[f"{frames[-1].filename.split('/mtg/')[-1]}:{frames[-1].lineno}" if frames else "?", what] += 1


class Sim(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        if host.dtype == torch.float64 and not RULES.float64:
            raise TypeError("This device has no float64")
        with torch.inference_mode(False):
            self = cls._make_wrapper_subclass(
                cls, host.shape, host.stride(), host.storage_offset(), dtype=host.dtype, device=DEVICE
            )
        self.host = host
        return self

    def __repr__(self):
        return f"Sim({self.host})"

    def tolist(self):
        return self.cpu().tolist()

    def __reduce_ex__(self, protocol):  # as torch.load(map_location="cpu") would give it
        return self.detach().cpu().__reduce_ex__(protocol)

    @classmethod
    def __torch_dispatch__(cls, op, _, args=(), kwargs=None):
        return _run(op, args, kwargs or {})


def _run(op, args, kwargs):
    tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
    target, packet = kwargs.get("device"), op.overloadpacket
    reads_device = any(isinstance(t, Sim) for t in tensors)
    to_device = reads_device if target is None else torch.device(target).type == "sim"
    if not (reads_device or to_device):
        return op(*args, **kwargs)
    # CUDA lets a CPU tensor in only as a copy's side, a 0-dim operand, or an index into a device tensor.
    if reads_device and packet is not aten.copy_:
        indices = args[1] if packet in _INDEXING and isinstance(args[0], Sim) else []
        for t in tensors:
            written = t is args[0] and op._schema.is_mutable
            if not isinstance(t, Sim) and (t.ndim or written) and not any(t is i for i in indices):
                raise RuntimeError(f"Expected all tensors to be on the same device, in {op}")
    masked = packet in _INDEXING and any(i is not None and i.dtype == torch.bool for i in args[1])
    if packet in _SYNCS or masked or not to_device or (packet is aten.copy_ and not isinstance(args[0], Sim)):
        _note(packet.__name__)
    given = {id(t.host if isinstance(t, Sim) else t): t for t in tensors}
    args, kwargs = tree_map(lambda t: t.host if isinstance(t, Sim) else t, (args, kwargs))
    if target is not None:
        kwargs["device"] = torch.device("cpu")
    result = op(*args, **kwargs)

    def wrap(t):
        if not isinstance(t, torch.Tensor):
            return t
        return given[id(t)] if op._schema.is_mutable and id(t) in given else Sim(t) if to_device else t

    return tree_map(wrap, result)


class _Factories(TorchDispatchMode):
    def __torch_dispatch__(self, op, _, args=(), kwargs=None):
        return _run(op, args, kwargs or {})


# torch.tensor(data, device=) and indexing by a list bypass the Python key, so they need two real kernels.
_library = torch.library.Library("aten", "IMPL")
_library.impl(
    "empty_strided",
    lambda size, stride, dtype=None, **_: Sim(torch.empty_strided(size, stride, dtype=dtype)),
    "PrivateUse1",
)
_library.impl(
    "_copy_from", lambda source, to, non_blocking=False: (to.host.copy_(source), to)[1], "PrivateUse1"
)

# Autocast: only linear and conv2d go down to the low precision, which is enough to expose a mix of dtypes.
_autocast = torch.library.Library("_", "IMPL")
_autocast.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")


def _lowered(op):
    def run(*args):
        low = torch.get_autocast_dtype("sim")
        with torch.autocast("sim", enabled=False):
            return op(*(a.to(low) if isinstance(a, torch.Tensor) else a for a in args))

    return run


for _op in (aten.linear.default, aten.conv2d.default):
    _library.impl(_op, _lowered(_op), "AutocastPrivateUse1")


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


@contextlib.contextmanager
def on_sim():
    with _Factories(), torch.autograd.set_multithreading_enabled(False):
        yield


@contextlib.contextmanager
def as_accelerator():
    from mtg.runs.process_group import ProcessGroup

    def arguments(self, **_):
        mixed = MixedPrecision(self.precision, "sim") if "mixed" in self.precision else None
        return {"strategy": SingleDeviceStrategy(DEVICE, Accelerator(), precision_plugin=mixed)}

    with (
        on_sim(),
        mock.patch.object(ProcessGroup, "device", DEVICE),
        mock.patch.object(ProcessGroup, "trainer_arguments", arguments),
    ):
        yield
