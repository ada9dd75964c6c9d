"""How labels attach to inputs. Code outside this package and `data` asks its `Layout`, and never tests its class."""

from collections.abc import Sequence

from mtg.data.batch import Inputs, OwnInputs
from mtg.errors import InputError
from mtg.layouts.layout import Layout
from mtg.layouts.maps import Maps
from mtg.layouts.own_examples import OwnExamples
from mtg.layouts.own_losses import OwnLosses
from mtg.layouts.pooled import Pooled, can_pool
from mtg.layouts.shared import SharedExamples
from mtg.tasks import Task
from mtg.tasks.own_loss import OwnLoss


def layout_for(tasks: Sequence[Task], example: Inputs = None) -> Layout:
    """Choose the layout of these tasks.

    Tasks that have not been fitted do not say whether they have their own examples. A batch of inputs does.
    """
    has_own_examples = bool(tasks[0].own_examples) if example is None else isinstance(example, OwnInputs)
    return _layout(tasks, has_own_examples)


def stored_layout(tasks: Sequence[Task], description: dict[str, object]) -> Layout:
    """Build the layout that a stored model's description names."""
    return _layout(tasks, bool(description["own_examples"]))


def _layout(tasks: Sequence[Task], has_own_examples: bool) -> Layout:
    if isinstance(tasks[0].handler, OwnLoss):
        return OwnLosses(tasks)
    if has_own_examples:
        return OwnExamples(tasks) if tasks[0].heads == "own" else Pooled(tasks)
    return Maps(tasks) if any(task.handler.per_pixel for task in tasks) else SharedExamples(tasks)


def check_heads(tasks: Sequence[Task], heads: str) -> None:
    """Refuse a value of the setting `heads` that these tasks cannot have."""
    if heads != "own" and not can_pool(tasks):
        raise InputError(
            "Pooled heads need several tasks with their own examples, of one kind and with the same classes. Give "
            "--data.task_column, or unset heads."
        )


def heads_worth_trying(tasks: Sequence[Task], has_trunk: bool) -> list[str]:
    """List the values of the setting `heads` that tuning may try for these tasks."""
    if not can_pool(tasks) or has_trunk:  # a trunk would part the inputs from the heads
        return ["own"]
    if tasks[0].class_count:  # classes have no scale
        return ["own", "pooled"]
    return ["own", "pooled", "pooled_by_task"]
