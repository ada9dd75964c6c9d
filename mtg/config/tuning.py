"""The setting `tune`: a list of alternatives, each a mapping from dotted keys to values."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from mtg.errors import InputError

_TUNABLE = (
    "backbone",
    "stem",
    "optimizer",
    "lr_scheduler",
    "linear_path",
    "heads",
    "relative_loss",
    "freeze_trunk",
)
_TUNABLE_OF_TRAINER = ("trainer.max_epochs", "trainer.max_steps", "trainer.gradient_clip_val")


def dotted(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """
    >>> dict(dotted({"backbone": {"init_args": {"width": 8}}, "seed": 0}))
    {'backbone.width': 8, 'seed': 0}
    """
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from dotted(value, prefix if key == "init_args" else f"{prefix}{key}.")
        else:
            yield prefix + key, value


def without_given(tune: Any, given: Collection[str]) -> Any:
    """What a user has set is no longer tried, and nor is any argument of a class that they have replaced.

    >>> without_given([{"backbone.dropout": 0, "optimizer.lr": 1}, {"backbone.bins": 8}], ["backbone.class_path"])
    [{'optimizer.lr': 1}]
    """
    if not isinstance(tune, list) or not all(isinstance(changes, dict) for changes in tune):
        return tune  # the parser says what is wrong with it
    fixed = {key.removesuffix(".class_path") for key in given}
    left = [
        {key: value for key, value in dotted(changes) if fixed.isdisjoint((key, key.partition(".")[0]))}
        for changes in tune
    ]
    return [changes for place, changes in enumerate(left) if changes and changes not in left[:place]] or None


def check_tunable(tune: list[dict[str, Any]] | None, backbone: type) -> None:
    """Refuse alternatives that cannot be compared. A backbone's `_untunable` says why an argument must stay."""
    untunable = {f"backbone.{name}": why for name, why in getattr(backbone, "_untunable", {}).items()}
    for key in (key for changes in tune or () for key in changes):
        if key in untunable:
            raise InputError(f"tune cannot try {untunable[key]}. Train each apart.")
        if key.partition(".")[0] not in _TUNABLE and key not in _TUNABLE_OF_TRAINER:
            raise InputError(
                f"tune cannot try {key}, since its trainings must be scored on the same data and loss. It takes "
                f"{', '.join(_TUNABLE + _TUNABLE_OF_TRAINER)}."
            )
