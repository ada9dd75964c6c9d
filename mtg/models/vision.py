"""A frozen, pretrained image encoder, with a small attention pooler for each model."""

import math
from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.utils import parametrize

from mtg.data.batch import FrozenOutputs, Inputs
from mtg.errors import InputError
from mtg.files import hub
from mtg.files.hub import EncoderInputs
from mtg.models import image_models
from mtg.models.frozen import FrozenStem
from mtg.models.image_models import MODEL_FAULTS, Blocks, features_of, hidden_states, image_model
from mtg.models.layers import Standardise, check_at_least
from mtg.models.pooler import AttentionPooler
from mtg.models.pretrained import PretrainedEncoder

# Poolers read the blocks at these depths. The deep one knows what a thing is, and the early one still has its colour.
_DEPTHS = (0.25, 0.75)
_FINE_TUNING_GAIN = 1 / 32  # pretrained weights want a far lower learning rate than a new pooler
# The outputs of the blocks that are read. Not an attribute, so that threads can share a model.
_RECORDED: ContextVar[dict[nn.Module, Tensor]] = ContextVar("recorded")


class ImageEncoder(PretrainedEncoder):
    """A pretrained image model that stays frozen, and an attention pooler on its tokens that trains.

    It needs the `vision` extra. In a run, the frozen model sees each image once, and the K models share its outputs.

    Example:
        mtg.fit("vision", data={"root": "photos", "labels": "labels.csv"}, backbone={"name": "timm/resnet50.a1_in1k"})
    """

    _untunable: ClassVar = {"name": "another image encoder, since each resizes the images in its own way"}
    _size_argument = "width"
    _ships_in_parts = False

    def __init__(
        self, name: str = hub.DEFAULT_IMAGE_MODEL, width: int = 128, dropout: float = 0.3, fine_tune: int = 0
    ) -> None:
        """
        Args:
            name: An image model of Hugging Face or timm, by its hub name or as a folder.
            width: The pooler's number of features.
            dropout: Drops this share of those features, and half as many of the pooler's inputs.
            fine_tune: Each model trains its own copy of so many last blocks too, at 1/32 of the learning rate.
        """
        super().__init__()
        backbone, stem = self.parts(name, width, dropout, fine_tune)
        self.frozen = FrozenImageLayers(**stem["init_args"])
        self.trained = PoolingBranch(**backbone["init_args"])

    @staticmethod
    def parts(name: str, width: int, dropout: float, fine_tune: int) -> tuple[dict[str, Any], dict[str, Any]]:
        """Describe the backbone and the stem that a run builds in its place. They hold the config, to open offline."""
        check_at_least(1, width=width)
        check_at_least(0, fine_tune=fine_tune)
        if not 0 <= dropout < 1:
            raise InputError(f"backbone.dropout must be at least 0 and below 1, found {dropout}.")
        stem, tuned = _cut(hub.located_image_model(name), fine_tune)
        branch: dict[str, Any] = {"width": width, "dropout": dropout}
        if tuned:
            branch |= {"tuned": tuned, "name": stem["name"], "config": stem["config"], "pretrained": True}
        return (
            {"class_path": f"{__name__}.PoolingBranch", "init_args": branch},
            {"class_path": f"{__name__}.FrozenImageLayers", "init_args": dict(stem)},
        )

    @staticmethod
    def _reads(arguments: Mapping[str, Any]) -> EncoderInputs:
        name = hub.located_image_model(arguments.get("name") or hub.DEFAULT_IMAGE_MODEL)
        return EncoderInputs(name, hub.image_preprocessing(name))

    def forward(self, images: Tensor) -> Tensor:
        return self.trained(self.frozen(images))


