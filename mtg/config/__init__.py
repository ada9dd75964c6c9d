"""From presets, files and overrides to a complete, checked config, and from that to objects."""

from mtg.config.config import Config
from mtg.config.layers import Source

__all__ = ["Config", "Source"]
