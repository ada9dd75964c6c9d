"""The interface of a backbone that is built on a pretrained encoder."""

from collections.abc import Mapping
from typing import Any, ClassVar

from torch import nn

from mtg.files.hub import EncoderInputs


class PretrainedEncoder(nn.Module):
    """A run cuts such a backbone in two: a frozen stem that runs once and is cached, and a part that each model trains.

    A subclass has a static method `parts`, which takes its own arguments and describes that part and the stem.

    Attributes:
        _size_argument: The argument to which the number of trained weights is proportional.
        _ships_in_parts: Whether each group's part is deployed on its own, and is too costly to blend by default.
    """

    _size_argument: ClassVar[str]
    _ships_in_parts: ClassVar[bool]
    parts: ClassVar[Any]

    @staticmethod
    def _reads(arguments: Mapping[str, Any]) -> EncoderInputs:
        """Say what the encoder of these arguments needs of its inputs."""
        raise NotImplementedError
