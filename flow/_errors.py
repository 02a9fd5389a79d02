"""What a refused graph raises, and how a doubtful one warns."""

from __future__ import annotations

import functools
import inspect
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

from blocks.model import printable

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_NAMES_SHOWN = 4  # in a message

_NOT_THE_USERS = ("flow", "graphs", "numpy", "contextlib", "functools")  # the last three supply decorators

_recorded: ContextVar[list[str] | None] = ContextVar("recorded warnings", default=None)


class GraphError(ValueError):
    """A graph cannot be built or run as wired.

    Attributes
    ----------
    blocks : tuple of str
        The names of the blocks at fault.
    """

    def __init__(self, message: str, blocks: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.blocks = tuple(blocks)

    @printable
    def __str__(self) -> str:
        return super().__str__()


class DelayFreeLoopError(GraphError):
    """A loop has no delay in it. `blocks` lists the loop in signal order."""


class RateError(GraphError):
    """Wires at different rates meet. `blocks` names where."""


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Turn a block's own complaint into a `GraphError` that says which block it is."""
    try:
        yield
    except ValueError as error:
        raise GraphError(f"block '{name}': {error}", [name]) from None
    except MemoryError as error:
        raise _too_large(error, f"for block '{name}'", "make it smaller", [name]) from None


def within_memory(
    purpose: str,
    cure: str = "use shorter delays and filters, or fewer lanes or channels",
    blame: Callable[..., Sequence[str]] = lambda *arguments, **options: (),
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Make a function that runs out of memory raise a `GraphError`, which says what would help.

    `blame` is given the function's arguments, and names the blocks that are too large.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(function)
        def guarded(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
            try:
                return function(*arguments, **options)
            except MemoryError as error:
                traceback.clear_frames(error.__traceback__)  # `blame` may need the memory
                blocks = blame(*arguments, **options)
                because = f", because of {quoted(blocks)}" if blocks else ""
                raise _too_large(error, purpose + because, cure, blocks) from None

        return guarded

    return decorate


def _too_large(error: MemoryError, purpose: str, cure: str, blocks: Sequence[str] = ()) -> GraphError:
    traceback.clear_frames(error.__traceback__)  # or the exception would keep the failed work's arrays alive
    return GraphError(f"there is not enough memory {purpose}; {cure}", blocks)


def quoted(names: Iterable[str]) -> str:
    """A few names, for a message."""
    names = list(dict.fromkeys(names))
    shown = ", ".join(f"'{name}'" for name in names[:_NAMES_SHOWN])
    return f"{shown} and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else shown


def warn(message: str) -> None:
    """Warn at the line of the user's program that led here, however deep in the library this is."""
    if (recorded := _recorded.get()) is not None:
        recorded.append(message)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


@contextmanager
def recording_warnings() -> Iterator[list[str]]:
    """List the messages that this thread gives to `warn` meanwhile. They are shown as usual."""
    messages: list[str] = []
    token = _recorded.set(messages)
    try:
        yield messages
    finally:
        _recorded.reset(token)