class FrozenImageLayers(FrozenStem):
    """Gives an image's tokens, and its summary. If the branches have the last blocks, it gives their input instead."""

    def __init__(
        self,
        name: str,
        config: str,
        mean: list[float],
        std: list[float],
        usual_size: int,
        read: list[str],
        left_out: list[str],
        pretrained: bool = True,
    ) -> None:
        """
        Args:
            name: As for `ImageEncoder`.
            config: The model's, as JSON.
            mean: Of each channel of the images that it was trained on.
            std: Their deviations.
            usual_size: Their size.
            read: The blocks whose outputs make up the tokens.
            left_out: The modules from the cut on, if there is one.
            pretrained: Load the weights. A stored run has its own.
        """
        super().__init__()
        self.standardise = Standardise(mean, std)
        self.encoder = image_model(name, config, pretrained)
        self._name = name
        self._usual_size = usual_size
        self._read = read
        self._is_cut = bool(left_out)
        self._has_run = False
        for path in left_out:
            self.encoder.set_submodule(path, _LeftOut())
        for path in read:
            self.encoder.get_submodule(path).register_forward_hook(_record)

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.encoder.eval()
        return self

    def forward(self, inputs: Inputs) -> tuple[Tensor, ...]:
        if isinstance(inputs, FrozenOutputs):
            return inputs.outputs
        return self._encode(inputs) if self._has_run else self._encode_first(inputs)

    def _encode_first(self, images: Inputs) -> tuple[Tensor, Tensor]:
        """Fit the model to the size of the images, which only the first batch tells."""
        if not (isinstance(images, Tensor) and images.ndim == 4 and images.shape[1] in (1, 3)):
            raise InputError(
                "ImageEncoder reads images. Use --config vision, and give their folder as --data.root."
            )
        try:
            image_models.fit_to_size(self.encoder, self._name, images.shape[2:])
            outputs = self._encode(images)
        except InputError:
            raise
        except MODEL_FAULTS as error:
            raise InputError(
                f"{self._name} cannot take images of {images.shape[2]}×{images.shape[3]} pixels ({error}). "
                f"Set --data.size to {self._usual_size}, at which it was trained."
            ) from None
        self._has_run = True
        return outputs

    def _encode(self, images: Tensor) -> tuple[Tensor, Tensor]:
        recorded: dict[nn.Module, Tensor] = {}
        token = _RECORDED.set(recorded)
        try:
            last = features_of(self.encoder, self.standardise(images))
        finally:
            _RECORDED.reset(token)
        tokens = _side_by_side([_as_tokens(states) for states in recorded.values()] or [_as_tokens(last)])
        return tokens, last if self._is_cut else summary_of(last)


class PoolingBranch(nn.Module):
    """Is what each model trains: an attention pooler, and any last blocks of the encoder."""

    def __init__(
        self,
        width: int,
        dropout: float,
        tuned: list[str] | None = None,
        name: str = "",
        config: str = "",
        pretrained: bool = True,
    ) -> None:
        """`tuned` names the encoder's modules after the cut. The rest is as for `ImageEncoder` and its stem."""
        super().__init__()
        self.pooler = AttentionPooler(width, dropout)
        self.blocks = None
        if tuned:
            model = image_model(name, config, pretrained)
            self.blocks = Blocks(map(model.get_submodule, tuned))
            _learn_changes(self.blocks)

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        if self.blocks is not None:
            self.blocks.eval()  # batch norms keep the statistics of pretraining
        return self

    def forward(self, shared: tuple[Tensor, Tensor]) -> Tensor:
        tokens, last = shared
        if self.blocks is not None:
            last = summary_of(self.blocks(last.clone()))  # a block may work in place
        return self.pooler(tokens, last)


class _LeftOut(nn.Module):
    """Stands in for a module that the stem does not run."""

    def forward(self, states: Tensor, *_: Any, **__: Any) -> Tensor:
        return states


class _Changed(nn.Module):
    """Adds a learned change to a frozen weight. It learns slowly, and weight decay pulls it back to that weight."""

    def __init__(self, weight: Tensor) -> None:
        super().__init__()
        self.change = nn.Parameter(torch.zeros_like(weight))

    def forward(self, weight: Tensor) -> Tensor:
        return weight + _FINE_TUNING_GAIN * self.change


def _learn_changes(blocks: nn.Module) -> None:
    for layer in list(blocks.modules()):
        if not isinstance(layer, _BatchNorm):
            for name, weight in list(layer.named_parameters(recurse=False)):
                parametrize.register_parametrization(layer, name, _Changed(weight))


