"""Find the symbols that `place=` names."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from flow._draw.figure import Cell, Figure, Symbol
from flow._errors import GraphError
from flow._wire.names import resolve


def find_placed(figure: Figure, place: Mapping[str, Cell]) -> dict[Symbol, Cell]:
    """The cell of each symbol. A name is a whole path, or the end of just one."""
    shown: dict[str, list[Symbol]] = {}
    for symbol in figure.symbols:
        if symbol.path and not symbol.ghost and symbol.kind != "gap":
            shown.setdefault(symbol.path, []).append(symbol)
    names: dict[Symbol, str] = {}
    for name in place:
        try:
            found = shown[resolve(name, shown, "block, input or output", "the picture")]
        except GraphError as error:
            cure = "" if error.blocks else ". depth= opens nested graphs, and branches= shows more branches"
            raise GraphError(f"place= names {name!r}, but {error}{cure}", error.blocks) from None
        if len(found) > 1:
            raise ValueError(
                f"place= names {name!r}, which {len(found)} symbols share; rename one, or leave lanes closed"
            )
        if names.setdefault(found[0], name) != name:
            raise ValueError(f"place= has both {names[found[0]]!r} and {name!r}, which are the same block")
    cells = {symbol: place[name] for symbol, name in names.items()}
    _drop_inputs(figure, cells)
    return cells


def _drop_inputs(figure: Figure, cells: dict[Symbol, Cell]) -> None:
    """Take from `cells` each input that is placed straight over or under its summer or multiplier.

    It is marked to enter upright instead, through any gain on its way.
    """
    readers = figure.readers() if cells else {}
    for symbol, (column, row) in list(cells.items()):
        reader = symbol
        while reader is symbol or (reader.kind == "gain" and reader not in cells):
            if symbol.kind != "input" or len(fed := readers[reader.outputs[0]]) != 1:
                break
            reader = fed[0].symbol
        if reader.kind in ("sum", "product") and len(reader.inputs) == 2 and reader in cells:
            between = [r for c, r in cells.values() if c == column and (r - row) * (r - cells[reader][1]) < 0]
            if reader is not symbol and cells[reader][0] == column and not between:
                symbol.drops_from = "above" if row < cells[reader][1] else "below"
                del cells[symbol]


def opens_a_placed_graph(figure: Figure, names: Collection[str]) -> bool:
    """Whether one of the names is that of a nested graph, which has to stay closed to be placed."""
    return any(f"/{name}/" in f"/{symbol.path}" for name in names for symbol in figure.symbols)
