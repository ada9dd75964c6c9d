"""The methods by the names that a config gives them."""

import re

from mtg.classes import import_class
from mtg.errors import unknown
from mtg.training import methods


def method_classes() -> dict[str, type]:
    names = [name for name in methods.__all__ if name != "Method"]
    return {re.sub("(?<!^)(?=[A-Z])", "-", name).lower(): getattr(methods, name) for name in names}


def method_class(name: str) -> type:
    if "." in name:
        return import_class(name, methods.Method, methods.__name__)
    if name not in method_classes():
        raise unknown("method", name, method_classes())
    return method_classes()[name]
