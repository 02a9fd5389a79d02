"""The short way into the driver: a native function that Python calls directly.

Checking a chunk and allocating its output in Python takes ten times as long as filtering 64
samples. This does both through the C interfaces of CPython and NumPy, for arrays that need no
conversion and leave no surplus. It declines anything else, and the general path takes over.
It declines everything where those interfaces are not as `object_layout` describes them.
"""

from __future__ import annotations

import ctypes
import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from flow._backend.native.emit.code import INT, POINTER, Code, Pointer, Value, Variable
from flow._backend.native.emit.step import DUE, SPACING
from flow._backend.native.runtime import driver as table_words
from flow._backend.native.runtime import object_layout as objects
from flow._backend.native.runtime.jit import compile_emitted

_CALLS = (
    "PyTuple_Size",
    "PyTuple_GetItem",
    "PyTuple_New",
    "PyTuple_SetItem",
    "Py_IncRef",
    "Py_DecRef",
    "PyEval_SaveThread",
    "PyEval_RestoreThread",
    "PyObject_CallNoArgs",
    "PyErr_Clear",
    "PySequence_GetItem",
    "PySequence_Size",
)
# The entry's record: these words, and then `_WORDS` for each port.
_HEAD = (
    *("open", *_CALLS, "new_array", "set_base", "driver", "table"),
    *("ndarray", "tuple", "list", "None", "False", "acquire", "release", "inputs", "outputs"),
)
# A port's dtype, its number of axes, its record in the step table, and three words of shape.
_DESCR, _RANK, _PORT, _SHAPE, _WORDS = 0, 1, 2, 3, 6
# What the word "open" may hold. A call is taken if that is at least what the call needs.
_FAILED, _CLOSED, _OPEN_IF_SCREENED, _OPEN = -1, 0, 1, 2

_METH_FASTCALL = 0x80
_LONGEST = 1 << 21  # samples; more could overflow a count of ticks

LARGE_OUTPUT = 32 << 20
"""Bytes. From this size `malloc` takes new pages from the system every time, and Python makes the array."""


class QuickEntry:
    """`run(chunks, out)` for ports with these types and sample shapes. It takes `lock` itself.

    It returns the outputs, None if it declines, or False if a kernel failed. While it is not open
    it declines everything, and never touches the machine. With a third argument, the caller says that
    it holds the lock already and has screened the chunks.
    """

    def __init__(
        self,
        driver: int,
        table: int,
        ports: Sequence[int],
        inputs: int,
        lock: threading.Lock,
        dtypes: Sequence[np.dtype[Any]],
        shapes: Sequence[tuple[int, ...]],
    ) -> None:
        self.run: Callable[..., Any] = lambda *_: None
        self._words = np.zeros(1, np.int64)
        if (found := _method()) is None:
            return
        method, calls = found
        constants = np.ndarray, tuple, list, None, False, lock.acquire, lock.release
        words = [_CLOSED, *calls, driver, table, *map(id, constants), inputs, len(dtypes) - inputs]
        for dtype, shape, port in zip(dtypes, shapes, ports, strict=True):
            assert dtype is np.dtype(dtype.type)  # one of NumPy's own, which are never freed
            words += [id(dtype), 1 + len(shape), table + 8 * port, *(0, *shape, 0, 0)[:3]]
        self._words = np.array(words)
        make = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.py_object)
        # The last argument is the function's __module__, and so lives as long as it does.
        self.run = make(("PyCFunction_NewEx", ctypes.pythonapi))(method, self._words, constants)

    def open(self, allowed: bool, screened: bool = False) -> None:
        """If `screened`, it is open only to calls with the third argument."""
        if not allowed:
            self._words[0] = _CLOSED
        else:
            self._words[0] = _OPEN_IF_SCREENED if screened else _OPEN

    @property
    def failed(self) -> bool:
        """Whether a kernel has failed in `run` since `open` was last called."""
        return bool(self._words[0] == _FAILED)


