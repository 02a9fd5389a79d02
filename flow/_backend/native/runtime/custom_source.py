"""The Python source of the loop that calls a user's step function, for numba to compile.

The source may use the names in `numba_access` and `step`, the user's `function`, and the types Real,
Pair, State and Params.
"""

from __future__ import annotations

from typing import NamedTuple

from blocks.model import Shape

FIELDS = ("state_size", "initial", "param_count", "params", "zeros", "params_elsewhere")
FEW = 32  # up to so many numbers of state or parameters are counted in the code, and may stay in registers
LANE_BYTES = 16  # the most that one lane takes, as a complex128


class Call(NamedTuple):
    """How to call a step function. The ports are the inputs, the outputs and then the state.

    With `given`, only those inputs are wired, the state comes next, and it is left unchanged.
    """

    inputs: tuple[Shape, ...]
    output: Shape
    outputs: int
    frames: bool
    complex_state: bool
    complex_params: bool
    state_size: int | None  # None where it is too large to be worth code of its own
    param_count: int | None
    param_rows: int | None  # None if there is one plain row
    given: tuple[int, ...] | None = None
    wanted: tuple[int, ...] | None = None  # the outputs that are wired; None for all
    waits: int = 0  # further reads, which only hold it back until they are ready

    @property
    def lanes(self) -> int:
        """How often the function is called for each sample."""
        return 1 if self.frames else self.output.lanes

    @property
    def ports(self) -> list[str]:
        """The name of the wire at each port of the step."""
        given = range(len(self.inputs)) if self.given is None else self.given
        wanted = range(self.outputs) if self.wanted is None else self.wanted
        inputs, outputs = [f"x{k}" for k in given], [f"y{k}" for k in wanted]
        if self.given is None:
            return [*inputs, *["unused"] * self.waits, *outputs, "state"]
        return [*inputs, "state", *outputs]


def source(call: Call, places: set[int] | None) -> str:
    """Define `run(step)`. `places` are the parameters that the function reads, if that is known."""
    lines = _setting_up(call)
    # A store through `states` might change anything, for all that LLVM knows; one to the stack cannot.
    stacked = _stacked_bytes(call)
    if stacked:
        lines += [
            f"home, near = states.ctypes.data, stack({stacked})",
            f"move(near, home, {stacked})",
            f"states = array(near, ({call.lanes}, size), State)",
        ]
    # An input that is not wired reads zeros, and an output that is not goes to scratch memory.
    inputs = [_Wire.of(call, f"x{k}", x, f"at + {_field('zeros')}") for k, x in enumerate(call.inputs)]
    outputs = [
        _Wire.of(
            call,
            f"y{k}",
            call.output,
            f"spare + size * initial.itemsize + {k * LANE_BYTES * call.output.lanes}",
        )
        for k in range(call.outputs)
    ]
    lines += [wire.definition for wire in (*inputs, *outputs)]
    params = f"params = {_params(call, places)}"
    each_call = ["state = states[lane]"]
    if call.param_rows is not None and not call.frames:  # each lane has its own
        each_call.append(params)
    else:
        lines.append(params)
    each_call += _calling(call, inputs, outputs)
    lines += [
        "for t in range(np.uint64(n)):",
        *_indented([f"for lane in range({call.lanes}):", *_indented(each_call)]),
    ]
    if stacked:
        lines.append(f"move(home, near, {stacked})")
    return "\n".join(["def run(step):", *_indented(lines)])


class _Wire(NamedTuple):
    definition: str  # the line that makes an array of it
    sample: str  # what one call of the function takes or gives
    is_frame: bool

    @classmethod
    def of(cls, call: Call, name: str, shape: Shape, unwired: str) -> _Wire:
        """`unwired` is the address of the one sample to use if the step has no port for this wire."""
        if name in call.ports:
            address, rows, row = f"samples(step, {call.ports.index(name)})", "n", "t"
        else:
            address, rows, row = unwired, "1", "0"
        definition = (
            f"{name} = array({address}, ({rows}, {shape.lanes}), {'Pair' if shape.complex else 'Real'})"
        )
        if call.frames and shape.width is not None:
            return cls(definition, f"{name}[{row}]", is_frame=True)
        return cls(definition, f"{name}[{row}, {'lane' if shape.lanes > 1 else 0}]", is_frame=False)


def _field(name: str) -> str:
    return f"word(at, {FIELDS.index(name)})"


def _indented(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]


def _setting_up(call: Call) -> list[str]:
    """The lines that find the parameters and the state, and give that its initial values at time 0."""
    state = call.ports.index("state")
    params = f"{_field('params_elsewhere')} or at + {_field('params')}"
    return [
        f"n, at, spare = count(step, {state}), data(step), word(step, SCRATCH)",
        f"size = {_field('state_size') if call.state_size is None else call.state_size}",
        f"width = {_field('param_count') if call.param_count is None else call.param_count}",
        f"initial = array(at + {_field('initial')}, size, State)",
        f"rows = array({params}, ({call.param_rows or 1}, width), Params)",
        f"states = array(samples(step, {state}), ({call.lanes}, size), State)",
        f"bits = array(samples(step, {state}), states.nbytes // 8, np.int64)",
        f"if first(step, {state}) == 0 and not bits.any():",  # a settled stream has a state already
        f"    for j in range({call.lanes} * size):",
        "        states[j // size, j % size] = initial[j % size]",
    ]


def _stacked_bytes(call: Call) -> int:
    """The size of the state if it is to be worked on in a copy on the stack, and otherwise 0."""
    if call.state_size is None or call.given is not None:
        return 0
    numbers = call.lanes * call.state_size * (1 + call.complex_state)
    return 8 * numbers if numbers <= FEW else 0


def _params(call: Call, places: set[int] | None) -> str:
    """What the function is given as its parameters."""
    if call.param_rows is None:
        row = "rows[0]"
    elif call.frames:
        return "frozen(rows)"
    else:
        row = f"rows[lane % {call.param_rows}]"
    count = call.param_count or 0
    if places and all(-count <= place < count for place in places):
        # Given an array, LLVM turns a choice between two parameters into a load that waits for the choice.
        return "".join(f"{row}[{place}], " for place in range(count))
    return f"frozen({row})"


def _calling(call: Call, inputs: list[_Wire], outputs: list[_Wire]) -> list[str]:
    """The lines that call the function once."""
    lines = []
    if call.given is not None:  # it gets a copy of the state, which is then thrown away
        lines += ["move(spare, state.ctypes.data, state.nbytes)", "state = array(spare, size, State)"]
    xs = [f"frozen({x.sample})" if x.is_frame else x.sample for x in inputs]
    ys = [y.sample for y in outputs]
    if call.frames:
        return [*lines, *(f"{y}[:] = 0" for y in ys), f"function({', '.join(xs + ys)}, state, params)"]
    return [*lines, f"{', '.join(ys)} = function({', '.join(xs)}, state, params)"]
