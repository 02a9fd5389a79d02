"""The values between one array's brackets, in C, Python or MATLAB, or as NumPy prints them."""

from __future__ import annotations

import itertools
import re
from typing import NamedTuple

import numpy as np

from blocks.model import Array
from flow.io._taps.constants import constant
from flow.io._taps.lines import Line, blank, joined_complex
from flow.io._taps.numbers import is_number

_NUMPY_WIDTH = 75
_DESIGNATOR = re.compile(r"\[ *+(\w++) *+\] *+=")
_CELL = re.compile(r"((?:[^,()]++|\((?:[^()]++|\([^()]*+\))*+\)|[()])*+)(?:,|$)")


class Style(NamedTuple):
    """How to read an array: its declared type if the language is like C, and what the caller has said."""

    kind: str | None
    decimal: str | None
    whole: bool


def read_literal(text: str, line: int, style: Style, depth: int = 0) -> Array:
    """The array in `text`, which starts on `line` with its opening bracket and ends with its closing one."""
    body = text[1:-1]
    if re.search(r"\.\.\.(?! *+\n)|…", body):
        raise ValueError(f"line {line}: '...' stands for values that were left out; save the whole array")
    if "#" in body:
        line += body.count("\n", 0, body.index("#"))
        raise ValueError(f"line {line}: a directive inside the array decides its values; write them out")
    if style.kind is not None:
        body = _without_designators(body, line)
    if not re.match(r"\s*+(?:[\[{]|\((?=[^()]*,))", body):
        rows = [[constant(k, cell, style.kind) for k, cell in row] for row in _rows(body, line, style, depth)]
        _check_lengths(line, [(len(row),) for row in rows])
        return np.array(rows[0] if len(rows) == 1 else rows)
    parts, level, start = [], 0, 0
    for bracket in re.finditer(r"[\[{(]|([\]})])|$", body):
        if not level:
            between = body[start : bracket.start()]
            if between.strip(" \t\n,;") or depth > 3:
                raise ValueError(f"line {line}: it mixes arrays and values; keep one plain array")
            line, start = line + between.count("\n"), bracket.start()
        level += -1 if bracket[1] else 1
        if not level:
            parts.append(read_literal(body[start : bracket.end()], line, style, depth + 1))
            line, start = line + body.count("\n", start, bracket.end()), bracket.end()
    _check_lengths(line, [part.shape for part in parts])
    return np.array(parts)


def _without_designators(body: str, line: int) -> str:
    """The values of `[0] = 1, [1] = 2`, which must leave no gap."""
    places = _DESIGNATOR.findall(body) if "{" not in body else []
    if not places:
        return body
    if places != [str(k) for k in range(body.strip(" \t\n,").count(",") + 1)]:
        raise ValueError(
            f"line {line}: the array's [index] = value pairs do not count up from 0; list every tap"
        )
    return _DESIGNATOR.sub(lambda match: blank(match[0]), body)


def _check_lengths(line: int, shapes: list[tuple[int, ...]]) -> None:
    if len(set(shapes)) > 1:
        raise ValueError(f"line {line}: the rows of this array differ in length; keep one filter to an array")


def _rows(body: str, first: int, style: Style, depth: int) -> list[list[Line]]:
    """The cells with their lines. A row ends at a semicolon, or at a line end with no comma."""
    if style.kind is not None:
        return [_cells(body, first, spaces=False)]
    if "." not in body and style.decimal != "." and re.search(r"\d,\d", body):
        words = body.replace(";", " ").split()
        paired = len(words) > 1 and all(re.fullmatch(r"-?\d++(?:,\d++)?,?", word) for word in words)
        if style.decimal == ",":
            body = re.sub(r"(?<=\d),(?=\d)", ".", body)
        elif paired and not re.search("[;\n]", body) and re.search(r"(?<![\d,])0,\d", body):
            raise ValueError(f"line {first}: its commas are ambiguous; say decimal=',' or decimal='.'")
    printed = (depth > 0 and ";" not in body) or _is_printed(body, style.whole)
    if "j" in body and not re.search(
        r"(?:^|[\s,])[-+]?[\d.]++(?:e[-+]?\d++)?j", re.sub(r" ++(?=[-+])", "", body)
    ):
        body = re.sub(r"(?<=[\d.]) ++(?=[-+][\d.]++(?:e[-+]?\d++)?j)", "", body)  # NumPy pads "1. +2.j"
    rows = []
    # A form feed stands for a line end that does not end the row.
    joined = re.sub(
        r"(?:(,)|\.\.\.)\s++|\n\s*+(?=,)", lambda gap: (gap[1] or "") + " " + "\f" * gap[0].count("\n"), body
    )
    for text in re.split(r"(?<=[;\n])", joined_complex(joined)):
        if text.strip(" \t\f\n;"):
            rows.append(_cells(text.rstrip(";").replace("\f", "\n"), first, spaces=True))
        first += text.count("\n") + text.count("\f")
    sizes = [len(row) for row in rows]
    wrapped = ";" not in body and len(set(sizes[:-1])) == 1 and sizes[-1] < sizes[0]
    return [list(itertools.chain(*rows))] if printed or wrapped or not rows else rows


def _is_printed(body: str, whole: bool) -> bool:
    """Whether the lines are one row that NumPy wrapped, rather than the rows of a MATLAB matrix.

    NumPy gives every value the same width, indents by one space, and fills each line.
    """
    lines = (" " + body).split("\n")
    if len(lines) < 2 or re.search("[,;]", body):
        return False
    anchor, parts = r"\." if "." in body else r"\d\b", 2 if "j" in body else 1
    places = [[match.start() for match in re.finditer(anchor, text)][::parts] for text in lines]
    if not places[0] or any(row != places[0][: len(row)] for row in places):
        return False
    pitch = places[0][1] - places[0][0] if len(places[0]) > 1 else len(lines[0])
    full = pitch * (len(places[0]) + 1) >= _NUMPY_WIDTH
    return full or (not whole and len(lines) > 2 and bool(re.search(r"\.\d{8}", body)))


def _cells(text: str, line: int, *, spaces: bool) -> list[Line]:
    cells: list[Line] = []
    for match in _CELL.finditer(text):
        raw, cell = match[1], match[1].strip().strip("\"'")
        start = line + raw.count("\n", 0, len(raw) - len(raw.lstrip()))
        line += raw.count("\n")
        if not cell and match[0].endswith(","):
            raise ValueError(f"line {start}: a value is missing; write 0 if the tap is zero")
        words = cell.split()
        if spaces and ("," not in text or all(map(is_number, words))):
            cells += [(start, word.strip("\"'")) for word in words]
        elif cell:
            cells.append((start, cell))
    return cells
