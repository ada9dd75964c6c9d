"""Runs any image model of Hugging Face or timm in one way, and finds the blocks at which it can be cut."""

import inspect
import json
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mtg.errors import InputError
from mtg.files import hub

# What a model's own code raises for inputs that it cannot take.
MODEL_FAULTS = (AssertionError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)


class Anatomy(NamedTuple):
    """Names the modules of a model, each list in the order in which they run.

    Attributes:
        blocks: The children of its outermost lists, such as a ViT's layers or a ResNet's stages.
        tail: Those that turn the last block's output into the features, such as a norm.
        beyond: Those that run after that, such as a pooling.
    """

    blocks: list[str]
    tail: list[str]
    beyond: list[str]


class _Call(NamedTuple):
    """Records that a module has begun, with no `output`, or has ended."""

    name: str
    has_ended: bool
    output: Any = None


class Blocks(nn.ModuleList):
    """Runs some of a model's modules one after the other. Any mask that one of them asks for is None."""

    def forward(self, states: Tensor) -> Tensor:
        for block in self:
            _, *others = inspect.signature(block.forward).parameters.values()
            required = [
                one for one in others if one.default is one.empty and one.kind is one.POSITIONAL_OR_KEYWORD
            ]
            states = hidden_states(block(states, *[None] * len(required)))
        return states


def stored_config(name: str) -> str:
    """Give the JSON from which `image_model` builds this model with no network."""
    settings = json.loads(hub.load_image_config(name).to_json_string(use_diff=False))
    unneeded = ("id2label", "label2id", "label_names", "num_classes", "transformers_version", "_name_or_path")
    return json.dumps({key: value for key, value in settings.items() if key not in unneeded})


def image_model(name: str, config: str, pretrained: bool) -> Any:
    """Build a frozen model. Of one for images and texts, such as CLIP, it gives the part for images."""
    with torch.random.fork_rng([]):
        model = hub.load_model(name) if pretrained else hub.empty_model(json.loads(config))
    model = getattr(model, "vision_model", model)
    pooler = getattr(model, "pooler", None)
    if pooler is not None and any(True for _ in pooler.parameters()):  # these weights are often random
        model.pooler = None
    return model.requires_grad_(False).eval()


def features_of(model: Any, images: Tensor) -> Tensor:
    """Give the model's last hidden states for standardised images."""
    if hasattr(model, "timm_model"):
        return model.timm_model.forward_features(images)
    resizes = "interpolate_pos_encoding" in inspect.signature(model.forward).parameters
    return model(pixel_values=images, **({"interpolate_pos_encoding": True} if resizes else {}))[0]


def fit_to_size(model: Any, name: str, size: Sequence[int]) -> None:
    """Let a model take images of this height and width, or say why it cannot."""
    network = getattr(model, "timm_model", model)
    patch = getattr(getattr(network, "patch_embed", model.config), "patch_size", 1)
    patch = patch if isinstance(patch, int) else patch[0]
    if any(side % patch for side in size):  # it would drop the pixels at the edge
        lower = max(size[0] // patch, 1) * patch
        raise InputError(
            f"{name} cuts images into patches of {patch} pixels, which do not fill {size[0]}×{size[1]}. "
            f"Set --data.size to {lower} or {lower + patch}."
        )
    if hasattr(network, "set_input_size"):
        network.set_input_size(img_size=tuple(size))
        model.requires_grad_(False)


def hidden_states(output: Any) -> Tensor:
    """Take them from a block's output, which may hold more."""
    return output if isinstance(output, Tensor) else output[0]


@torch.no_grad()
def anatomy_of(model: Any, images: Tensor) -> Anatomy:
    """Find it by watching the model run."""
    calls: list[_Call] = []

    def begun(name: str, *_: Any) -> None:
        calls.append(_Call(name, False))

    def ended(name: str, module: nn.Module, inputs: Any, output: Any) -> None:
        calls.append(_Call(name, True, output))

    with ExitStack() as hooks:
        for name, module in model.named_modules():
            hooks.enter_context(module.register_forward_pre_hook(partial(begun, name)))
            hooks.enter_context(module.register_forward_hook(partial(ended, name)))
        features = features_of(model, images)

    candidates = _children_of_lists(model, "")
    ends = {call.name: place for place, call in enumerate(calls) if call.has_ended}
    blocks = sorted(candidates & ends.keys(), key=ends.__getitem__)
    later: list[str] = []
    for call in calls[ends[blocks[-1]] :] if blocks else []:
        if not call.has_ended and not any(call.name.startswith(f"{name}.") for name in later):
            later.append(call.name)
    gives_features = [place for place, name in enumerate(later, 1) if calls[ends[name]].output is features]
    tail_length = min(gives_features, default=0)
    return Anatomy(blocks, later[:tail_length], later[tail_length:])


def _children_of_lists(module: nn.Module, prefix: str) -> set[str]:
    """Name the children of the outermost lists in a module, if they have weights."""
    found = set()
    for name, child in module.named_children():
        is_block = isinstance(module, nn.ModuleList | nn.Sequential) and not isinstance(child, nn.ModuleList)
        if not is_block:
            found |= _children_of_lists(child, f"{prefix}{name}.")
        elif any(True for _ in child.parameters()):
            found.add(prefix + name)
    return found
