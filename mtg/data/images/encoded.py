"""Lets a source of images suit a pretrained encoder, and train on the cached outputs of a frozen stem."""

import logging
import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mtg.data.batch import FrozenOutputs, Inputs, to_model_input
from mtg.data.examples import ChosenRows, Rows
from mtg.data.fingerprint import checksum_of
from mtg.data.images.augmentation import Augmentation
from mtg.data.images.cache import CachedImages
from mtg.data.module import TaskDataModule
from mtg.data.output_cache import Encoding, OutputCache
from mtg.devices import exact_float32
from mtg.errors import InputError
from mtg.files.hub import EncoderInputs

log = logging.getLogger(__name__)

_PIXELS_AT_ONCE = 2**18


class ImageSource(TaskDataModule):
    """Is the base of the sources whose inputs are square images, each with one label for a task."""

    size: int
    augmentation: Augmentation
    _interpolation = "bilinear"

    def augment(self, inputs: Inputs) -> Inputs:
        if not isinstance(inputs, FrozenOutputs):
            return self.augmentation.apply(inputs)
        if not inputs.mirrored:
            return inputs
        first = inputs.outputs[0]
        is_mirrored = torch.rand(len(first), device=first.device) < 0.5
        pairs = zip(inputs.mirrored, inputs.outputs, strict=True)
        return FrozenOutputs(
            tuple(
                mirrored.where(is_mirrored.view(-1, *[1] * (plain.ndim - 1)), plain)
                for mirrored, plain in pairs
            )
        )

    def _suit_encoder(self, encoder: EncoderInputs | None) -> None:
        super()._suit_encoder(encoder)
        interpolation = encoder.images.interpolation if encoder and encoder.images else "bilinear"
        if interpolation != self._interpolation:
            self._interpolation = interpolation
            self.forget()
        if encoder and encoder.images:
            log.info(
                "%s reads the images at %d pixels a side (%s), and was trained at %d. data.size sets that.%s",
                encoder.name,
                self.size,
                interpolation,
                encoder.images.size,
                " Augmentation is off." if self.augmentation == Augmentation() else "",
            )

    def keep_outputs(self, stem: nn.Module, key: object, device: torch.device) -> None:
        # A stem with random weights has the same key under every seed.
        name = f"{zlib.crc32(repr(key).encode()):08x}-{checksum_of(stem.state_dict()):08x}"
        if name not in self._encoded_by:
            self._encoded_by.clear()
            self._encoded_by[name] = self._encoded(stem, name, device)
        self._frozen_outputs = self._encoded_by[name]

    @cached_property
    def _encoded_by(self) -> dict[str, Rows | None]:
        """It holds the outputs of the latest stem, under its name."""
        return {}

    def _encoded(self, stem: nn.Module, name: str, device: torch.device) -> Rows | None:
        inputs = self.examples.inputs
        images = inputs.inputs if isinstance(inputs, ChosenRows) else inputs
        if not isinstance(images, CachedImages):
            return None
        if not self._only_mirrors:
            log.warning(
                "With this augmentation, the frozen layers run in every step, which is slow. With none, or with "
                "data.augmentation.flip alone, they run once."
            )
            return None
        encoder = _Encoder(images, stem, name, device)
        outputs = encoder.cached(np.arange(len(images))) if encoder.shapes else None
        if outputs is None:
            return None
        encoded = _EncodedImages(encoder.shapes, outputs)
        if self.augmentation.flip:
            train = self.examples.splits["train"]
            trained_on = np.unique(inputs.rows[train] if isinstance(inputs, ChosenRows) else train)
            mirrored = encoder.cached(trained_on, mirrors=True)
            if mirrored is None:
                return None
            places = np.full(len(images), -1)
            places[trained_on] = np.arange(len(trained_on))
            encoded = replace(encoded, mirrored=mirrored, mirrored_places=places)
        return ChosenRows(encoded, inputs.rows) if isinstance(inputs, ChosenRows) else encoded

    @property
    def _only_mirrors(self) -> bool:
        """It says whether training varies an image in no way but by a flip, which the cache can hold."""
        hooks = ("augment", "augment_batch", "on_before_batch_transfer", "on_after_batch_transfer")
        has_own_hook = any(getattr(type(self), hook) is not getattr(ImageSource, hook) for hook in hooks)
        return not has_own_hook and replace(self.augmentation, flip=False) == Augmentation()


@dataclass(frozen=True)
class _EncodedImages:
    """Gives `FrozenOutputs` for the numbers of some images. Only a batch of training images has mirrored ones."""

    shapes: list[torch.Size]
    outputs: OutputCache
    mirrored: OutputCache | None = None
    mirrored_places: np.ndarray | None = None
    thread_safe = True

    def __getitem__(self, rows: np.ndarray) -> FrozenOutputs:
        outputs = self._unpacked(self.outputs[rows])
        if self.mirrored is None or self.mirrored_places is None or (self.mirrored_places[rows] < 0).any():
            return FrozenOutputs(outputs)
        return FrozenOutputs(outputs, self._unpacked(self.mirrored[self.mirrored_places[rows]]))

    def _unpacked(self, rows: np.ndarray) -> tuple[Tensor, ...]:
        parts = torch.from_numpy(rows).split([shape.numel() for shape in self.shapes], dim=1)
        return tuple(part.unflatten(1, shape) for part, shape in zip(parts, self.shapes, strict=True))


@dataclass(frozen=True)
class _Encoder:
    """Runs a stem on the images in float32, and keeps its outputs side by side, in half precision."""

    images: CachedImages
    stem: nn.Module
    name: str
    device: torch.device

    @cached_property
    def shapes(self) -> list[torch.Size]:
        """It has each output's shape for one image. It is empty unless all outputs are floats with a row for each."""
        outputs = self._run(np.zeros(3, int), mirrors=False)
        for output in outputs:
            if not (isinstance(output, Tensor) and output.is_floating_point() and output.shape[:1] == (3,)):
                return []
        return [output.shape[1:] for output in outputs]

    def cached(self, rows: np.ndarray, mirrors: bool = False) -> OutputCache | None:
        """Give the outputs for these images, in their order."""

        def encode(places: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
            outputs = torch.cat(
                [output.flatten(1) for output in self._run(rows[places], mirrors)], dim=1
            ).half()
            if not outputs.isfinite().all():
                raise InputError(
                    "The frozen layers give values that half precision cannot hold. Choose another model or trunk."
                )
            yield int(places[0]), outputs.cpu().numpy()

        at_once = max(_PIXELS_AT_ONCE // math.prod(self.images[rows[:1]].shape[1:3]), 1)
        view = f"-mirrored-{checksum_of(rows):08x}" if mirrors else ""
        return Encoding(
            name=f"images-{self.images.path.stem}-{self.name}{view}",
            shape=(len(rows), sum(shape.numel() for shape in self.shapes)),
            dtype=np.float16,
            batches=np.split(np.arange(len(rows)), range(at_once, len(rows), at_once)),
            encode=encode,
        ).cached()

    @torch.no_grad()
    @exact_float32()
    def _run(self, rows: np.ndarray, mirrors: bool) -> tuple[Any, ...]:
        images = to_model_input(torch.from_numpy(self.images[rows]).to(self.device))
        return self.stem.to(self.device)(images.flip(-1) if mirrors else images)
