"""Find the chains that a textbook stands upright: tapped delay lines, and summers in series."""

from __future__ import annotations

from dataclasses import replace

from flow._draw.figure import Figure, Line, Symbol


def form_ladders(figure: Figure) -> None:
    """Replace each such chain by one symbol."""
    _form_sums(figure)
    _form_taps(figure)


def _is_delay(symbol: Symbol) -> bool:
    return symbol.family == "Delay" and not symbol.caption and len(symbol.inputs) == 1


def _form_sums(figure: Figure) -> None:
    sources, readers = figure.sources(), figure.readers()

    def private(line: Line, reader: Symbol) -> Symbol | None:
        """What drives the line, if the line can vanish inside a ladder with `reader`."""
        source = sources[line]
        plain = len(readers[line]) == 1 and not line.name and not line.fault and source.frame is reader.frame
        return source if plain and not source.caption else None

    def carried(summer: Symbol) -> tuple[int, Symbol | None, Symbol] | None:
        """The port that brings in a running total, the delay on the way, and the summer before."""
        for port, line in enumerate(summer.inputs):
            before, link = private(line, summer), None
            if before is not None and _is_delay(before):
                before, link = private(before.inputs[0], summer), before
            if before is not None and before.family == "Summer" and summer.signs[port] == "+":
                return port, link, before
        return None

    carries = {
        s: carry
        for s in figure.symbols
        if s.family == "Summer" and len(s.inputs) > 1 and (carry := carried(s))
    }
    inner = {before for _, _, before in carries.values()}
    gone: set[Symbol] = set()
    for last in figure.symbols:
        if last.kind not in ("sum", "product"):
            continue
        last.links, last.joints = [None] * len(last.inputs), [last] * len(last.inputs)
        if last in inner or last.family != "Summer":
            continue
        chain = [last]
        while chain[-1] in carries:
            chain.append(carries[chain[-1]][2])
        inputs, signs, links, joints = list[Line](), list[str](), list[Symbol | None](), list[Symbol]()
        for summer in reversed(chain):
            skipped, link = carries[summer][:2] if summer in carries else (-1, None)
            for port, line in enumerate(summer.inputs):
                if port != skipped:
                    inputs.append(line)
                    signs.append(summer.signs[port])
                    links.append(link)
                    joints.append(summer)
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
        gone.update(chain[1:], filter(None, links))
        last.inputs, last.signs, last.links, last.joints = inputs, signs, links, joints
    figure.symbols = [symbol for symbol in figure.symbols if symbol not in gone]


def _form_taps(figure: Figure) -> None:
    readers = figure.readers()
    following: dict[Line, Symbol] = {}
    for line, fed in readers.items():
        delays = [symbol for symbol, _ in fed if _is_delay(symbol)]
        if len(delays) > 1:  # of several, one may lead on down a line while the rest are in branches
            delays = [d for d in delays if any(_is_delay(s) for s, _ in readers[d.outputs[0]])]
        if len(delays) == 1 < len(fed) and all(symbol.frame is delays[0].frame for symbol, _ in fed):
            following[line] = delays[0]
    inner = {delay.outputs[0] for delay in following.values()}
    ladders: dict[Symbol, Symbol | None] = {}
    for head, first in following.items():
        if head in inner:
            continue
        top = replace(head, name="", rate="", shows_width=False)
        for symbol, port in readers[head]:
            symbol.inputs[port] = top
        ladder = Symbol("taps", "", [head], [top], "taps", frame=first.frame, links=[None], ghost=head.ghost)
        line = head
        while line in following:
            delay = following[line]
            line = delay.outputs[0]
            ladder.outputs.append(line)
            ladder.links.append(delay)
            ladders[delay] = None
        ladders[first] = ladder
    figure.symbols = [kept for symbol in figure.symbols if (kept := ladders.get(symbol, symbol))]
