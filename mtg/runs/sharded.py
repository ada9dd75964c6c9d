"""The Lightning strategy behind `trainer.strategy: sharded`, and the check of what it can train."""

from functools import partial
from typing import Any, cast

from lightning_utilities.core.apply_func import apply_to_collection
from pytorch_lightning.callbacks import WeightAveraging
from pytorch_lightning.strategies import ModelParallelStrategy, Strategy
from torch import Tensor
from torch.distributed.tensor import DTensor

from mtg.config.trainer import TrainerSettings
from mtg.errors import InputError
from mtg.models.sharding import check_shardable, shard, whole
from mtg.training.module import GroupingModule


def check_can_shard(module: GroupingModule, name: str, settings: TrainerSettings) -> None:
    """Raise an `InputError` if the method, called `name`, the settings or the models rule out sharding."""
    fix = "Use --trainer.strategy ddp"
    method = module.method
    if method.reads_weights or list(method.parameters()):
        reason = "works on the models' whole weights" if method.reads_weights else "has weights of its own"
        raise InputError(f"{name} cannot be sharded, since it {reason}. {fix}, or another method.")
    if settings.precision == "16-mixed":
        raise InputError(
            f"Lightning cannot shard a run in float16. {fix}, or --trainer.precision bf16-mixed."
        )
    if any(isinstance(callback, WeightAveraging) for callback in settings.callbacks):
        raise InputError(f"Weight averaging needs a whole copy of the models. {fix}, or leave it out.")
    check_shardable(module.models)


class ShardedStrategy(ModelParallelStrategy):
    """Trains with the models' weights sharded over the processes.

    It writes ordinary checkpoints, so a run resumes on any number of devices.
    """

    # The base class has a checkpoint format of its own, which needs the same strategy to resume.
    lightning_restore_optimizer = True
    restore_checkpoint_after_setup = False
    lightning_module_state_dict = Strategy.lightning_module_state_dict
    optimizer_state = Strategy.optimizer_state
    load_checkpoint = Strategy.load_checkpoint
    load_model_state_dict = Strategy.load_model_state_dict
    load_optimizer_state_dict = Strategy.load_optimizer_state_dict

    def __init__(self, processes: int) -> None:
        super().__init__(data_parallel_size=processes, tensor_parallel_size=1)

    def setup_environment(self) -> None:
        super().setup_environment()
        # The hook is set on the object. With it on the class, Lightning would take every run for a sharded one.
        module = cast(GroupingModule, self.lightning_module)
        vars(module)["configure_model"] = partial(self._shard, module)

    def _shard(self, module: GroupingModule) -> None:
        if self._layer_sync:
            self._layer_sync.apply(module.models)
        shard(module.models, self.device_mesh["data_parallel"])

    def save_checkpoint(self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None) -> None:
        def gather_on_rank_zero(shards: DTensor) -> Tensor | None:
            values = whole(shards)
            return values.cpu() if self.is_global_zero else None

        gathered = apply_to_collection(checkpoint, DTensor, gather_on_rank_zero)
        Strategy.save_checkpoint(self, gathered, filepath, storage_options)