def summary_of(features: Tensor) -> Tensor:
    """Give a feature map's mean, or a sequence's first token, which may be its class token, and the others' mean."""
    tokens = _as_tokens(features)
    if features.ndim == 3 and features.shape[1] > 1:
        return torch.cat([tokens[:, 0], tokens[:, 1:].mean(dim=1)], dim=1)
    return tokens.mean(dim=1)


def _record(block: nn.Module, _: Any, output: Any) -> None:
    _RECORDED.get({})[block] = hidden_states(output)


def _as_tokens(states: Tensor) -> Tensor:
    """Give the shape (batch, tokens, channels) to a sequence, or to a map with its channels first or last."""
    if states.ndim < 4:
        return states if states.ndim == 3 else states[:, None]
    has_channels_last = states.shape[1] == states.shape[2] != states.shape[3]
    return states.flatten(1, 2) if has_channels_last else states.flatten(2).transpose(1, 2)


def _side_by_side(layers: Sequence[Tensor]) -> Tensor:
    """Join the layers' channels at each of the last one's places. A finer square grid is shrunk to fit."""
    count = layers[-1].shape[1]
    side = math.isqrt(count)
    parts = []
    for tokens in layers:
        own_side = math.isqrt(tokens.shape[1])
        if tokens.shape[1] == count:
            parts.append(tokens)
        elif side**2 == count and own_side**2 == tokens.shape[1]:
            grid = tokens.transpose(1, 2).unflatten(2, (own_side, own_side))
            parts.append(functional.adaptive_avg_pool2d(grid, side).flatten(2).transpose(1, 2))
    return torch.cat(parts, dim=2)


@hub.cached_by_model
@torch.no_grad()
def _cut(name: str, fine_tune: int) -> tuple[dict[str, Any], list[str]]:
    """Give the stem's arguments, and the modules that each branch trains, if the two parts equal the whole."""
    config = image_models.stored_config(name)
    preprocessing = hub.image_preprocessing(name)
    model = image_model(name, config, pretrained=True)
    images = torch.rand(1, 3, preprocessing.size, preprocessing.size, generator=torch.Generator())
    standardised = Standardise(preprocessing.mean, preprocessing.std)(images)
    try:
        with torch.random.fork_rng([]):
            anatomy = image_models.anatomy_of(model, standardised)
            whole = features_of(model, standardised)
            is_steady = torch.allclose(features_of(model, standardised), whole, atol=1e-4)
    except MODEL_FAULTS as error:
        raise InputError(
            f"{name} does not turn images into features ({error}). Choose an image encoder."
        ) from None
    if not is_steady:
        raise InputError(f"{name} gives other features each time, as a masking model does. Choose another.")

    blocks = anatomy.blocks
    if fine_tune and fine_tune >= len(blocks):
        most = max(len(blocks) - 1, 0)
        raise InputError(
            f"backbone.fine_tune is {fine_tune}, and {name} has {most} blocks to train. Lower it."
        )
    frozen = blocks[: len(blocks) - fine_tune]
    places = {min(math.ceil(depth * len(blocks)), len(frozen)) for depth in _DEPTHS}
    tuned = [*blocks[len(frozen) :], *anatomy.tail] if fine_tune else []
    stem: dict[str, Any] = {
        "name": name,
        "config": config,
        "mean": preprocessing.mean,
        "std": preprocessing.std,
        "usual_size": preprocessing.size,
        "read": [frozen[place - 1] for place in sorted(places) if place],
        "left_out": [*tuned, *anatomy.beyond] if tuned else [],
        "pretrained": True,
    }
    if tuned and not _parts_equal(
        whole, FrozenImageLayers(**stem), Blocks(map(model.get_submodule, tuned)), images
    ):
        raise InputError(
            f"The last blocks of {name} cannot run apart from the rest. Set --backbone.fine_tune 0."
        )
    return stem, tuned


def _parts_equal(whole: Tensor, stem: FrozenImageLayers, branch: Blocks, images: Tensor) -> bool:
    try:
        _, states = stem._encode(images)
        return torch.allclose(branch(states), whole, atol=1e-4)
    except MODEL_FAULTS:
        return False
