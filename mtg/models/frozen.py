"""Frozen weights that the K models have in common are held and stored once."""

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy


def share_frozen(module: nn.Module, first: nn.Module) -> nn.Module:
    """Let `module` use those of `first`'s frozen weights that equal its own."""
    originals = dict(first.named_parameters(remove_duplicate=False))
    for name, weight in list(module.named_parameters(remove_duplicate=False)):
        original = originals.get(name)
        if original is None or weight.requires_grad or original.requires_grad or is_lazy(weight):
            continue
        if torch.equal(weight, original):
            tie(module, name, original)
    return module


def tie(module: nn.Module, name: str, weight: Tensor) -> None:
    """Make `weight` the module's parameter or buffer of this dotted name."""
    owner, _, attribute = name.rpartition(".")
    setattr(module.get_submodule(owner), attribute, weight)


def aliases(module: nn.Module) -> dict[str, str]:
    """Map each further name of a weight in the state dict to its first name."""
    first_names: dict[int, str] = {}
    further = {}
    for name, value in module.state_dict(keep_vars=True).items():
        if not isinstance(value, nn.Parameter):
            continue
        if id(value) in first_names:
            further[name] = first_names[id(value)]
        else:
            first_names[id(value)] = name
    return further


def copy_state(module: nn.Module) -> dict[str, Tensor]:
    """Copy the state dict to the CPU. A weight with several names is copied once, and a frozen stem's not at all."""
    further = aliases(module)
    state = module.state_dict()
    constant = tuple(f"{name}." for name, part in module.named_children() if isinstance(part, FrozenStem))
    copies = {
        name: value.to("cpu", copy=not name.startswith(constant))
        for name, value in state.items()
        if name not in further
    }
    return with_aliases(copies, further)


def with_aliases(state: Mapping[str, Tensor], further: Mapping[str, str]) -> dict[str, Tensor]:
    """Add to a state dict the `further` names of its weights, as `aliases` gives them."""
    return {**state, **{name: state[original] for name, original in further.items()}}


class FrozenStem(nn.Module):
    """Marks a costly stem that never trains. A data source may keep its output, and baselines share it too.

    Attributes:
        has_output: Whether it computes anything that is worth keeping.
        suits_onednn: Whether oneDNN's kernels are worth their memory in float32.
        prefers_routing: Whether the models after it are so costly that a row should run through only one of them.
    """

    has_output = True
    suits_onednn = True
    prefers_routing = False

    def lend(self, backbones: Iterable[nn.Module]) -> None:
        """Let the backbones use the frozen weights that they have in common with it, and with each other."""
