"""K models that each predict every task."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from mtg.data.batch import Inputs, map_tensors
from mtg.errors import InputError
from mtg.layouts import layout_for
from mtg.layouts.features import TaskAware, prepare_backbone, run_backbone
from mtg.layouts.served import Outputs, ServedModels, Serving
from mtg.models.batch_norm import check_not_replaced, custom_batch_norms, split_fused_batch_norms
from mtg.models.frozen import FrozenStem, share_frozen
from mtg.models.linear_path import LinearPath
from mtg.models.members import count_members
from mtg.models.mlp import can_run_together, run_together
from mtg.models.pooler import AttentionPooler
from mtg.models.task_embedding import TaskVectors
from mtg.models.trees import ForestPath
from mtg.models.trunk import Trunk
from mtg.tasks.task import Task


class ModelSet(nn.Module):
    """Maps a batch to outputs of shape (batch, K, outputs), with the tasks' outputs side by side.

    >>> from mtg.models import ResidualMLP
    >>> tasks = [Task("ripe"), Task("fruit", "multiclass", ("fig", "pear", "plum"))]
    >>> ModelSet(ResidualMLP, tasks, count=2, example=torch.zeros(2, 5))(torch.zeros(8, 5)).shape
    torch.Size([8, 2, 4])

    Args:
        backbone: Called once a model, so that the models start independently. Frozen weights that come out
            the same each time are held once.
        tasks: The m tasks.
        count: K.
        example: A batch of inputs. It sizes the heads and any lazy layers.
        stem: An optional first module, which the K models share.
    """

    def __init__(
        self,
        backbone: Callable[[], nn.Module],
        tasks: Sequence[Task],
        count: int,
        example: Inputs,
        stem: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.tasks = list(tasks)
        self.layout = layout_for(self.tasks, example)
        self.stem = nn.Identity() if stem is None else stem
        self.backbones = nn.ModuleList([backbone()])
        for _ in range(count - 1):
            self.backbones.append(share_frozen(backbone(), self.backbones[0]))
        if isinstance(stem, FrozenStem):
            stem.lend(self.backbones)
        feature_counts = self._feature_counts(example)
        self.heads: Any = nn.ModuleList(map(self.layout.head, feature_counts))
        self._members = count_members(self.backbones[0], feature_counts[0])
        self.linear_path: LinearPath | None = None
        self.forest: ForestPath | None = None  # a run may add it after training
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d):
                layer.weight.data = layer.weight.data.to(memory_format=torch.channels_last)
        split_fused_batch_norms(self)
        self.custom_batch_norms = custom_batch_norms(self)

    def __len__(self) -> int:
        return len(self.backbones)

    def forward(self, inputs: Inputs, trains: Tensor | None = None) -> Outputs:
        """Run the K models. Pairs of task and model that `trains`, m×K and on the CPU, leaves out may be skipped.

        In training, a backbone of N members gives N rows for each example, one after the other.
        """
        outputs = self.layout.outputs(self, inputs, trains)
        for path in filter(None, (self.linear_path, self.forest)):
            outputs = path(inputs, outputs)
        return outputs

    def features_of(self, model: int, shared: Inputs, task: Tensor | None = None) -> Tensor:
        """Give what one model's head reads, from what the stem gave and any task that each example has."""
        features = self.layout.features(run_backbone(self.backbones[model], shared, task))
        if features.shape[-1] != self.heads[model].in_features:
            raise InputError(
                f"The backbone gave {features.shape[-1]} features for this batch, and {self.heads[model].in_features} "
                "before. For inputs that vary in size, let it pool them to a fixed number."
            )
        return features.to(next(self.heads[model].parameters()).dtype)

    def all_features(self, shared: Inputs, task: Tensor | None = None) -> Tensor:
        """Give every model's features in the shape (batch, K, features), where each has one row per example."""
        backbones = list(self.backbones)
        if can_run_together(backbones):
            return run_together(backbones, shared).to(next(self.heads[0].parameters()).dtype)
        return torch.stack([self.features_of(model, shared, task) for model in range(len(self))], dim=1)

    def served(self, assignment: Sequence[int] | Serving) -> ServedModels:
        """Build the part to deploy, where `assignment` has each task's model, or its blend of models."""
        if not isinstance(assignment, Serving):
            assignment = Serving.without_blend(assignment, len(self))
        return self.layout.served(self, assignment)

    # The rest of mtg asks these, and never tests the class of a stem or a backbone.

    @property
    def _prefers_routing(self) -> bool:
        """Say whether the K models are costly copies of one pretrained network, of which a row should meet one."""
        return isinstance(self.stem, FrozenStem) and self.stem.prefers_routing

    @property
    def _has_cacheable_stem(self) -> bool:
        """Say whether the stem's output for an example never changes, and is worth keeping."""
        if isinstance(self.stem, Trunk):
            return self.stem._is_constant
        return isinstance(self.stem, FrozenStem) and self.stem.has_output

    @property
    def _has_poolers(self) -> bool:
        """Say whether the models are small poolers on the outputs of a pretrained image encoder."""
        return any(isinstance(layer, AttentionPooler) for layer in self.modules())

    @property
    def _awaits_calibration(self) -> bool:
        """Say whether a layer will take its statistics from the first batch that it sees in training."""
        return any(isinstance(layer, AttentionPooler) and not layer.is_calibrated for layer in self.modules())

    @property
    def _suits_onednn(self) -> bool:
        """Say whether oneDNN's kernels are worth their memory in float32."""
        return not isinstance(self.stem, FrozenStem) or self.stem.suits_onednn

    @property
    def _has_weights_for_each_task(self) -> bool:
        """Say whether the backbones, and not only the heads, have weights that a further task would have to train."""
        return any(isinstance(layer, TaskAware) and not layer._can_add_tasks for layer in self.modules())

    @property
    def _answers_per_example(self) -> int:
        """Count the answers of one model to one example: in training each member's, and otherwise their mean."""
        return self._members if self.training else 1

    @property
    def _brings_optimizer(self) -> bool:
        """Say whether the backbones have a `configure_optimizers` of their own."""
        return False

    def _attach(self, trainer: Any) -> None:
        """Tell the backbones which Trainer trains them, if they have a use for it."""

    def _task_vector_weights(self) -> list[nn.Parameter]:
        """List the weights of the backbones' task embeddings."""
        layers = [layer for layer in self.backbones.modules() if isinstance(layer, TaskVectors)]
        return [weight for layer in layers for weight in layer.parameters()]

    def _add_task_vectors(self, count: int, assignment: Sequence[int]) -> None:
        """Let each model take so many further tasks for typical ones of its group."""
        for model, backbone in enumerate(self.backbones):
            group = [task for task, own in enumerate(assignment) if own == model]
            for layer in backbone.modules():
                if isinstance(layer, TaskVectors):
                    layer.add_tasks(count, group or range(len(assignment)))

    def _past_the_trunk(self, inputs: Inputs) -> tuple[Inputs, nn.Module]:
        """Run any trunk or frozen stem, since only the branches are grouped. Give the result, and any stem left."""
        if not isinstance(self.stem, Trunk | FrozenStem) or self.linear_path is not None:
            return inputs, self.stem
        with torch.no_grad():
            return self.stem(inputs), nn.Identity()

    def _check_batch_norms(self) -> None:
        """Refuse to train if synchronised batch norm has replaced a layer that did more than normalise."""
        check_not_replaced(self, self.custom_batch_norms)

    def _feature_counts(self, example: Inputs) -> list[int]:
        """Run each backbone once, which also creates its lazy layers, and give its number of features."""
        example, task = self.layout.split_task_ids(example)
        self.eval()
        try:
            with torch.no_grad():
                shared = self.stem(example)
                counts = []
                for backbone in self.backbones:
                    prepare_backbone(backbone, len(self.tasks), self.layout.reads_maps, shared, task)
                    counts.append(self.layout.features(run_backbone(backbone, shared, task)).shape[-1])
                return counts
        except InputError:
            raise
        except (RuntimeError, ValueError, AssertionError, AttributeError, LookupError, TypeError) as error:
            shapes = map_tensors(lambda tensor: tuple(tensor.shape[1:]), example)
            raise InputError(
                f"The backbone {type(self.backbones[0]).__name__} cannot turn inputs of shape "
                f"{shapes} into features ({error}). Choose a backbone that suits the data."
            ) from error
        finally:
            self.train()
