"""Signal handlers that hold for a while."""

import signal
import threading
from collections.abc import Mapping
from typing import Any

STOPS = (signal.SIGINT, signal.SIGTERM)


def swap_handlers(handlers: Mapping[int, Any]) -> dict[int, Any]:
    """Gives those that they replace, to swap back. Python lets only the main thread set any."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    return {number: signal.signal(number, handler) for number, handler in handlers.items()}
