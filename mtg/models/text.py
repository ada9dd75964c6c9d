"""A frozen text encoder, with LoRA adapters on its last layers.

The lower layers are a stem that all K models share, and whose output training keeps. Both parts run the model's own
`forward`, with the other part's layers taken out, so masks and positions work as the model intends.
"""

import json
import logging
from collections.abc import Iterable, Mapping
from contextvars import ContextVar
from pathlib import Path
from typing import Any, ClassVar, Literal, Self, TypeAlias

import safetensors.torch
import torch
from torch import Tensor, nn

from mtg.data.text.states import STATES, by_length
from mtg.errors import InputError, import_extra
from mtg.files import hub
from mtg.files.hub import EncoderInputs
from mtg.models.frozen import FrozenStem, share_frozen
from mtg.models.layers import check_at_least
from mtg.models.pretrained import PretrainedEncoder

log = logging.getLogger(__name__)

Pooling: TypeAlias = Literal["auto", "mean", "cls", "last"]

# An adapter is scaled by this over the root of its rank, so that one learning rate suits every rank.
_ALPHA = 2
# The hidden states between the two parts. Not an attribute, so that threads can share a model.
_BETWEEN: ContextVar[list[Tensor]] = ContextVar("between")


class TextEncoder(PretrainedEncoder):
    """A pretrained text model with a LoRA adapter. Its features are pooled from the tokens of its last layer.

    Example:
        mtg.fit("text", data={"path": "reviews.csv", "text": "review", "targets": "stars"}, backbone={"rank": 16})
    """

    _untunable: ClassVar = {"name": "another text encoder, since each has its own tokens"}
    _size_argument = "rank"
    _ships_in_parts = True
    former_defaults: ClassVar = {3: {"pooling": "mean"}}

    def __init__(
        self, name: str = hub.DEFAULT_MODEL, rank: int = 8, layers: int = 1, pooling: Pooling = "auto"
    ) -> None:
        """
        Args:
            name: A model of Hugging Face, by its hub name or as a folder.
            rank: Of the adapter, on each linear layer.
            layers: How many of the last layers have the adapter.
            pooling: The features are the mean of the tokens, the first or the last. auto is as the model's files say.
        """
        super().__init__()
        backbone, stem = (part["init_args"] for part in self.parts(name, rank, layers, pooling))
        self.lower = LowerLayers(**stem)
        self.upper = AdaptedLayers(**backbone)
        self.lower.lend([self.upper])

    @staticmethod
    def parts(
        name: str, rank: int, layers: int, pooling: Pooling = "mean"
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Describe the backbone and the stem that a run builds in its place. They hold the config, to open offline."""
        check_at_least(1, rank=rank, layers=layers)
        name = hub.located(name)
        common = {"name": name, **_cut(name, layers), "pretrained": True}
        chosen = hub.pooling_of(name) if pooling == "auto" else pooling
        return (
            {
                "class_path": f"{__name__}.AdaptedLayers",
                "init_args": common
                | {"rank": rank, "layers": layers}
                | ({} if chosen == "mean" else {"pooling": chosen}),
            },
            {"class_path": f"{__name__}.LowerLayers", "init_args": common},
        )

    @staticmethod
    def _reads(arguments: Mapping[str, Any]) -> EncoderInputs:
        return EncoderInputs(arguments.get("name") or hub.DEFAULT_MODEL)

    def forward(self, tokens: Mapping[str, Tensor]) -> Tensor:
        return self.upper(self.lower(tokens))


class _Part(nn.Module):
    """Holds some of an encoder's layers. It stays in evaluation mode, since frozen layers' dropout only adds noise."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.encoder = _encoder_of(model).requires_grad_(False)
        path = next(name for name, module in model.named_modules() if module is self.encoder)
        self.prefix = f"{path}." if path else ""  # what the whole model puts before the encoder's names
        if getattr(self.encoder, "pooler", None) is not None:
            self.encoder.pooler = None
        self.train()

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.encoder.eval()
        return self


class LowerLayers(_Part, FrozenStem):
    """Adds the hidden states of its last layer to the tokens, unless they are there already."""

    suits_onednn = False  # it keeps a kernel for each length of text, which takes gigabytes
    prefers_routing = True

    def __init__(self, name: str, config: str, lower: int, pretrained: bool = True) -> None:
        """
        Args:
            name: As for `TextEncoder`.
            config: The model's, as JSON.
            lower: How many layers it has. With 0, the backbone runs them all.
            pretrained: Load the weights. A stored run has its own.
        """
        super().__init__(_model(name, config, pretrained))
        self.has_output = lower > 0
        if lower:
            _take_out(self.encoder, range(lower, len(_layers(self.encoder))), _Recorded)
        else:
            self.encoder = nn.Identity()

    def lend(self, backbones: Iterable[nn.Module]) -> None:
        adapters = [
            one for backbone in backbones for one in backbone.modules() if isinstance(one, AdaptedLayers)
        ]
        for adapter in adapters:
            share_frozen(share_frozen(adapter, self), adapters[0])

    def forward(self, tokens: Mapping[str, Tensor]) -> dict[str, Tensor]:
        if not isinstance(tokens, Mapping) or "input_ids" not in tokens:
            raise InputError(
                "TextEncoder reads texts. Use --config text, and name their column with --data.text."
            )
        if STATES in tokens or not self.has_output:
            return dict(tokens)
        return {**tokens, STATES: by_length(self._states, tokens)}

    def _states(self, tokens: Mapping[str, Tensor]) -> Tensor:
        recorded: list[Tensor] = []
        _run(self.encoder, tokens, recorded)
        return recorded[0]


class AdaptedLayers(_Part):
    """Runs the layers above `LowerLayers`, with one adapter, and pools the tokens."""

    def __init__(
        self,
        name: str,
        config: str,
        lower: int,
        rank: int = 8,
        layers: int = 1,
        pretrained: bool = True,
        pooling: str = "mean",
    ) -> None:
        """The arguments are those of `TextEncoder` and `LowerLayers`."""
        peft = import_extra("peft", "text")
        super().__init__(_model(name, config, pretrained))
        _take_out(self.encoder, range(lower), _Replayed)
        self.name = name
        self.rank = rank
        self.pooling = pooling
        adapted = nn.ModuleList(_layers(self.encoder)[-layers:] or [self.encoder])
        linear = {one for one in adapted.modules() if type(one).__name__ in ("Linear", "Conv1D")}
        self._targets = [path for path, one in self.encoder.named_modules() if one in linear]
        self._is_transposed = any(not isinstance(one, nn.Linear) for one in linear)
        peft.inject_adapter_in_model(self._lora_config(""), self.encoder)
        self.train()

    def save_for_peft(self, folder: Path) -> None:
        """Write the adapter's config and weights, so that peft loads them onto the whole model."""
        config = self._lora_config(self.prefix)
        config.base_model_name_or_path = self.name
        config.inference_mode = True
        config.save_pretrained(folder)
        weights = {
            f"base_model.model.{self.prefix}{name.replace('.default.', '.')}": weight.detach().contiguous()
            for name, weight in self.encoder.named_parameters()
            if ".lora_" in name
        }
        safetensors.torch.save_file(weights, folder / "adapter_model.safetensors", {"format": "pt"})

    def _lora_config(self, prefix: str) -> Any:
        return import_extra("peft", "text").LoraConfig(
            r=self.rank,
            lora_alpha=_ALPHA,
            use_rslora=True,
            target_modules=[prefix + target for target in self._targets],
            fan_in_fan_out=self._is_transposed,
        )

    def forward(self, batch: Mapping[str, Tensor]) -> Tensor:
        states = _run(self.encoder, batch, [batch[STATES]] if STATES in batch else [])
        mask = batch["attention_mask"][..., None].to(states.dtype)
        if self.pooling != "mean":
            counts = mask.cumsum(dim=1)
            mask = mask * (counts == (1 if self.pooling == "cls" else counts[:, -1:]))
        return (states * mask).sum(dim=1) / mask.sum(dim=1)


class _TakenOut(nn.Module):
    """Stands in for a layer. It has the layer's plain attributes, and answers with a tuple if the layer does."""

    def __init__(self, layer: nn.Module, results: int | None) -> None:
        super().__init__()
        vars(self).update({key: value for key, value in vars(layer).items() if isinstance(value, str | int)})
        self._results = results

    def forward(self, *arguments: Any, **named: Any) -> Any:
        states = self.passed_on(arguments[0] if arguments else named["hidden_states"])
        return states if self._results is None else (states, *[None] * (self._results - 1))

    def passed_on(self, states: Tensor) -> Tensor:
        raise NotImplementedError


class _Recorded(_TakenOut):
    """Stands in for an upper layer in the stem, and notes the hidden states that reach it."""

    def passed_on(self, states: Tensor) -> Tensor:
        _BETWEEN.get().append(states)
        return states


class _Replayed(_TakenOut):
    """Stands in for a lower layer in the backbone, and gives the hidden states that the stem computed."""

    def passed_on(self, states: Tensor) -> Tensor:
        return _BETWEEN.get()[0]


def _model(name: str, config: str, pretrained: bool) -> Any:
    if pretrained:
        return hub.load_model(name)
    model = hub.empty_model(json.loads(config))
    for weight in model.parameters():
        nn.init.zeros_(weight)  # equal, so that the K copies are shared as they are built
    return model


def _encoder_of(model: Any) -> Any:
    return model.get_encoder() if hasattr(model, "decoder") else model


def _layers(encoder: Any) -> Any:
    """Find the list of the encoder's layers. It is empty where they share their weights, as ALBERT's do."""
    lists = (one for one in encoder.modules() if isinstance(one, nn.ModuleList))
    return next((one for one in lists if len(one) == encoder.config.num_hidden_layers), [])


def _run(encoder: Any, batch: Mapping[str, Tensor], between: list[Tensor]) -> Tensor:
    token = _BETWEEN.set(between)
    tokens = {name: values for name, values in batch.items() if name != STATES}
    try:
        options = {"use_cache": False} if hasattr(encoder.config, "use_cache") else {}
        return encoder(**tokens, **options)[0]
    finally:
        _BETWEEN.reset(token)


def _example() -> dict[str, Tensor]:
    return {
        "input_ids": torch.arange(3, 11).view(2, 4),
        "attention_mask": torch.tensor([[1, 1, 1, 1], [1, 1, 1, 0]]),
    }


@torch.no_grad()
def _take_out(encoder: Any, places: range, stand_in: type[_TakenOut]) -> None:
    """Replace the encoder's layers at these places by stand-ins."""
    if not places:
        return
    layers = _layers(encoder)
    results = []
    with layers[0].register_forward_hook(lambda _, __, result: results.append(result)):
        _run(encoder, _example(), [])
    for place in places:
        layers[place] = stand_in(layers[place], None if isinstance(results[0], Tensor) else len(results[0]))


@hub.cached_by_model
@torch.no_grad()
def _cut(name: str, adapted: int) -> dict[str, Any]:
    """Give the config, and how many layers the stem can have: none, if the two parts would not equal the whole."""
    config = hub.load_config(name).to_json_string(use_diff=False)
    with torch.random.fork_rng([]):
        encoder = _encoder_of(hub.load_model(name))
        try:
            whole = _run(encoder, _example(), [])
        except (AttributeError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(
                f"{name} does not turn tokens into features ({error}). Choose a text encoder."
            ) from None
        layers = encoder.config.num_hidden_layers
        if adapted > layers:
            raise InputError(f"backbone.layers is {adapted}, and {name} has {layers}. Lower it.")
        lower = max(len(_layers(encoder)) - adapted, 0)
        if lower:
            states = LowerLayers(name, config, lower)(_example())[STATES]
            _take_out(encoder, range(lower), _Replayed)
            if not torch.allclose(_run(encoder, _example(), [states]), whole, atol=1e-4):
                lower = 0
    if not lower and adapted < layers:
        log.warning(
            "The lower layers of %s cannot run apart, so they run in every step, which is slow.", name
        )
    return {"config": json.dumps(json.loads(config)), "lower": lower}