@functools.cache
def _method() -> tuple[Any, list[int]] | None:
    """The PyMethodDef of the entry and the addresses of the functions it calls, if it can work here."""
    if (calls := objects.functions(_CALLS)) is None:
        return None

    class Method(ctypes.Structure):
        _fields_ = (
            ("name", ctypes.c_char_p),
            ("code", ctypes.c_int64),
            ("flags", ctypes.c_int),
            ("doc", ctypes.c_char_p),
        )

    method = ctypes.pointer(Method(b"process", compile_emitted(_emit), _METH_FASTCALL, None))
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(method))  # functions point at it until the very end
    return method, calls


def _emit() -> str:
    """The function that Python calls. It holds the stream's lock round `attempt`, unless the caller does."""
    code = Code()
    with code.function("kernel", POINTER, POINTER, INT) as (owner, arguments, count):
        record = owner.array(POINTER)[objects.DATA].array(INT)
        head = {name: record[k] for k, name in enumerate(_HEAD)}

        def use_lock(method: str) -> None:
            answer = code.call(head["PyObject_CallNoArgs"].to(POINTER), head[method])
            with code.when(answer.equals(0)):  # Ctrl-C while waiting
                code.leave(0)
            code.call(head["Py_DecRef"].to(POINTER), answer)

        with code.when(count > 2):
            code.leave(code.call("attempt", record, arguments, _OPEN_IF_SCREENED))
        use_lock("acquire")
        answer = code.call("attempt", record, arguments, _OPEN)
        use_lock("release")
        code.leave(answer)
    _define_attempt(code)
    return str(code)


