"""Gives the caller back the random state and the global flags that a run has changed."""

import os
import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import torch

_CUBLAS = "CUBLAS_WORKSPACE_CONFIG"  # Lightning sets it for `deterministic`


@contextmanager
def global_state_kept() -> Iterator[None]:
    """On exit, restore the random state of Python, NumPy and torch, and the global settings that a run changes."""
    with ExitStack() as undo:
        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, np.random.get_state())
        undo.callback(torch.set_rng_state, torch.get_rng_state())
        if torch.cuda.is_initialized():  # asking for its state would start it, which an old driver refuses
            undo.callback(torch.cuda.set_rng_state_all, torch.cuda.get_rng_state_all())
        if torch.backends.mps.is_available():
            undo.callback(torch.mps.set_rng_state, torch.mps.get_rng_state())
        undo.callback(_set_determinism, *_determinism())
        undo.callback(setattr, torch.backends.cudnn, "benchmark", torch.backends.cudnn.benchmark)
        undo.callback(torch.set_grad_enabled, torch.is_grad_enabled())
        undo.callback(torch.set_num_threads, torch.get_num_threads())
        undo.callback(torch.set_flush_denormal, _flushes_denormals())
        undo.callback(_set_variable, _CUBLAS, os.environ.get(_CUBLAS))
        yield


def _determinism() -> tuple[bool, bool]:
    return torch.are_deterministic_algorithms_enabled(), torch.is_deterministic_algorithms_warn_only_enabled()


def _set_determinism(is_on: bool, only_warns: bool) -> None:
    if (is_on, only_warns) != _determinism():  # the call imports torch's compiler, which takes seconds
        torch.use_deterministic_algorithms(is_on, warn_only=only_warns)


def _flushes_denormals() -> bool:
    """Tell by a division whether denormal numbers are flushed to zero, since torch has no getter for this flag."""
    smallest_normal = torch.tensor(torch.finfo(torch.float32).tiny, dtype=torch.float32, device="cpu")
    return bool(smallest_normal / 2 == 0)


def _set_variable(name: str, value: str | None) -> None:
    if value is None:
        os.environ.pop(name, None)
    else:
        os.environ[name] = value
