"""The networks of a model set, each as a class with its arguments."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from mtg.classes import import_class
from mtg.errors import InputError
from mtg.files.hub import EncoderInputs
from mtg.models.own_module import OwnModule
from mtg.models.pretrained import PretrainedEncoder
from mtg.models.resnets import SmallResNet

Spec = dict[str, Any]
_WIDTHS = ("width", "widths", "width_percent")


class Networks(NamedTuple):
    """Holds the config's settings of these names, and answers all that depends on the kind of backbone."""

    backbone: Spec
    stem: Spec | None = None
    trunk: str | None = None
    freeze_trunk: bool = False

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Networks":
        """Take them from a config's settings."""
        return cls(*(settings[name] for name in cls._fields))

    def split(self) -> "Networks":
        """Make the trunk the stem, and its branch the backbone. A pretrained encoder has such parts of its own."""
        if self.is_own_module:  # it shares its trunk's weights without being cut
            return self
        if self._encoder:
            if self.stem or self.trunk or self.freeze_trunk:
                raise InputError(
                    f"{self._encoder.__name__} shares its frozen layers already. Unset stem and trunk."
                )
            return Networks(*self._encoder.parts(**self._arguments))
        if self.trunk is None:
            if self.freeze_trunk:
                raise InputError("freeze_trunk needs a trunk. Name its last layer with --trunk.")
            return self
        branch = {"backbone": self.backbone, "after": self.trunk}
        trunk = {
            "backbone": self.backbone,
            "until": self.trunk,
            "frozen": self.freeze_trunk,
            "stem": self.stem,
        }
        return Networks(
            {"class_path": "mtg.models.Branch", "init_args": branch},
            {"class_path": "mtg.models.Trunk", "init_args": trunk},
        )

    def frozen_apart(self) -> tuple[Spec, Spec | None, Spec | None]:
        """Give the backbone, the stem that a baseline copies with it, and the frozen stem that stays shared."""
        backbone, stem, *_ = self.split()
        return (backbone, None, stem) if self._encoder else (backbone, stem, None)

    @property
    def encoder_inputs(self) -> EncoderInputs | None:
        """It says what the backbone's pretrained encoder needs of the inputs, if it has one."""
        backbone = self._backbone_class
        return backbone._reads(self._arguments) if issubclass(backbone, PretrainedEncoder) else None

    @property
    def ships_in_parts(self) -> bool:
        """It says whether each group's model is a small part of a large network, which is deployed on its own."""
        return self._encoder is not None and self._encoder._ships_in_parts

    @property
    def shares_most_cost(self) -> bool:
        """It says whether a frozen encoder is most of the cost, so that a further model adds little."""
        return self._encoder is not None

    @property
    def is_small_image_network(self) -> bool:
        """It says whether the backbone is the one that learns images from scratch on a CPU."""
        return self._backbone_class is SmallResNet

    @property
    def is_own_module(self) -> bool:
        """It says whether the backbone only stands for a user's own module."""
        return self._backbone_class is OwnModule

    @property
    def has_task_embedding(self) -> bool:
        """It says whether one network has a function of its own for each task that has its own examples."""
        return bool(self._arguments.get("task_embedding"))

    # Wider networks, for the rivals of equal cost

    @property
    def has_width(self) -> bool:
        """It says whether the backbone has a `width` or `widths`."""
        return any(self._arguments.get(name) for name in _WIDTHS)

    @property
    def can_widen(self) -> bool:
        """It says whether one model can be grown to the cost of several."""
        return self.has_width or self._encoder is not None

    def exactly_larger(self, factor: int) -> "Networks | None":
        """Give networks that train `factor` times as many weights, if one setting does that, such as a rank."""
        if self._encoder is None:
            return None
        name = self._encoder._size_argument
        return self._with_arguments(**{name: factor * self._arguments[name]})

    def width_steps(self) -> list[int]:
        """List the numbers that divide all the backbone's widths, from 1."""
        widths = [self._arguments.get(name) or 0 for name in _WIDTHS]
        common = math.gcd(*(round(stage) for width in widths for stage in np.ravel(width)))
        return [step for step in range(1, common + 1) if common % step == 0] or [1]

    def widened(self, scale: float, step: int = 1) -> "Networks":
        """Scale each width, and round it to a multiple of `step`."""

        def scaled(width: Any) -> Any:
            if isinstance(width, list):
                return [scaled(stage) for stage in width]
            return step * max(round(scale * width / step), 1)

        widths = {name: scaled(self._arguments[name]) for name in _WIDTHS if self._arguments.get(name)}
        return self._with_arguments(**widths)

    @property
    def _arguments(self) -> dict[str, Any]:
        return self.backbone["init_args"]

    def _with_arguments(self, **changed: Any) -> "Networks":
        return self._replace(backbone=self.backbone | {"init_args": self._arguments | changed})

    @property
    def _backbone_class(self) -> type:
        return import_class(self.backbone["class_path"], nn.Module, "mtg.models")

    @property
    def _encoder(self) -> type[PretrainedEncoder] | None:
        """It is the backbone's class, if a run cuts that. A user's subclass is built whole, to keep what it adds."""
        backbone = self._backbone_class
        return backbone if issubclass(backbone, PretrainedEncoder) and "parts" in vars(backbone) else None


def without_pretraining(spec: Any) -> Any:
    """Turn `pretrained` off at any depth, so that networks which get stored weights download none."""
    if isinstance(spec, list):
        return [without_pretraining(item) for item in spec]
    if not isinstance(spec, dict):
        return spec
    return {key: False if key == "pretrained" else without_pretraining(value) for key, value in spec.items()}
