"""A partial order that is built up one constraint at a time, and never allowed a cycle."""

from __future__ import annotations

from collections.abc import Iterable


class Precedence:
    """Numbered nodes, some of which come before others. Unordered nodes can be united.

    The layout asks thousands of questions of each small order, which is why this is not a networkx graph.
    """

    def __init__(self) -> None:
        self.later: list[set[int]] = []
        self.earlier: list[set[int]] = []
        self._heir: list[int] = []  # for each node, the one that it was united with, or else itself

    def new(self, *after: int) -> int:
        """Add a node that comes after these."""
        node = len(self._heir)
        self.later.append(set())
        self.earlier.append(set())
        self._heir.append(node)
        for other in after:
            self.add(other, node)
        return node

    def nodes(self) -> list[int]:
        """The nodes that stand for themselves."""
        return [node for node, heir in enumerate(self._heir) if node == heir]

    def find(self, node: int) -> int:
        """The node that stands for this one and all that it was united with."""
        heir = self._heir
        while heir[node] != node:
            node = heir[node]
        return node

    def add(self, first: int, second: int) -> None:
        """Put `first` before `second`. The caller knows that this makes no cycle."""
        first, second = self.find(first), self.find(second)
        if first != second:
            self.later[first].add(second)
            self.earlier[second].add(first)

    def allows(self, first: int, second: int) -> bool:
        """Whether `first` can still come before `second`."""
        goal, start = self.find(first), self.find(second)
        if not self.earlier[goal]:
            return goal != start
        seen, todo, later = {start}, [start], self.later
        while todo and goal not in seen:
            for node in later[todo.pop()]:
                if node not in seen:
                    seen.add(node)
                    todo.append(node)
        return goal not in seen

    def attempt(self, first: int, second: int) -> bool:
        """Put `first` before `second` if that is allowed."""
        if allowed := self.allows(first, second):
            self.add(first, second)
        return allowed

    def can_unite(self, a: int, b: int) -> bool:
        """Whether neither comes before the other."""
        return self.find(a) == self.find(b) or (self.allows(a, b) and self.allows(b, a))

    def unite(self, a: int, b: int) -> bool:
        """Make one node of two, if neither comes before the other."""
        a, b = self.find(a), self.find(b)
        if not self.can_unite(a, b):
            return False
        if a != b:
            self._heir[b] = a
            for out, back in (self.later, self.earlier), (self.earlier, self.later):
                for node in out[b]:
                    back[node].discard(b)
                    back[node].add(a)
                out[a] |= out[b]
                out[b] = set()
        return True

    def sorted(self) -> list[int]:
        """The nodes that stand for themselves, each after all that come before it."""
        waiting = [len(nodes) for nodes in self.earlier]
        found = [node for node in self.nodes() if not waiting[node]]
        for node in found:
            for after in self.later[node]:
                waiting[after] -= 1
                if not waiting[after]:
                    found.append(after)
        return found

    def closure(self) -> tuple[list[int], list[int]]:
        """Two lists of bit sets: for each node, all that come before it, and all that come after."""
        order, before, after = self.sorted(), [0] * len(self._heir), [0] * len(self._heir)
        for bits, steps, nodes in (before, self.earlier, order), (after, self.later, order[::-1]):
            for node in nodes:
                for other in steps[node]:
                    bits[node] |= bits[other] | 1 << other
        return before, after

    def spread(self, first: int, second: int, after: list[int]) -> None:
        """Bring the second list of `closure` up to date, now that `first` comes before `second`."""
        bits, todo = after[second] | 1 << second, [first]
        while todo:
            if not after[node := todo.pop()] >> second & 1:
                after[node] |= bits
                todo += self.earlier[node]


def reached(start: Iterable[int], steps: list[set[int]]) -> set[int]:
    """The nodes of `start`, and all that `steps` lead to from them."""
    seen = set(start)
    todo = list(seen)
    while todo:
        new = steps[todo.pop()] - seen
        seen |= new
        todo += new
    return seen
