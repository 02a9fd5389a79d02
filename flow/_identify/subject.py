"""Calling the code under test, whatever it takes and gives."""

from __future__ import annotations

import copy
import itertools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from blocks.model import Array
from flow._errors import GraphError

Call = Callable[[Array], Any]

_TRIAL_LENGTH = 1 << 14
_SCREENING_LENGTH = 1 << 8  # with which a guess at the lanes is tried first, since there are many
_LENGTH_FACTORS = (1, 15, 315, 2205)  # code that reshapes its input may need a multiple of these
_SINGLE_RESOLUTION = 2 * float(np.finfo(np.float32).eps)
_WIDTHS = (*range(1, 65), *(2**k + extra for k in range(6, 12) for extra in (0, 1)))


class Subject:
    """The code, as a function from real numbers of shape (time, elements) to arrays of shape (time, lanes).

    Attributes
    ----------
    name : str
    width : int or None
        The lanes of its input; None for a scalar.
    elements : int
        The real numbers in one sample of the input: the real parts, and then any imaginary parts.
    resolution : float
        Differences up to this relative size mean nothing, however precisely it is run.
    widths : list
        The lanes of each output; None for a scalar.
    rates : list of float
        About how many samples each output has for one of the input.
    """

    def __init__(self, function: Any, width: int | None, is_complex: bool) -> None:
        if not callable(function) or isinstance(function, type):
            raise TypeError(f"identify takes a function of an array, or a torch module, not {function!r:.60}")
        if _is_module(function) and _lacks_forward(function):
            raise TypeError(
                f"the module {type(function).__name__} has no forward; pass one of its methods, or a "
                "function such as lambda x: module.synthesis(module.analysis(x))"
            )
        self.name = getattr(function, "__name__", type(function).__name__).replace("<lambda>", "function")
        self.complex = is_complex
        self.resolution = _SINGLE_RESOLUTION if _is_module_in_single(function) else 0.0
        short, long = self._first_answers(function, width)
        if len(short) != len(long):
            raise GraphError(
                f"'{self.name}' gives {len(short)} arrays for one length and {len(long)} for twice that; "
                "fix their number, as with the levels of a wavelet transform"
            )
        self._time_axes = [self._time_axis(a, b) for a, b in zip(short, long, strict=True)]
        self.widths: list[int | None] = []
        self.rates: list[float] = []
        for a, b, axis in zip(short, long, self._time_axes, strict=True):
            lanes = b.size // b.shape[axis]
            self.widths.append(lanes if lanes > 1 else None)
            self.rates.append((b.shape[axis] - a.shape[axis]) / self.length(_TRIAL_LENGTH))

    @property
    def elements(self) -> int:
        return (self.width or 1) * (2 if self.complex else 1)

    def length(self, wanted: int) -> int:
        """A length of input that it takes, from `wanted` up to twice that."""
        return self._factor << ((wanted - 1) // self._factor).bit_length()

    def signal(self, x: Array) -> Array:
        """Rows of `elements` as the input that they stand for."""
        lanes = self.width or 1
        values = x[:, :lanes] + 1j * x[:, lanes:] if self.complex else x.copy()
        return values if self.width else values[:, 0]

    def __call__(self, x: Array) -> list[Array]:
        arrays = zip(self._arrays(self._call(self.signal(x))), self._time_axes, strict=True)
        outputs = [np.moveaxis(y, axis, 0).reshape(y.shape[axis], -1) for y, axis in arrays]
        return [y.astype(np.result_type(y, float)) for y in outputs]

    def _first_answers(self, function: Any, width: int | None) -> tuple[list[Array], list[Array]]:
        """Find a way to call it, and return what it gives for an input and for one twice as long."""
        calls, failure = list(_ways_to_call(function)), None
        ways = [(width, factor) for factor in _LENGTH_FACTORS]
        if width is None:
            ways += [(lanes, 1) for lanes in _WIDTHS]
        for (self.width, self._factor), self._call in itertools.product(ways, calls):
            shapes = [(times * self.length(_TRIAL_LENGTH), self.elements) for times in (1, 2)]
            try:
                if self.width != width:
                    self._call(self.signal(np.zeros((_SCREENING_LENGTH, self.elements))))
                answers = [self._call(self.signal(np.zeros(shape))) for shape in shapes]
            except Exception as error:  # it is not ours, so it may raise anything
                failure = failure or error  # only the first is kept, since each holds on to its input
            else:
                return self._arrays(answers[0]), self._arrays(answers[1])
        raise TypeError(
            f"'{self.name}' fails on every input that was tried, first with {type(failure).__name__}: "
            f"{failure!s:.300}. It must take one array of any length with time on axis 0, or be a torch "
            "module on (batch, 1, time); width= and complex= say if it needs lanes or complex numbers"
        ) from failure

    def _arrays(self, answer: Any) -> list[Array]:
        several = isinstance(answer, list | tuple) and len(answer) > 0 and not np.isscalar(answer[0])
        items = answer if several else [answer]
        arrays = [np.asarray(y.numpy(force=True) if hasattr(y, "detach") else y) for y in items]
        for item, y in zip(items, arrays, strict=True):
            if y.dtype.kind not in "fciu" or not y.ndim:
                raise TypeError(
                    f"'{self.name}' must return an array of samples, or several, not a {type(item).__name__}"
                )
        return arrays

    def _time_axis(self, short: Array, long: Array) -> int:
        growing = [axis for axis, (a, b) in enumerate(zip(short.shape, long.shape, strict=False)) if a != b]
        if len(growing) != 1 or short.ndim != long.ndim:
            raise GraphError(
                f"'{self.name}' gives an array of shape {short.shape}, and {long.shape} for an input twice "
                "as long, so that is not a signal in time; return only the signals"
            )
        return growing[0]


def _is_module(function: Any) -> bool:
    torch = sys.modules.get("torch")  # code that uses it has imported it
    return torch is not None and isinstance(function, torch.nn.Module)


def _lacks_forward(module: Any) -> bool:
    return getattr(module.forward, "__func__", None) is sys.modules["torch"].nn.Module.forward


def _is_module_in_single(function: Any) -> bool:
    """Whether it is a torch module that is meant for single precision, and may make its constants so."""
    if not _is_module(function):
        return False
    double = sys.modules["torch"].float64
    return all(held.dtype != double for held in (*function.parameters(), *function.buffers()))


def _ways_to_call(function: Any) -> Iterator[Call]:
    torch: Any = sys.modules.get("torch")
    if _is_module(function):
        # A copy is probed, in double precision if it will run so.
        for precision in torch.float64, torch.float32:
            module = copy.deepcopy(function).cpu().eval()
            yield _on_tensors(
                torch, module.double() if precision is torch.float64 else module.float(), precision
            )
        return
    yield function
    if torch is not None:
        yield from (_on_tensors(torch, function, precision) for precision in (torch.float64, torch.float32))


def _on_tensors(torch: Any, function: Any, precision: Any) -> Call:
    def call(x: Array) -> Any:
        tensor = torch.from_numpy(x.reshape(len(x), -1).T.copy())[None]
        with torch.no_grad():
            return function(tensor.to(precision.to_complex() if tensor.is_complex() else precision))

    return call


def mismatch(found: Sequence[Array], wanted: Sequence[Array]) -> float:
    """The size of the difference between two sets of outputs, over that of the larger."""
    sizes = [sum(float(np.vdot(y, y).real) for y in outputs) for outputs in (found, wanted)]
    with np.errstate(invalid="ignore"):
        difference = sum(float(np.vdot(a - b, a - b).real) for a, b in zip(found, wanted, strict=True))
    return float(np.sqrt(difference / max(sizes))) if difference else 0.0
