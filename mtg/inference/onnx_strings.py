"""Lets an ONNX graph take strings, which torch cannot export: categories, names of tasks, and dates.

Bad input makes the runtime raise an error, which quotes a node whose name says what is wrong.
"""

from collections.abc import Mapping
from itertools import count
from typing import Any

import numpy as np
from onnx import ModelProto, TensorProto, helper, numpy_helper

from mtg.data.columns.dates import MINUTES_OF_A_DAY
from mtg.data.raw import Words, WrittenDates
from mtg.data.tabular.features import SUMMER_TIME

_ML_DOMAIN = "ai.onnx.ml"
_MONTH = "(0?[1-9]|1[0-2])"
_DAY = r"(0?[1-9]|[12]\d|3[01])"
_YEAR = r"[12]\d{3}"
_ORDERS = {"ymd": (_YEAR, _MONTH, _DAY), "dmy": (_DAY, _MONTH, _YEAR), "mdy": (_MONTH, _DAY, _YEAR)}
_TIME = r"([ T][0-2]?\d:[0-5]\d(:[0-5]\d(\.\d+)?)?(Z|[+-]\d\d(:\d\d)?)?)?"
_DAYS_TO_1970 = 719_469  # from the last day of February in the year 0


def take_strings(model: ModelProto, strings: Mapping[str, Words | WrittenDates]) -> None:
    """Turn these inputs into strings, and put the nodes that read them before the rest of the graph."""
    nodes = _Nodes()
    numbers = {}
    for graph_input in model.graph.input:
        form = strings.get(graph_input.name)
        if form is not None:
            read = _numbers_of_words if isinstance(form, Words) else _days_of_dates
            tensor_type = graph_input.type.tensor_type
            numbers[graph_input.name] = nodes(
                "Cast", read(nodes, graph_input.name, form), to=tensor_type.elem_type
            )
            tensor_type.elem_type = TensorProto.STRING
    for node in model.graph.node:
        node.input[:] = [numbers.get(name, name) for name in node.input]
    rest = list(model.graph.node)
    del model.graph.node[:]
    model.graph.node.extend([*nodes.made, *rest])
    model.opset_import.append(helper.make_opsetid(_ML_DOMAIN, 3))


class _Nodes:
    """A call adds a node, and gives the name of its output. An argument that is no such name becomes a constant."""

    def __init__(self) -> None:
        self.made: list[Any] = []
        self._numbers = count()

    def __call__(self, operator: str, *arguments: Any, further_outputs: int = 0, **attributes: Any) -> str:
        inputs = [one if isinstance(one, str) else self.constant(one) for one in arguments]
        outputs = [f"mtg:strings:{next(self._numbers)}" for _ in range(1 + further_outputs)]
        self.made.append(helper.make_node(operator, inputs, outputs, **attributes))
        return outputs[0]

    def constant(self, value: Any) -> str:
        """Add a string, a float64, or an int64 or a list of them."""
        return self(
            "Constant",
            value=numpy_helper.from_array(np.array(value, object if isinstance(value, str) else None)),
        )

    def lookup(self, strings: str, numbers: Mapping[str, float], other: float) -> str:
        """Give each string's number as a float32."""
        table: dict[str, Any] = {"keys_strings": list(numbers), "values_floats": list(numbers.values())}
        return self("LabelEncoder", strings, domain=_ML_DOMAIN, default_float=other, **table)

    def checked(self, values: str, is_faulty: str, fault: str) -> str:
        """Pass the values on, unless one is faulty: reading past the end of a list then stops the runtime."""
        zero = self("Gather", [0.0], self("Cast", is_faulty, to=TensorProto.INT64), name=fault)
        return self("Add", self("Cast", values, to=TensorProto.DOUBLE), zero)

    def split(self, strings: str, separator: str, count: int) -> list[str]:
        """Give the first so many parts of each string, which are empty where it has fewer."""
        padded = self("StringConcat", strings, self.constant(separator * count))
        parts = self("StringSplit", padded, further_outputs=1, delimiter=separator)
        return [self("Gather", parts, place, axis=1) for place in range(count)]

    def number(self, digits: str) -> str:
        """Read digits as a float64. None are 0."""
        return self("Cast", self("StringConcat", self.constant("0"), digits), to=TensorProto.DOUBLE)

    def quotient(self, values: str, divisor: float) -> str:
        """Divide, and round down."""
        return self("Floor", self("Div", values, divisor))

    def weighted_sum(self, *terms: tuple[str, float]) -> str:
        """Add up these values, each times its factor."""
        return self("Sum", *(self("Mul", values, factor) for values, factor in terms))


