"""Long calls into LAPACK or FLINT that Ctrl-C can stop.

Python acts on a signal only once such a call has returned, which can take a minute. So a long call is
made in a child process, which is killed if the wait for it is interrupted. A thread would not do: it
cannot be stopped, and FLINT holds the interpreter's lock.
"""

from __future__ import annotations

import contextlib
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from blocks.model import Array

Result = TypeVar("Result")

LONG_CALL = 1e10
"""Products of dense linear algebra in double precision that take a second or two."""

_POLL_SECONDS = 0.2  # Windows acts on Ctrl-C only between waits

_CHILD = """
import pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
function, arguments = pickle.load(sys.stdin.buffer)
try:
    outcome = function(*arguments)
except Exception as error:
    outcome = error
pickle.dump(outcome, sys.stdout.buffer, pickle.HIGHEST_PROTOCOL)
"""


def interruptibly(products: float, function: Callable[..., Result], *arguments: Any) -> Result:
    """Return `function(*arguments)`, which takes about this many `products`.

    The function, its arguments and its result must be picklable. Where no child can be run, the call
    is made in this process.
    """
    if products < LONG_CALL or not _python_can_be_started():
        return function(*arguments)
    try:
        outcome: Result = pickle.loads(_child_output(function, arguments))
    except Exception:  # the child did not start or was killed, or something else wrote to its output
        return function(*arguments)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def eigen_products(matrix: Array) -> float:
    """About how many products the eigenvalues or the Schur form of a general matrix take."""
    return (30.0 if np.iscomplexobj(matrix) else 10.0) * len(matrix) ** 3


def each_matrix(products: float, function: Callable[[Array], Array], matrices: Array) -> Array:
    """Apply a function of NumPy's linear algebra to a stack of matrices, each costing these `products`."""
    batch = max(1, int(LONG_CALL / products))
    batches = (matrices[start : start + batch] for start in range(0, len(matrices), batch))
    return np.concatenate([interruptibly(products, function, each) for each in batches])


def _python_can_be_started() -> bool:
    """Whether `sys.executable` is Python. Where Python is frozen or embedded, it may be the application."""
    return not getattr(sys, "frozen", False) and Path(sys.executable or "").name.lower().startswith("python")


def _child_output(function: Callable[..., Any], arguments: tuple[Any, ...]) -> bytes:
    """Make the call in a child, and return the pickle of its result or of its exception."""
    # Files, unlike pipes, never block, so the only wait is the one that a signal can end.
    with tempfile.TemporaryFile() as request, tempfile.TemporaryFile() as reply:
        pickle.dump(sys.path, request)
        pickle.dump((function, arguments), request, pickle.HIGHEST_PROTOCOL)
        request.seek(0)
        command = [sys.executable, "-P", "-c", _CHILD]
        child = subprocess.Popen(command, stdin=request, stdout=reply, stderr=subprocess.DEVNULL)
        try:
            while child.poll() is None:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    child.wait(_POLL_SECONDS)
        finally:
            child.kill()
            child.wait()
        reply.seek(0)
        return reply.read()