def _define_attempt(code: Code) -> None:
    """Define the function that checks the arrays, makes the outputs and calls the driver."""
    with code.function("attempt", POINTER, POINTER, INT) as (address, arguments, openness):
        record = address.array(INT)
        head = {name: record[k] for k, name in enumerate(_HEAD)}
        chunks, out, table = arguments.array(INT)[0], arguments.array(INT)[1], head["table"].array(INT)

        def call(name: str, *given: Value | Pointer | int) -> Value:
            return code.call(head[name].to(POINTER), *given)

        def give(result: Value) -> None:
            """Return a new reference to this object."""
            call("Py_IncRef", result)
            code.leave(result)

        def require(condition: Value) -> None:
            """Decline the call unless this holds."""
            with code.when(~condition):
                give(head["None"])

        def port(k: Value) -> tuple[Pointer, Pointer, Pointer]:
            """Return port k's words in the entry's record, its record in the step table, and its clock."""
            entry = record + (k * _WORDS + len(_HEAD))
            return entry, entry[_PORT].array(INT), entry[_PORT].array(INT)[table_words.CLOCK].array(INT)

        def length(array: Value, entry: Pointer, flags: int) -> Value:
            """Decline unless an array has the port's type and shape and these flags. Return its length."""
            fields = array.array(INT)
            require(fields[objects.TYPE].equals(head["ndarray"]))
            rank, has = ((fields + word).of("i32")[0].to(INT) for word in (objects.RANK, objects.FLAGS))
            require(
                fields[objects.DESCR].equals(entry[_DESCR])
                & rank.equals(entry[_RANK])
                & (has & flags).equals(flags)
            )
            shape = fields[objects.SHAPE].array(INT)
            with code.loop(1, rank) as axis:
                require(shape[axis].equals(entry[axis + _SHAPE]))
            return shape[0]

        def allocated(new: Value) -> None:
            """Decline if memory ran out; the general path then raises the error."""
            with code.when(new.equals(0)):
                call("Py_DecRef", result.value)
                call("PyErr_Clear")
                give(head["None"])

        def due(clock: Pointer) -> Value:
            """How many samples a wire with this clock has in this call."""
            return (ticks.value - clock[DUE] + clock[SPACING] - 1) // clock[SPACING]

        def extent(slot: Pointer) -> tuple[Value, Value]:
            start = slot[table_words.ARRAY].array(INT)[objects.DATA]
            return start, start + slot[table_words.LENGTH] * slot[table_words.STRIDE]

        inputs, outputs, ticks = head["inputs"], head["outputs"], Variable(code.constant(1 << 62))
        require(head["open"] >= openness)
        require(call("PyTuple_Size", chunks).equals(inputs))
        with code.loop(0, inputs) as k:
            entry, slot, clock = port(k)
            slot[table_words.ARRAY] = call("PyTuple_GetItem", chunks, k)
            slot[table_words.LENGTH] = length(slot[table_words.ARRAY], entry, objects.CONTIGUOUS)
            slot[table_words.START] = slot[table_words.ARRAY].array(INT)[objects.DATA]
            require(slot[table_words.LENGTH] <= _LONGEST)
            ticks.value = ticks.value.minimum(slot[table_words.LENGTH] * clock[SPACING] + clock[DUE])
        # It must finish within the driver's budget of tiles, or Ctrl-C would have to wait.
        require(ticks.value // table[table_words.TILE] + 2 <= table[table_words.BUDGET])
        with code.loop(0, inputs) as k:
            _, slot, clock = port(k)
            require(slot[table_words.LENGTH].equals(due(clock)))
        # Arrays given as `out` must be fit for their ports, long enough, and overlap no other.
        given, kind = out.differs(head["None"]), out.array(INT)[objects.TYPE]
        several = kind.equals(head["tuple"]) | kind.equals(head["list"])
        with code.when(several):
            require(call("PySequence_Size", out).equals(outputs))
        require(~given | several | outputs.equals(1))
        with code.when(given), code.loop(0, outputs) as k:
            entry, slot, clock = port(inputs + k)
            slot[table_words.ARRAY] = out
            with code.when(several):
                slot[table_words.ARRAY] = call("PySequence_GetItem", out, k)
                call("Py_DecRef", slot[table_words.ARRAY])
            slot[table_words.LENGTH] = length(
                slot[table_words.ARRAY], entry, objects.CONTIGUOUS | objects.WRITEABLE
            )
            require(slot[table_words.LENGTH] >= due(clock))
            with code.loop(0, inputs + k) as other:
                (x_start, x_end), (y_start, y_end) = extent(port(other)[1]), extent(slot)
                require((x_end <= y_start) | (y_end <= x_start))
        with code.when(~given), code.loop(0, outputs) as k:
            _, slot, clock = port(inputs + k)
            require(due(clock) * slot[table_words.STRIDE] < LARGE_OUTPUT)
        # Each output is a new array, the array that was given, or a view of the start of that.
        result = Variable(code.constant(0))
        with code.when(outputs > 1):
            result.value = call("PyTuple_New", outputs)
            allocated(result.value)
        with code.loop(0, outputs) as k:
            entry, slot, clock = port(inputs + k)
            exact_fit = given & slot[table_words.LENGTH].equals(due(clock))
            room, data, flags = (
                slot[table_words.ARRAY],
                Variable(code.constant(0)),
                Variable(code.constant(0)),
            )
            with code.when(given & ~exact_fit):  # a view of its start, which is quicker made than sliced
                data.value, flags.value = room.array(INT)[objects.DATA], code.constant(objects.WRITEABLE)
            with code.when(~exact_fit):
                entry[_SHAPE] = due(clock)
                call("Py_IncRef", entry[_DESCR])  # the new array takes this reference over
                layout = entry[_DESCR], entry[_RANK], entry + _SHAPE, 0, data.value, flags.value
                slot[table_words.ARRAY] = call("new_array", head["ndarray"], *layout, 0)
                allocated(slot[table_words.ARRAY])
            with code.when(given):
                call("Py_IncRef", room)  # for the result, or else for the view
            with code.when(given & ~exact_fit):
                call("set_base", slot[table_words.ARRAY], room)
            slot[table_words.START], slot[table_words.LENGTH] = (
                slot[table_words.ARRAY].array(INT)[objects.DATA],
                due(clock),
            )
            with code.when(outputs > 1):
                call("PyTuple_SetItem", result.value, k, slot[table_words.ARRAY])
            result.value = outputs.equals(1).choose(slot[table_words.ARRAY], result.value)
        thread = call("PyEval_SaveThread")
        left = call("driver", head["table"], ticks.value)
        call("PyEval_RestoreThread", thread)
        with code.when(left.differs(0)):
            call("Py_DecRef", result.value)
            record[0] = _FAILED
            give(head["False"])
        code.leave(result.value)
