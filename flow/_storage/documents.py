"""JSON files from anywhere: bounded in size and depth, with typed fields and a version."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from flow._errors import GraphError
from flow._files import PathLike, decode_text, read_bytes, replacing

MAX_FILE_BYTES = 1 << 28
MAX_DEPTH = 32
MAX_VALUES = 1 << 24
"""Parsed values take many times the memory of their text, so they have a limit of their own."""

_REQUIRED = object()
_KINDS = {dict: "an object", list: "a list", str: "text", int: "a whole number", bool: "true or false"}
_PIECE = 1 << 20  # characters that are measured at a time
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{},'))


def read_json(path: PathLike, limit: int = MAX_FILE_BYTES) -> dict[str, Any]:
    """The JSON object in a file of at most `limit` bytes; else a `GraphError` that names the file."""
    try:
        return parse_json(read_bytes(path, limit))
    except ValueError as error:
        raise GraphError(f"cannot read {path}: {error}") from None


def parse_json(data: bytes, fallback: str | None = None) -> dict[str, Any]:
    """The JSON object in `data`, or ValueError. `fallback` is as for `decode_text`."""
    text = decode_text(data, fallback)
    if not text.lstrip().startswith("{"):
        raise ValueError("it does not hold a JSON object" if text.strip() else "it is empty")
    _check_structure(text.encode())
    try:
        document: dict[str, Any] = json.loads(text, object_pairs_hook=_object)
    except json.JSONDecodeError as error:
        raise ValueError(f"its JSON is damaged or cut short: {error}") from None
    return document


def write_json(document: Mapping[str, Any], path: PathLike, limit: int = MAX_FILE_BYTES) -> None:
    """Replace `path` with the document, unless `read_json` would refuse it."""
    data = (_layout(document, "") + "\n").encode("ascii")
    try:
        if len(data) > limit:
            raise ValueError(f"it would be larger than the limit of {limit / 2**20:g} MiB")
        _check_structure(data)
    except ValueError as error:
        raise GraphError(f"cannot write {path}: {error}") from None
    with replacing(path) as temporary:
        temporary.write_bytes(data)


def _layout(value: Any, indent: str) -> str:
    """JSON with one row of each table on a line, so that saved files read and compare well."""
    inner = indent + " "
    if isinstance(value, Mapping) and (not indent or any(map(_is_table, value.values()))):
        rows, ends = [f"{json.dumps(key)}: {_layout(item, inner)}" for key, item in value.items()], "{}"
    elif _is_table(value):
        rows, ends = [_layout(item, inner) for item in value], "[]"
    else:
        return json.dumps(value, allow_nan=False)
    return f"{ends[0]}\n{inner}" + f",\n{inner}".join(rows) + f"\n{indent}{ends[1]}"


def _is_table(value: object) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def _check_structure(data: bytes) -> None:
    """Measure depth and size before parsing, which would recurse and allocate."""
    # Escapes go first, so that every quotation mark that is left starts or ends a string.
    marks = data.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NOT_STRUCTURE)
    codes = np.frombuffer(marks, np.uint8)
    step = np.zeros(256, np.int8)  # what each character adds to the depth
    step[list(b"[{]}")] = 1, 1, -1, -1
    depth, values, quoted = 0, 0, False
    for start in range(0, len(codes), _PIECE):
        piece = codes[start : start + _PIECE]
        quotes = piece == ord('"')
        inside = np.logical_xor.accumulate(quotes) ^ quoted
        steps = step[piece[~(inside | quotes)]]
        if depth + steps.cumsum().max(initial=0) > MAX_DEPTH:
            raise ValueError(f"its JSON is nested more than {MAX_DEPTH} deep, which is the limit")
        depth += int(steps.sum())
        values += int((steps >= 0).sum())  # a value follows each comma and each opening bracket
        quoted = inside[-1]
        if values > MAX_VALUES:
            raise ValueError(f"it holds more than {MAX_VALUES:,} JSON values, which is the limit")


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for key, value in pairs:
        if key in result:
            raise ValueError(f"an object has the key {key!r:.60} twice; remove one")
        result[key] = value
    return result


def field(record: object, key: str, kind: type, default: Any = _REQUIRED) -> Any:
    """`record[key]`, which must be of this kind. With a `default` it may be absent or null."""
    if not isinstance(record, dict):
        raise GraphError(f"expected an object with '{key}', not {record!r:.60}")
    value = record.get(key)
    if value is None:
        if default is _REQUIRED:
            raise GraphError(f"'{key}' is missing")
        return default
    if kind is float and type(value) is int and abs(value) < 1 << 63:
        return float(value)
    if kind is int and type(value) is float and value.is_integer():
        return int(value)
    if type(value) is not kind:
        raise GraphError(f"'{key}' must be {_KINDS.get(kind, 'a number')}, not {value!r:.60}")
    return value


def check_version(document: object, format: str, newest: int) -> int:
    """The version of a document in this `format`, refusing other formats and later versions."""
    found = document.get("format") if isinstance(document, dict) else None
    if found != format:
        raise GraphError(f"it is not a {format} file" + (f"; its format is {found!r:.60}" if found else ""))
    version: int = field(document, "version", int)
    if version < 1:
        raise GraphError(f"{format} files have no version {version}")
    if version > newest:
        raise GraphError(
            f"it is version {version} of the format, newer than this bandflow reads "
            f"(up to version {newest}); upgrade bandflow"
        )
    return version
