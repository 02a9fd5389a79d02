"""Put a figure's symbols in an order that follows from its wiring and its ports, not from its statements."""

from __future__ import annotations

from collections import deque

import networkx as nx

from flow._draw.figure import Figure, Symbol

_ROUNDS = 6  # of telling unread symbols apart, each by one more step back


def put_in_order(figure: Figure) -> None:
    """Put the inputs first, then what each output needs, then the feedback paths, and last what is unread."""
    sources = figure.sources()
    feeds = {symbol: [sources[line] for line in symbol.inputs] for symbol in figure.symbols}
    graph = nx.DiGraph((source, symbol) for symbol, fed in feeds.items() for source in fed)
    graph.add_nodes_from(figure.symbols)
    loop = {symbol: k for k, group in enumerate(nx.strongly_connected_components(graph)) for symbol in group}
    layers = nx.bfs_layers(graph, [symbol for symbol in figure.symbols if not symbol.inputs])
    depth = {symbol: k for k, layer in enumerate(layers) for symbol in layer}

    def terminals(kind: str) -> list[Symbol]:
        return sorted((s for s in figure.symbols if s.kind == kind and s.port >= 0), key=lambda s: s.port)

    found = dict.fromkeys(terminals("input"))
    seen = set(found)

    def gather(roots: list[Symbol]) -> None:
        """Add each root after all that feeds it. Whatever feeds it from further round a loop comes later."""
        waiting = deque(roots)
        while waiting:
            root = waiting.popleft()
            stack = [] if root in seen else [(root, iter(feeds[root]))]
            seen.add(root)
            while stack:
                symbol, rest = stack[-1]
                if (source := next((s for s in rest if s not in seen), None)) is None:
                    found[stack.pop()[0]] = None
                elif loop[source] == loop[symbol] and depth.get(source, 0) > depth.get(symbol, 0):
                    waiting.append(source)
                else:
                    seen.add(source)
                    stack.append((source, iter(feeds[source])))

    gather(terminals("output"))
    unread = [symbol for symbol in figure.symbols if symbol not in seen]
    # Nothing leads back to these, so they are told apart by what they are and by what feeds them.
    mark = {symbol: k for k, symbol in enumerate(found)}
    for _ in range(_ROUNDS if unread else 0):
        keys = {
            s: ([mark.get(f, -1) for f in feeds[s]], s.family, s.text, s.caption, s.signs, s.port)
            for s in unread
        }
        unread.sort(key=keys.__getitem__)
        for k, symbol in enumerate(unread):
            tied = k and keys[symbol] == keys[unread[k - 1]]
            mark[symbol] = mark[unread[k - 1]] if tied else len(found) + k
    gather(sorted(unread, key=lambda symbol: bool(graph.succ[symbol])))
    figure.symbols = list(found)
