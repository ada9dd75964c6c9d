"""Installs signal handlers temporarily."""

import signal
import threading
from collections.abc import Mapping
from typing import Any

STOPS = (signal.SIGINT, signal.SIGTERM)


def swap_handlers(handlers: Mapping[int, Any]) -> dict[int, Any]:
    """Install a handler for each signal, and return the previous handlers, so that they can be swapped back.

    Outside the main thread it does nothing, since Python lets only that thread set any.
    """
    if threading.current_thread() is not threading.main_thread():
        return {}
    return {number: signal.signal(number, handler) for number, handler in handlers.items()}
