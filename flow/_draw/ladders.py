"""Treat a long tapped delay line, or many summers in series, as one symbol while rungs are left out."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from flow._draw.figure import Figure, Line, Reader, Symbol


class _Total(NamedTuple):
    """An input `port` of a summer that only another `summer` feeds, perhaps through a `delay`."""

    port: int
    delay: Symbol | None
    summer: Symbol


def form_ladders(figure: Figure, most: int) -> None:
    """Replace by one symbol each such chain that has more than `most` rungs, or a ghost among them."""
    _form_sums(figure, most)
    _form_taps(figure, most)


def open_ladders(figure: Figure) -> None:
    """Turn what is left of each ladder back into single delays and summers."""
    symbols: list[Symbol] = []
    for symbol in figure.symbols:
        if symbol.kind == "taps":
            line = symbol.inputs[0]
            for link, tap in zip(symbol.links, symbol.outputs, strict=True):
                if link is None:
                    symbols.append(Symbol("gate", "", [line], [tap], frame=symbol.frame))
                    line = tap
                elif tap.ghost:  # the delay line goes on past the taps that are left out
                    onward = Line(tap.width, is_complex=tap.is_complex)
                    symbols.append(_link(link, line, onward, is_gap=True))
                    symbols.append(Symbol("gate", "", [onward], [tap], frame=symbol.frame, ghost=True))
                    line = onward
                else:
                    symbols.append(_link(link, line, tap, is_gap=False))
                    line = tap
        elif any(symbol.links):
            summer = replace(symbol, inputs=[], signs=[], links=[])
            for line, sign, link in zip(symbol.inputs, symbol.signs, symbol.links, strict=True):
                if link is not None and summer.inputs:
                    total, late = summer.inputs[0], Line(line.width, is_complex=line.is_complex)
                    if summer.signs != ["+"]:
                        total = Line(line.width, is_complex=line.is_complex)
                        symbols.append(replace(summer, outputs=[total], caption=""))
                    symbols.append(_link(link, total, late, line.ghost))
                    summer = replace(summer, inputs=[late], signs=["+"])
                summer.inputs.append(line)
                summer.signs.append(sign)
            symbols.append(summer)
        else:
            symbols.append(symbol)
    figure.symbols = symbols


def _link(delay: Symbol, before: Line, after: Line, is_gap: bool) -> Symbol:
    return replace(delay, kind="gap" if is_gap else "box", inputs=[before], outputs=[after], ghost=False)


def _is_long(rungs: list[Line], most: int) -> bool:
    return len(rungs) > most or 0 < sum(line.ghost for line in rungs) < len(rungs)


def _is_delay(symbol: Symbol) -> bool:
    return symbol.family == "Delay" and not symbol.caption and len(symbol.inputs) == 1


def _form_sums(figure: Figure, most: int) -> None:
    """Let the last of each long series of summers take all their inputs, and the delays between them."""
    sources, readers = figure.sources(), figure.readers()

    def private(line: Line, reader: Symbol) -> Symbol | None:
        """What drives the line, if the line can vanish inside a ladder with `reader`."""
        source = sources[line]
        plain = (
            len(readers[line]) == 1
            and not (line.name or line.fault or source.fault)
            and source.frame is reader.frame
        )
        return source if plain and not source.caption else None

    def totals(summer: Symbol) -> list[_Total]:
        found = []
        for port, line in enumerate(summer.inputs):
            before, link = private(line, summer), None
            if before is not None and _is_delay(before):
                before, link = private(before.inputs[0], summer), before
            if before is not None and before.family == "Summer":
                found.append(_Total(port, link, before))
        return found

    def carried(summer: Symbol) -> _Total | None:
        """The input that is the running total, if any. A summer that ends a branch does not count."""
        found = totals(summer)
        running = [total for total in found if len(found) == 1 or len(totals(total.summer)) > 1]
        return next((total for total in running if summer.signs[total.port] == "+"), None)

    carries = {
        s: carry
        for s in figure.symbols
        if s.family == "Summer" and len(s.inputs) > 1 and (carry := carried(s))
    }
    inner = {total.summer for total in carries.values()}
    gone: set[Symbol] = set()
    for last in figure.symbols:
        if last.kind not in ("sum", "product"):
            continue
        last.links = [None] * len(last.inputs)
        if last in inner or last.family != "Summer":
            continue
        chain = [last]
        while chain[-1] in carries:
            chain.append(carries[chain[-1]].summer)
        inputs, signs, links = list[Line](), list[str](), list[Symbol | None]()
        for summer in reversed(chain):
            total = carries.get(summer)
            link = total.delay if total else None
            for port, line in enumerate(summer.inputs):
                if total is None or port != total.port:
                    inputs.append(line)
                    signs.append(summer.signs[port])
                    links.append(link)
                    link = None
        # The delay in front of the first summer belongs to the ladder too.
        for port in range(2 if len(inputs) > 1 and links[1] is None else 0):
            first = private(inputs[port], last)
            if (
                first
                and _is_delay(first)
                and (any(links) or sources[first.inputs[0]].family == "Interpolator")
            ):
                inputs[:2], signs[:2] = [first.inputs[0], inputs[1 - port]], [signs[port], signs[1 - port]]
                links[1] = first
                break
        if not _is_long(inputs, most):
            continue
        gone.update(chain[1:], filter(None, links))
        last.inputs, last.signs, last.links = inputs, signs, links
    figure.symbols = [symbol for symbol in figure.symbols if symbol not in gone]


def _form_taps(figure: Figure, most: int) -> None:
    """Replace each long tapped delay line by one symbol that has an output for every tap."""
    readers = figure.readers()

    def destination(symbol: Symbol) -> Symbol:
        """Where the plain series that starts with `symbol` ends."""
        seen = set()
        while len(symbol.inputs) == len(symbol.outputs) == 1 and symbol not in seen:
            seen.add(symbol)
            if len(fed := readers[symbol.outputs[0]]) != 1:
                break
            symbol = fed[0].symbol
        return symbol

    def delays(line: Line) -> list[Symbol]:
        found = [symbol for symbol, _ in readers[line] if _is_delay(symbol)]
        if len(found) > 1:  # those that lead on down a line, as opposed to into a branch
            found = [d for d in found if any(_is_delay(s) for s, _ in readers[d.outputs[0]])]
        tapped = len(readers[line]) > 1 and len({symbol.frame for symbol, _ in readers[line]}) == 1
        return found if tapped else []

    following = {line: delays(line) for line in readers}
    inner = {delay.outputs[0] for found in following.values() for delay in found}
    ladders: dict[Symbol, Symbol | None] = {}
    for head, firsts in following.items():
        if not firsts or (head in inner and len(firsts) == 1):
            continue
        others = [reader for reader in readers[head] if reader.symbol not in firsts]
        bound: dict[Symbol, list[Reader]] = {}
        for reader in others:
            bound.setdefault(destination(reader.symbol), []).append(reader)
        for first in firsts:
            # Where several delay lines share a start, a tap there goes with the line whose sum it joins.
            ends = dict.fromkeys(destination(symbol) for symbol, _ in readers[first.outputs[0]])
            own = others if len(firsts) == 1 else [reader for end in ends for reader in bound.pop(end, [])]
            links = [first]
            while len(more := following[links[-1].outputs[0]]) == 1:
                links += more
            top = replace(head, name="", rate="", shows_width=False)
            taps = [top, *(link.outputs[0] for link in links)]
            if not _is_long(taps, most):
                continue
            for symbol, port in own:
                symbol.inputs[port] = top
            ladders.update(dict.fromkeys(links))
            ladders[first] = Symbol(
                "taps", "", [head], taps, "taps", frame=first.frame, links=[None, *links], ghost=head.ghost
            )
    figure.symbols = [kept for symbol in figure.symbols if (kept := ladders.get(symbol, symbol))]
