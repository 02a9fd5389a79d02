"""Diagrams as JSON: a table of blocks and a table of graphs, so the file is flat at any nesting."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np

from blocks import Block
from blocks.model import whole
from flow._errors import GraphError
from flow._files import PathLike
from flow._limits import MAX_BLOCKS
from flow._storage.documents import check_version, field, read_json, write_json
from flow._storage.parameters import decode_block, encode_block
from flow._wire.diagram import Diagram, Input, Part, Port, Unclosed, ports

FORMAT, VERSION = "bandflow graph", 2
_VERSION_WITHOUT_EXPRESSIONS = 1  # which is written where it will do, so that older releases read the file
MAX_BLOCK_BYTES = 1 << 29
_BYTES_PER_ITEM = 8  # of a tuple

T = TypeVar("T")


def save_graph(diagram: Diagram, path: PathLike) -> None:
    """See `Graph.save`."""
    write_json(encode(diagram), path)


def load_graph(path: PathLike) -> Diagram:
    """See `Graph.load`."""
    document = read_json(path)
    try:
        return decode(document)
    except GraphError as error:
        raise GraphError(f"cannot load {path}: {error}") from None


def encode(diagram: Diagram) -> dict[str, Any]:
    """The diagram as plain data. Each graph comes after those it holds, and `diagram` last."""
    blocks: dict[Block, int] = {}
    graphs: dict[Diagram, int] = {}
    seen: dict[int, int] = {}  # by identity, since hashing a block reads all its coefficients

    def part(item: Block | Diagram | Input | Unclosed, sources: Sequence[Port]) -> dict[str, Any]:
        if isinstance(item, Input):
            rate = None if item.rate is None else str(item.rate)
            extras = {"width": item.width, "rate": rate, "adaptive": item.adaptive, "real": item.real}
            return {"input": item.name} | {key: value for key, value in extras.items() if value}
        if isinstance(item, Unclosed):
            return {"feedback": item.name}
        wires = [[int(index), int(output)] for index, output in sources]
        if isinstance(item, Diagram):
            return {"graph": graphs[item], "from": wires}
        if id(item) not in seen:
            seen[id(item)] = blocks.setdefault(item, len(blocks))
        return {"block": seen[id(item)], "from": wires}

    records: list[dict[str, Any]] = []
    todo = [(diagram, False)]  # with whether the graphs that it holds have been written
    while todo:
        current, ready = todo.pop()
        if current in graphs:
            continue
        if not ready:
            todo.append((current, True))
            todo += [(item, False) for item, _ in reversed(current.parts) if isinstance(item, Diagram)]
            continue
        graphs[current] = len(records)
        records.append({"name": current.name, "parts": [part(*each) for each in current.parts]})
        for key, named in ("outputs", current.outputs), ("labels", current.labels):
            records[-1][key] = [{"name": name, "from": list(map(int, port))} for name, port in named.items()]
        shown = [
            {"part": k, "text": item._shown}
            for k, (item, _) in enumerate(current.parts)
            if isinstance(item, Block) and item._shown is not None
        ]
        if shown:
            records[-1]["shown"] = shown
    return {
        "format": FORMAT,
        "version": VERSION if any(block._expressions for block in blocks) else _VERSION_WITHOUT_EXPRESSIONS,
        "blocks": list(map(encode_block, blocks)),
        "graphs": records,
    }


def decode(document: object) -> Diagram:
    """The inverse of `encode`. Anything malformed raises `GraphError`, saying where."""
    check_version(document, FORMAT, VERSION)
    blocks: list[Block] = []
    graphs: list[Diagram] = []
    held = 0
    for k, record in enumerate(_table(document, "blocks")):
        blocks.append(_at(f"block {k}", decode_block, record))
        # A few bytes of parameters can ask for megabytes, as in Split(65536).
        held += sum(map(_bytes_held, vars(blocks[-1]).values()))
        if held > MAX_BLOCK_BYTES:
            raise GraphError(f"its blocks take more than the limit of {MAX_BLOCK_BYTES >> 20} MiB")
    for k, record in enumerate(_table(document, "graphs")):
        graphs.append(_at(f"graph {k}", _graph, record, blocks, graphs))
    if not graphs:
        raise GraphError("'graphs' is empty")
    return graphs[-1]


def _bytes_held(value: object) -> int:
    """Roughly how much memory one attribute of a block takes."""
    if isinstance(value, np.ndarray):
        return value.nbytes
    return _BYTES_PER_ITEM * len(value) if isinstance(value, tuple) else 0


def _at(place: str, read: Callable[..., T], *arguments: object) -> T:
    """Call `read`, and put the `place` in the file in front of any error that it raises."""
    try:
        return read(*arguments)
    except (ValueError, OverflowError) as error:
        raise GraphError(f"{place}: {error}") from None


def _table(record: object, key: str) -> list[Any]:
    rows: list[Any] = field(record, key, list)
    if len(rows) > MAX_BLOCKS:
        raise GraphError(f"'{key}' has {len(rows):,} entries, above the limit of {MAX_BLOCKS:,}")
    return rows


def _graph(record: object, blocks: Sequence[Block], graphs: Sequence[Diagram]) -> Diagram:
    rows = _table(record, "parts")
    items = [_at(f"part {k}", _item, row, blocks, graphs) for k, row in enumerate(rows)]
    if field(record, "shown", list, None):
        _at("shown", _show, items, _table(record, "shown"))
    input_counts = [ports(item)[0] for item in items]
    output_counts = [ports(item)[1] for item in items]

    def port(pair: object) -> Port:
        if not (isinstance(pair, list) and len(pair) == 2 and type(pair[0]) is type(pair[1]) is int):
            raise GraphError(f"a wire is [part, output], not {pair!r:.60}")
        index, output = pair
        if not (0 <= index < len(items) and 0 <= output < output_counts[index]):
            raise GraphError(f"there is no output {output} of part {index} to take a wire from")
        return index, output

    def part(k: int) -> Part:
        sources = field(rows[k], "from", list, [])
        if len(sources) != input_counts[k]:
            raise GraphError(f"it takes {input_counts[k]} input(s) but 'from' gives {len(sources)}")
        return Part(items[k], tuple(map(port, sources)))

    def named(key: str) -> dict[str, Port]:
        entries = _table(record, key)
        _distinct([_name(entry, "name") for entry in entries])
        return {entry["name"]: port(entry.get("from")) for entry in entries}

    _at("inputs", _distinct, [item.name for item in items if isinstance(item, Input)])
    parts = tuple(_at(f"part {k}", part, k) for k in range(len(rows)))
    name = field(record, "name", str, None) or None
    return Diagram(name, parts, _at("outputs", named, "outputs"), _at("labels", named, "labels"))


def _show(items: list[Any], entries: Sequence[object]) -> None:
    """Give blocks the texts that they are drawn with in place of their names."""
    for entry in entries:
        index = field(entry, "part", int)
        if not (0 <= index < len(items) and isinstance(items[index], Block)):
            raise GraphError(f"part {index} is not a block")
        items[index] = items[index]._shown_as(field(entry, "text", str))


def _item(row: Any, blocks: Sequence[Block], graphs: Sequence[Diagram]) -> Block | Diagram | Input | Unclosed:
    keys = set(row) if isinstance(row, dict) else set()
    if keys == {"block", "from"}:
        return _entry(row, "block", blocks)
    if keys == {"graph", "from"}:
        return _entry(row, "graph", graphs)
    if keys == {"feedback"}:
        return Unclosed(_name(row, "feedback"))
    if "input" not in keys or keys - {"input", "width", "rate", "adaptive", "real"}:
        raise GraphError(f"{row!r:.80} is not an input, a feedback signal, or a block or graph with 'from'")
    width, rate = field(row, "width", int, None), field(row, "rate", str, None)
    if rate is not None and not re.fullmatch(r"[1-9][0-9]{0,99}(/[1-9][0-9]{0,99})?", rate):
        raise GraphError(f"a rate is a positive fraction such as '3/2', not {rate!r:.60}")
    return Input(
        _name(row, "input"),
        None if width is None else whole(width, "an input's width"),
        None if rate is None else Fraction(rate),
        adaptive=field(row, "adaptive", bool, False),
        real=field(row, "real", bool, False),
    )


def _entry(row: object, key: str, table: Sequence[T]) -> T:
    index: int = field(row, key, int)
    if not 0 <= index < len(table):
        raise GraphError(f"it uses {key} {index}, which is not defined before it")
    return table[index]


def _name(record: object, key: str) -> str:
    name: str = field(record, key, str)
    if not name:
        raise GraphError(f"'{key}' must not be empty")
    return name


def _distinct(names: Sequence[str]) -> None:
    seen = set()
    for name in names:
        if name in seen:
            raise GraphError(f"two are called {name!r:.60}")
        seen.add(name)
