"""What the machine can do, and the settings that get the most from it."""

import ctypes
import os
import platform
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import torch

# These are the numbers of mallopt's parameters in glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_MAX = -4
_BFLOAT16_FLAGS = ("amx_bf16", "avx512_bf16")


def has_bfloat16(device: torch.device) -> bool:
    """Tell whether the device runs bfloat16 in hardware. Emulated, it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    if not hasattr(torch.cpu, "get_capabilities"):  # as in torch 2.9
        return any(name in _cpu_info() for name in _BFLOAT16_FLAGS)
    return any(map(torch.cpu.get_capabilities().get, _BFLOAT16_FLAGS))


def device_name(device: torch.device) -> str:
    """Name the hardware, and for a CPU the number of threads that torch uses."""
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    if device.type != "cpu":
        return device.type
    named = re.search(r"model name\s*: (.+)", _cpu_info())
    threads = torch.get_num_threads()
    return f"{named[1] if named else platform.processor() or 'CPU'}, {threads} thread{'s' * (threads > 1)}"


@cache
def _cpu_info() -> str:
    """Give what Linux says of the processors. Other systems give nothing."""
    try:
        return Path("/proc/cpuinfo").read_text(errors="replace")
    except OSError:
        return ""


def keep_freed_memory() -> None:
    """Stop glibc from returning each large tensor to the kernel, only to fault it in again a step later."""
    if platform.libc_ver()[0] == "glibc" and "MALLOC_MMAP_MAX_" not in os.environ:  # the user's choice stands
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)


@contextmanager
def cuda_only_for(device: torch.device) -> Iterator[None]:
    """Hide CUDA from a training on another device.

    Lightning and torch's optimisers start it wherever a GPU is listed, and a driver that is too old then raises.
    """
    is_available = torch.cuda.is_available
    if device.type != "cuda" and not torch.cuda.is_initialized() and is_available():
        torch.cuda.is_available = lambda: False
    try:
        yield
    finally:
        torch.cuda.is_available = is_available


@contextmanager
def without_denormals() -> Iterator[None]:
    """Flush denormal numbers to zero within this context.

    The tails of a soft minimum underflow, and CPUs are very slow on denormal numbers.
    """
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)
