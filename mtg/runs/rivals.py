"""The rivals that suit only some data. A default study adds those that suit its own."""

from mtg.config.schema import method_class
from mtg.data import TaskDataModule

FURTHER_RIVALS = ("embedding", "forest")


def further_rivals_for(data: TaskDataModule) -> list[str]:
    """Name those that suit this data."""
    return [name for name in FURTHER_RIVALS if method_class(name)._suits(data)]
