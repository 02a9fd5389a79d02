"""Blocks as JSON: a type's name and the arguments that build it again."""

from __future__ import annotations

import difflib
from fractions import Fraction
from typing import Any

import numpy as np

import blocks
from blocks import Block, Chain
from blocks.model import registered
from flow._errors import GraphError
from flow._storage.arrays import decode_array, encode_array
from flow._storage.documents import field
from flow._storage.expressions import decode_expressions, encode_expressions

_BUILT_IN: dict[str, type[Block]] = {
    name: kind
    for name in blocks.__all__
    if isinstance(kind := getattr(blocks, name), type)
    and issubclass(kind, Block)
    and kind not in (Block, Chain)
}


def encode_block(block: Block) -> dict[str, Any]:
    """The record of a block, whose class is built in or registered."""
    kind, called = type(block), f"block {block.name!r}" if block.name else f"a {type(block).__name__} block"
    try:
        if _BUILT_IN.get(kind.__name__) is kind:
            record = {"type": kind.__name__}
        else:
            record = {"class": _registered_name(kind)}
            block.replace()  # which fails if its parameters would not build it again
        named = {} if block.name is None else {"name": block.name}
        values = {**block.parameters(), **block._expressions}
        parameters = {
            k: encode_expressions(v) if k in block._expressions else _encode(v) for k, v in values.items()
        }
        return {**record, **named, "parameters": parameters}
    except (TypeError, GraphError) as error:
        raise GraphError(f"{called} cannot be saved: {error}", [block.name or kind.__name__]) from None


def decode_block(record: object) -> Block:
    """Build a block through its constructor, which checks every parameter."""
    kind = _class_of(record)
    parameters = {key: _decode(value) for key, value in field(record, "parameters", dict, {}).items()}
    try:
        return kind(**parameters, name=field(record, "name", str, None))
    except (TypeError, ValueError, ArithmeticError, LookupError, AttributeError) as error:
        raise GraphError(f"{error!s:.300}") from None


def _class_of(record: object) -> type[Block]:
    if (name := field(record, "class", str, None)) is not None:
        kind = registered().get(name)
        if not (isinstance(kind, type) and issubclass(kind, Block)):
            raise GraphError(f"the class {name!r:.60} is not registered; pass it to blocks.register first")
        return kind
    if (name := field(record, "type", str)) not in _BUILT_IN:
        near = difflib.get_close_matches(name[:60], _BUILT_IN, 1)
        cure = f"did you mean {near[0]}?" if near else "a later bandflow may have it"
        raise GraphError(f"there is no block of type {name!r:.60}; {cure}")
    return _BUILT_IN[name]


def _registered_name(code: object) -> str:
    for name, known in registered().items():
        if known is code:
            return name
    name = getattr(code, "__name__", "function")
    raise GraphError(f"a saved graph holds no code; call blocks.register({name}) before saving and loading")


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return encode_array(value)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, slice):
        return {"slice": [value.start, value.stop, value.step]}
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    if isinstance(value, Fraction):
        return {"fraction": [value.numerator, value.denominator]}
    if isinstance(value, complex) or (isinstance(value, float) and not np.isfinite(value)):
        return {"number": encode_array(np.array(value))}
    if callable(value):
        return {"function": _registered_name(value)}
    if not isinstance(value, str | int | float | None):
        raise GraphError(
            f"a file holds numbers, text, arrays and lists of them, not a {type(value).__name__}"
        )
    return value


def _decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return list(map(_decode, value)) if isinstance(value, list) else value
    if "expressions" in value:
        return decode_expressions(value)
    if "fraction" in value:
        pair = field(value, "fraction", list)
        if [type(n) for n in pair] != [int, int] or not pair[1]:
            raise GraphError("a fraction needs a numerator and a denominator")
        return Fraction(*pair)
    if "number" in value:
        return decode_array(value["number"]).item()
    if "slice" in value:
        if len(bounds := field(value, "slice", list)) != 3:
            raise GraphError("a slice needs a start, a stop and a step")
        return slice(*bounds)
    if "function" in value:
        if (name := field(value, "function", str)) not in registered():
            raise GraphError(f"the function {name!r:.60} is not registered; pass it to blocks.register first")
        return registered()[name]
    return decode_array(value)
