"""The networks of a model set, each as a class with its arguments."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from mtg.classes import import_class
from mtg.errors import InputError
from mtg.models.text import TextEncoder

Spec = dict[str, Any]
_WIDTHS = ("width", "widths")


class Networks(NamedTuple):
    """The config's settings of these names."""

    backbone: Spec
    stem: Spec | None = None
    trunk: str | None = None
    freeze_trunk: bool = False

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Networks":
        return cls(*(settings[name] for name in cls._fields))

    def split(self) -> "Networks":
        """With the trunk as the stem, and its branch as the backbone. A text encoder has such parts of its own."""
        if self.is_adapter:
            if self.stem or self.trunk or self.freeze_trunk:
                raise InputError("A TextEncoder shares its lower layers already. Unset stem and trunk.")
            return Networks(*TextEncoder.parts(**self.backbone["init_args"]))
        if self.trunk is None:
            if self.freeze_trunk:
                raise InputError("freeze_trunk needs a trunk. Name its last layer with --trunk.")
            return self
        shared = {
            "backbone": self.backbone,
            "until": self.trunk,
            "frozen": self.freeze_trunk,
            "stem": self.stem,
        }
        return Networks(
            {
                "class_path": "mtg.models.Branch",
                "init_args": {"backbone": self.backbone, "after": self.trunk},
            },
            {"class_path": "mtg.models.Trunk", "init_args": shared},
        )

    def frozen_apart(self) -> tuple[Spec, Spec | None, Spec | None]:
        """The backbone, the stem that a baseline copies with it, and the frozen stem that stays shared."""
        backbone, stem, *_ = self.split()
        return (backbone, None, stem) if self.is_adapter else (backbone, stem, None)

    @property
    def is_adapter(self) -> bool:
        """A subclass is built whole, since its parts would lack what it adds."""
        return self._backbone_class is TextEncoder

    @property
    def text_model(self) -> str | None:
        """The name of the pretrained model whose tokens the backbone reads."""
        reads_text = issubclass(self._backbone_class, TextEncoder)
        return self.backbone["init_args"].get("name") if reads_text else None

    @property
    def _backbone_class(self) -> type:
        return import_class(self.backbone["class_path"], nn.Module, "mtg.models")

    def with_rank_times(self, factor: int) -> "Networks":
        arguments = self.backbone["init_args"]
        return self._replace(
            backbone=self.backbone | {"init_args": arguments | {"rank": factor * arguments["rank"]}}
        )

    @property
    def has_width(self) -> bool:
        return any(self.backbone["init_args"].get(name) for name in _WIDTHS)

    def width_steps(self) -> list[int]:
        """The numbers that divide all its widths, from 1."""
        widths = [self.backbone["init_args"].get(name) or 0 for name in _WIDTHS]
        common = math.gcd(*(round(one) for width in widths for one in np.ravel(width)))
        return [step for step in range(1, common + 1) if common % step == 0] or [1]

    def widened(self, scale: float, step: int = 1) -> "Networks":
        """Each width becomes a multiple of `step`."""

        def scaled(width: Any) -> Any:
            if isinstance(width, list):
                return [scaled(stage) for stage in width]
            return step * max(round(scale * width / step), 1)

        arguments = self.backbone["init_args"]
        widths = {name: scaled(arguments[name]) for name in _WIDTHS if arguments.get(name)}
        return self._replace(backbone=self.backbone | {"init_args": arguments | widths})


def without_pretraining(spec: Any) -> Any:
    """For networks that get stored weights, so that the pretrained ones are not downloaded again."""
    if isinstance(spec, list):
        return [without_pretraining(item) for item in spec]
    if not isinstance(spec, dict):
        return spec
    return {key: False if key == "pretrained" else without_pretraining(value) for key, value in spec.items()}
