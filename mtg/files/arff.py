"""Weka's ARFF, dense or sparse. SciPy's reader takes no sparse rows or strings, and liac-arff no weights."""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from mtg.errors import InputError, listed
from mtg.files.cells import tidy, to_number
from mtg.files.frames import ReadOptions, Row, to_frames
from mtg.files.rules import ReadingRules

log = logging.getLogger(__name__)

_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*" """.strip()
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\S.*)", re.IGNORECASE)
_CELL = re.compile(rf"(?:^|,)\s*((?:\d+\s+)?(?:{_QUOTED})(?=\s*(?:,|$))|[^,]*)")
_WORD = re.compile(rf"{_QUOTED}|[^\s,]+")
_QUOTE_OR_COMMENT = re.compile(rf"(?<![^\s,{{])(?:{_QUOTED})|(%)")
_WEIGHT = re.compile(r"(?:,\s*|\s+|(?<=\}))\{\s*([\d.eE+-]+)\s*\}$")


@dataclass(frozen=True)
class _Attribute:
    name: str
    classes: list[str] | None


def read_arff(lines: Iterator[str], path: Path, options: ReadOptions) -> Iterator[pd.DataFrame]:
    rules = options.rules
    stripped = enumerate(map(str.strip, lines), 1)
    content = (
        (number, _without_comment(line) if "%" in line and rules.strips_arff_comments else line)
        for number, line in stripped
        if line and not line.startswith("%")
    )
    attributes = _header(content, path)
    rows = _rows(content, attributes, path, rules)
    if rules.checks_arff_classes:
        rows = _with_declared_classes(rows, attributes, path)
    nominal = {tidy(attribute.name) for attribute in attributes if attribute.classes is not None}
    yield from to_frames([attribute.name for attribute in attributes], rows, path, options, nominal)


def _header(content: Iterator[tuple[int, str]], path: Path) -> list[_Attribute]:
    attributes = []
    for number, line in content:
        if line.lower().startswith("@data"):
            break
        if declared := _ATTRIBUTE.fullmatch(line):
            name, kind = _unquote(declared[1]), declared[2]
            if kind.lower() == "relational":
                raise InputError(f"In {path}, {name!r} is a relational attribute. Flatten it into columns.")
            while kind.startswith("{") and "}" not in kind:  # a long list of classes goes on over lines
                kind += next(content, (0, "}"))[1]
            classes = list(map(_unquote, _split(kind.strip("{}")))) if kind.startswith("{") else None
            attributes.append(_Attribute(name, classes))
        elif not line.lower().startswith("@relation"):
            raise InputError(
                f"In {path}, row {number} is neither an @attribute nor @data. Correct the header."
            )
    if not attributes:
        raise InputError(f"{path} declares no @attribute, so it is not an ARFF table. Check the file.")
    return attributes


def _rows(
    content: Iterator[tuple[int, str]], attributes: list[_Attribute], path: Path, rules: ReadingRules
) -> Iterator[Row]:
    # What a sparse row means by leaving an attribute out.
    omitted = [attribute.classes[0] if attribute.classes else "0" for attribute in attributes]
    weighted = 0
    for number, line in content:
        weight = _WEIGHT.search(line) if line.endswith("}") and rules.strips_arff_weights else None
        if weight:
            line = line[: weight.start()].rstrip()
            weighted += to_number(weight[1]) != 1
        if line.startswith("{"):
            yield number, _sparse(line, omitted, f"In {path}, row {number}")
            continue
        quoted = "'" in line or '"' in line
        cells = _split(line) if quoted else line.split(",")
        if len(cells) < len(attributes) and len(words := _WORD.findall(line)) == len(attributes):
            cells = words  # parted by tabs or spaces
        yield number, list(map(_value, cells)) if quoted or "?" in line else cells
    if weighted:
        log.warning("%s has rows with a weight (%d). mtg counts every row the same.", path, weighted)


def _sparse(line: str, omitted: list[str], place: str) -> list[str]:
    row = omitted.copy()
    for entry in filter(None, _split(line.strip("{} "))):
        parts = entry.split(maxsplit=1)
        if len(parts) != 2 or not parts[0].isdecimal() or int(parts[0]) >= len(row) or line[-1] != "}":
            raise InputError(
                f"{place} is not a sparse row such as {{0 1.5, 3 yes}}, with indices below {len(row)}. "
                "Correct the row."
            )
        row[int(parts[0])] = _value(parts[1])
    return row


def _with_declared_classes(rows: Iterator[Row], attributes: list[_Attribute], path: Path) -> Iterator[Row]:
    allowed = {at: {"", *one.classes} for at, one in enumerate(attributes) if one.classes is not None}
    for number, cells in rows:
        for at, classes in allowed.items() if len(cells) >= len(attributes) else ():
            if cells[at] in classes:
                continue
            cell, attribute = tidy(cells[at]), attributes[at]
            if not any(cell == tidy(name) or to_number(cell) == to_number(name) for name in classes):
                raise InputError(
                    f"In {path}, row {number} of column {attribute.name!r} holds {cell[:60]!r}, which is not "
                    f"among its declared classes: {listed(attribute.classes or ())}. Correct it, or write ? "
                    "for a missing value."
                )
            classes.add(cells[at])
        yield number, cells


def _without_comment(line: str) -> str:
    for found in _QUOTE_OR_COMMENT.finditer(line):
        # Files in use have classes such as 10% without the quotes that they need.
        if found[1] and (
            line[found.start() - 1] in " \t}" or line[found.end() : found.end() + 1] not in ",}"
        ):
            return line[: found.start()].rstrip()
    return line


def _value(cell: str) -> str:
    return "" if cell.strip() == "?" else _unquote(cell)


def _split(line: str) -> list[str]:
    return _CELL.findall(" " + line)


def _unquote(cell: str) -> str:
    cell = cell.strip()
    return re.sub(r"\\(.)", r"\1", cell[1:-1]) if re.fullmatch(_QUOTED, cell) else cell
