"""How labels attach to inputs. Nothing outside this package and `data` needs to know which case it has."""

from collections.abc import Sequence

from mtg.data.batch import Inputs, OwnInputs
from mtg.layouts.layout import Layout
from mtg.layouts.maps import Maps
from mtg.layouts.own_examples import OwnExamples
from mtg.layouts.pooled import Pooled
from mtg.layouts.shared import SharedExamples
from mtg.tasks import Task

RIVALS = [rival for layout in (SharedExamples, OwnExamples, Maps) for rival in layout.rivals]


def layout_for(tasks: Sequence[Task], example: Inputs = None) -> Layout:
    """Tasks that have not been fitted do not say whether they have their own examples. A batch of inputs does."""
    if tasks[0].own_examples if example is None else isinstance(example, OwnInputs):
        return _own_layout(tasks)
    return Maps(tasks) if any(task.handler.per_pixel for task in tasks) else SharedExamples(tasks)


def stored_layout(tasks: Sequence[Task], description: dict[str, object]) -> Layout:
    """The one whose `description` this is."""
    return _own_layout(tasks) if description["own_examples"] else layout_for(tasks, ())


def _own_layout(tasks: Sequence[Task]) -> Layout:
    return OwnExamples(tasks) if tasks[0].heads == "own" else Pooled(tasks)
