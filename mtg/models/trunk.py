"""Splits any backbone after a named layer, into a trunk that the K models share and a branch for each."""

import sys
from typing import Any, Self

from torch import Tensor, fx, nn

from mtg.data.batch import FrozenOutputs, Inputs
from mtg.errors import InputError, unknown


class Trunk(nn.Module):
    """Runs a backbone up to and including one of its layers. It takes the place of a `ModelSet`'s stem.

    >>> import torch
    >>> from mtg.data import Task
    >>> from mtg.models import ModelSet, SmallResNet
    >>> trunk, images = Trunk(SmallResNet(), "layers.0"), torch.zeros(2, 3, 16, 16)
    >>> models = ModelSet(lambda: Branch(SmallResNet(), "layers.0"), [Task("a"), Task("b")], 2, images, trunk)
    >>> models(images).shape
    torch.Size([2, 2, 2])

    Args:
        backbone: The whole network.
        until: The trunk's last layer, as `named_modules` has it. The end of that name will do.
        frozen: Keep its weights and its batch norms' statistics as they are.
        stem: A module that runs before it.
    """

    def __init__(
        self, backbone: nn.Module, until: str, frozen: bool = False, stem: nn.Module | None = None
    ) -> None:
        super().__init__()
        self.stem = stem or nn.Identity()
        self.layers, _ = _split(backbone, until)
        self._frozen = frozen
        self._is_constant = frozen and stem is None
        if frozen:
            for weight in self.layers.parameters():
                weight.requires_grad = False  # unlike requires_grad_, a lazy layer allows this
        self.train()

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.layers.train(mode and not self._frozen)
        return self

    def forward(self, inputs: Inputs) -> tuple[Tensor, ...]:
        """Give all that the rest of the backbone reads: in a U-Net, the skip connections too."""
        return inputs.outputs if isinstance(inputs, FrozenOutputs) else self.layers(self.stem(inputs))


class Branch(nn.Module):
    """Runs the layers of a backbone that follow a named one, on the output of the `Trunk` that ends there.

    Args:
        backbone: The whole network.
        after: The trunk's last layer.
    """

    def __init__(self, backbone: nn.Module, after: str) -> None:
        super().__init__()
        _, self.layers = _split(backbone, after)

    def forward(self, shared: tuple[Tensor, ...]) -> Tensor:
        # Copies, or a layer that works in place would change what the other branches read.
        return self.layers(*fx.node.map_aggregate(shared, _copied))


def _copied(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor) else value


def _split(backbone: nn.Module, layer: str) -> tuple[fx.GraphModule, fx.GraphModule]:
    """Cut the backbone's graph after the layer, into the trunk and the branch."""
    name = _full_name(backbone, layer)
    nodes = list(_traced(backbone, name).nodes)
    inside = [
        place
        for place, node in enumerate(nodes)
        if node.op == "call_module" and f"{node.target}.".startswith(f"{name}.")
    ]
    if not inside:
        raise InputError(f"The backbone never runs its layer {name}. Choose another trunk.")
    before = nodes[: inside[-1] + 1]
    after = nodes[inside[-1] + 1 :]
    passed = [node for node in before if not set(after).isdisjoint(node.users)]

    trunk = fx.Graph()
    copies: dict[fx.Node, fx.Node] = {}
    for node in before:
        copies[node] = trunk.node_copy(node, copies.__getitem__)
    trunk.output(tuple(copies[node] for node in passed))

    branch = fx.Graph()
    copies = {node: branch.placeholder(f"shared_{place}") for place, node in enumerate(passed)}
    for node in after:
        copies[node] = branch.node_copy(node, copies.__getitem__)
    return fx.GraphModule(backbone, trunk), fx.GraphModule(backbone, branch)


def _full_name(backbone: nn.Module, layer: str) -> str:
    """Give the whole name of the outermost layer whose name ends so."""
    names = sorted((name for name, _ in backbone.named_modules() if name), key=lambda name: name.count("."))
    found = [name for name in names if f".{name}".endswith(f".{layer}")]
    if not found:
        raise unknown("layer for the trunk:", layer, [name for name in names if name.count(".") < 3])
    if len(found) > 1 and found[0].count(".") == found[1].count("."):
        raise InputError(f"The trunk {layer!r} could end at {found[0]} or {found[1]}. Give the whole name.")
    return found[0]


class _Tracer(fx.Tracer):
    """Looks only into the modules that hold the layer, so the others may do what cannot be traced."""

    def __init__(self, layer: str) -> None:
        timm = sys.modules.get("timm.layers")  # it lists those of its functions that cannot be traced
        super().__init__(autowrap_functions=tuple(getattr(timm, "get_notrace_functions", list)()))
        self._layer = layer

    def is_leaf_module(self, m: nn.Module, module_qualified_name: str) -> bool:
        return not self._layer.startswith(f"{module_qualified_name}.")

    def create_args_for_root(self, root_fn: Any, is_module: bool, concrete_args: Any = None) -> Any:
        """A backbone is called with its input alone, so further arguments keep their defaults."""
        return root_fn, [self.root, self.create_proxy("placeholder", "inputs", (), {})]


def _traced(backbone: nn.Module, layer: str) -> fx.Graph:
    advice = "Choose a layer that lies less deep, or give the shared layers as `stem`."
    try:
        scoring, training = (_Tracer(layer).trace(backbone.train(mode)) for mode in (False, True))
    except (ValueError, RuntimeError, TypeError, AssertionError, LookupError) as error:
        raise InputError(f"torch.fx cannot split the backbone at {layer} ({error}). {advice}") from None
    if str(scoring) != str(training):
        raise InputError(f"The code around {layer} differs between training and evaluation. {advice}")
    return training