def _numbers_of_words(nodes: _Nodes, name: str, words: Any) -> str:
    numbers = nodes.lookup(name, words.numbers, np.inf if words.other is None else words.other)
    if words.other is not None:
        return numbers
    return nodes.checked(
        numbers, nodes("IsInf", numbers), f"The input {name} holds a word that training did not have"
    )


def _days_of_dates(nodes: _Nodes, name: str, dates: Any) -> str:
    gaps = nodes.lookup(name, dict.fromkeys(sorted(dates.missing), np.nan), 0.0)
    is_date = nodes("RegexFullMatch", name, pattern=_date_pattern(dates.order))
    written = nodes("Where", is_date, name, nodes.constant(""))
    before_space, after_space = nodes.split(written, " ", 2)
    day, after_t = nodes.split(before_space, "T", 2)
    minutes = _minutes(nodes, nodes("StringConcat", after_space, after_t), dates)
    days = nodes(
        "Add",
        _whole_days(nodes, *_parts_of_day(nodes, day, dates.order)),
        nodes("Div", minutes, float(MINUTES_OF_A_DAY)),
    )
    days = nodes("Add", days, nodes("Cast", gaps, to=TensorProto.DOUBLE))
    is_faulty = nodes("Not", nodes("Or", is_date, nodes("IsNaN", gaps)))
    return nodes.checked(
        days, is_faulty, f"The input {name} takes dates such as 2024-03-01 or 2024-03-01 14:30"
    )


def _date_pattern(order: str | None) -> str:
    days = [mark.join(_ORDERS[one]) for one in ("ymd", order or "ymd") for mark in ("-", "/", r"\.")]
    return f"({'|'.join(days)}|{_YEAR}-{_MONTH}){_TIME}"


def _parts_of_day(nodes: _Nodes, day: str, order: str | None) -> list[str]:
    """Give the year, the month and the day of the month."""
    written = nodes.split(day, "-", 3)
    for separator in "/.":  # a date has one of them, so only its first part is ever split again
        first, *others = nodes.split(written[0], separator, 3)
        written = [first, *(nodes("StringConcat", *pair) for pair in zip(others, written[1:], strict=True))]
    numbers = list(map(nodes.number, written))
    if order is None:
        return numbers
    is_year_first = nodes("Greater", numbers[0], 31.0)
    return [
        nodes("Where", is_year_first, number, numbers[order.index(part)])
        for part, number in zip("ymd", numbers, strict=True)
    ]


def _whole_days(nodes: _Nodes, year: str, month: str, day_of_month: str) -> str:
    """Count the days since 1970. Years begin in March here, so that a leap day ends one."""
    is_early = nodes("Cast", nodes("Less", month, 3.0), to=TensorProto.DOUBLE)
    year = nodes("Sub", year, is_early)
    since_march = nodes("Add", nodes.weighted_sum((month, 1.0), (is_early, 12.0)), -3.0)
    before_month = nodes.quotient(nodes("Add", nodes("Mul", since_march, 153.0), 2.0), 5.0)
    leap_days = [
        (nodes.quotient(year, years), sign) for years, sign in ((4.0, 1.0), (100.0, -1.0), (400.0, 1.0))
    ]
    days = nodes.weighted_sum(
        (year, 365.0), *leap_days, (before_month, 1.0), (nodes("Max", day_of_month, 1.0), 1.0)
    )
    return nodes("Sub", days, float(_DAYS_TO_1970))


def _minutes(nodes: _Nodes, time: str, dates: WrittenDates) -> str:
    """Give the minutes since midnight, in the zone that counts."""

    def of_clock(clock: str) -> str:
        return nodes.weighted_sum(
            *zip(map(nodes.number, nodes.split(clock, ":", 3)), (60.0, 1.0, 1 / 60), strict=True)
        )

    clock, _ = nodes.split(time, "Z", 2)
    clock, ahead = nodes.split(clock, "+", 2)
    clock, behind = nodes.split(clock, "-", 2)
    offset = nodes("Sub", of_clock(ahead), of_clock(behind))
    if dates.in_utc:
        return nodes("Sub", of_clock(clock), offset)
    if dates.home_offset is None:
        return of_clock(clock)
    from_home = nodes("Sub", offset, float(dates.home_offset))
    has_zone = nodes("RegexFullMatch", time, pattern=".*[Z+-].*")
    is_elsewhere = nodes("And", has_zone, nodes("Greater", nodes("Abs", from_home), float(SUMMER_TIME)))
    return nodes(
        "Sub", of_clock(clock), nodes("Mul", from_home, nodes("Cast", is_elsewhere, to=TensorProto.DOUBLE))
    )
