"""Keep compiled streams from one whole signal to the next, in bounded memory.

Each graph has a shelf of streams, which goes when the graph does. A stream is lent to one call at a time,
so threads neither share state nor wait for each other. Finding one takes no lock that a forked child could
wait for: a stream that was in use during the fork is passed over there, and in time dropped.
"""

from __future__ import annotations

import gc
import itertools
import sys
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from flow._errors import recording_warnings, warn
from flow._forks import compiling
from flow._run.records import RecordPlan
from flow._run.stream import Stream
from flow._run.users_code import UsersCode
from flow._wire.diagram import Diagram

# Over all graphs. Beyond either limit, the streams that have gone unused for longest are dropped.
_MOST_BYTES = 256 << 20
_MOST_STREAMS = 128

_CONTAINERS = (dict, list, tuple, set, frozenset)
_MOST_COUNTED_SINGLY = 64  # rows of a table; in a longer one, all are taken to be as large as the first
_OUR_DATA = ("flow.", "blocks.model.")  # the modules whose objects are counted as a stream's own

Compiled = tuple[Stream, RecordPlan | None]
"""A stream, and how it runs a signal that is aligned or padded."""

_shelves: weakref.WeakSet[Shelf] = weakref.WeakSet()  # those that hold anything
_uses = itertools.count()


class Loan:
    """A stream in whatever state its last user left it. A `with` statement gives it back."""

    def __init__(self, diagram: Diagram, compile_: Callable[[], Compiled]) -> None:
        with recording_warnings() as self.warnings:
            self.stream, self.plan = compile_()
        self.diagram, self.users_code = diagram, UsersCode(self.stream._checked())
        # Each further worker may come to have a copy of the buffers.
        self.size = _held_bytes(self.stream, self.plan) * self.stream._workers
        self.last_use = next(_uses)
        self.lent = threading.Lock()
        self.lent.acquire()

    def __enter__(self) -> Loan:
        return self

    def __exit__(self, *_: object) -> None:
        self.lent.release()


class Shelf:
    """The streams that are kept for one graph."""

    def __init__(self) -> None:
        # The tuples are replaced and never changed, so they can be read while another thread compiles.
        self._loans: dict[Hashable, tuple[Loan, ...]] = {}

    def lend(self, diagram: Diagram, key: Hashable, compile_: Callable[[], Compiled]) -> Loan:
        """Return what `compile_` makes of the graph as it is now. The `key` holds all else that it uses.

        The warnings of the compile are given every time.
        """
        for loan in self._loans.get(key, ()):
            if loan.diagram is diagram and not loan.lent.locked():
                if loan.users_code.has_changed():
                    self._drop(lambda kept: kept is loan)  # noqa: B023 (it is called at once)
                elif loan.lent.acquire(False):
                    return _renewed(loan)
        loan = Loan(diagram, compile_)
        self._keep(key, loan)
        return loan

    def _keep(self, key: Hashable, loan: Loan) -> None:
        with compiling():
            self._drop(lambda kept: kept.diagram is not loan.diagram)  # the graph has been wired further
            if loan.size > _MOST_BYTES:
                return
            self._loans[key] = (*self._loans.get(key, ()), loan)
            _shelves.add(self)
            surplus = _surplus([kept for shelf in _shelves for kept in shelf._all()])
            for shelf in list(_shelves) if surplus else ():
                shelf._drop(surplus.__contains__)

    def _all(self) -> list[Loan]:
        return [loan for loans in self._loans.values() for loan in loans]

    def _drop(self, unwanted: Callable[[Loan], bool]) -> None:
        with compiling():
            rest = {key: tuple(itertools.filterfalse(unwanted, loans)) for key, loans in self._loans.items()}
            self._loans = {key: loans for key, loans in rest.items() if loans}
            if not self._loans:
                _shelves.discard(self)


def _renewed(loan: Loan) -> Loan:
    """Note that a stream is used again, and repeat its warnings."""
    loan.last_use = next(_uses)
    try:
        for message in loan.warnings:
            warn(message)
    except BaseException:  # the user may have made warnings errors
        loan.lent.release()
        raise
    return loan


def _surplus(loans: list[Loan]) -> set[Loan]:
    """Return those that must go for the rest to be within the limits."""
    newest_first = sorted(loans, key=lambda loan: loan.last_use, reverse=True)
    totals = itertools.accumulate(loan.size for loan in newest_first)
    fitting = sum(total <= _MOST_BYTES for total in totals)
    return set(newest_first[min(fitting, _MOST_STREAMS) :])


def _held_bytes(*roots: object) -> int:
    """Return the memory that some of the engine's objects keep alive, apart from the graph's own blocks.

    The buffers alone would not do, since the terms of a large matrix take several times as much.
    """
    seen: set[int] = set()
    followed: dict[type, bool] = {}
    found: list[Any] = list(roots)
    total = 0
    while found:
        item = found.pop()
        if id(item) in seen:
            continue
        seen.add(id(item))
        total += sys.getsizeof(item)
        if (kind := type(item)) not in followed:
            followed[kind] = issubclass(kind, _CONTAINERS) or kind.__module__.startswith(_OUR_DATA)
        if kind in (list, tuple) and len(item) > _MOST_COUNTED_SINGLY and _is_row(item[0]):
            total += len(item) * _held_bytes(item[0])
        elif followed[kind]:
            found += gc.get_referents(item)
        elif kind is np.ndarray:  # a view has its numbers in another array
            found.append(item.base)
    return total


def _is_row(item: object) -> bool:
    """Whether it is a tuple of plain numbers, as each tap of a filter is."""
    return isinstance(item, tuple) and all(isinstance(value, int | float | complex) for value in item)
