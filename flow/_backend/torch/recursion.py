"""Linear feedback in blocks of samples, as matrix products.

A block's output is its input times one matrix, plus the state at its start times another. Only the states
between blocks depend on each other, and a scan finds those in a logarithmic number of products.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from blocks.model import Array, Op, Traced
from flow._backend.torch.learned import Changed, Learned, with_value
from flow._backend.torch.loops import Blocked
from flow._backend.torch.precise import Precise, times
from flow._backend.torch.run import Builder, Memory, Run, ceiling, cut, exporting, is_known, joined, span
from flow._backend.torch.state_space import balanced
from flow._ir.net import Node

_SCAN_COST = 200  # of one state of one block besides its products, in products
_LARGEST_MATRIX = 1 << 22  # numbers, over all groups
_LEVELS_FOR_ANY_LENGTH = 24  # of a scan whose length is not known; it then spans 2**24 blocks
_LARGEST_POWER = 1e150  # at which the powers of an unstable matrix are held, so that 0 times one is 0


class _Responses(NamedTuple):
    """What a system does over a block, for each group. Axis 1 counts periods."""

    impulse: Any  # D, and then each C·Aᵏ·B
    of_state: Any  # each C·Aᵏ
    to_state: Any  # each Aᵏ·B
    powers: Any  # of A, from the 0th to that of a whole block


def _responses(system: Any, states: int, length: int, identity: Any, concat: Any) -> _Responses:
    """Work those out, all transposed, from [[A, B], [C, D]] as an array, a tensor or `Precise`."""
    system = system.swapaxes(1, 2)[:, None]
    a, c = system[..., :states, :states], system[..., :states, states:]
    b, d = system[..., states:, :states], system[..., states:, states:]
    powers = concat([identity, a], 1)
    while powers.shape[1] <= length:
        powers = concat([powers, times(powers[:, 1:], powers[:, -1:])], 1)
    of_state = times(powers[:, :-1], c)
    return _Responses(concat([d, times(b, of_state)], 1), of_state, times(b, powers[:, :-1]), powers)


def _precise_responses(system: Precise, states: int, length: int, identity: Any, library: Any) -> _Responses:
    """Return the same, rounded only once.

    In doubles, the rounding of A would shift a narrow peak, and a high-pass filter's zeros would not cancel
    its poles. Every block would repeat those errors.
    """
    concat = functools.partial(Precise.concat, library=library)
    found = _responses(system, states, length, Precise.of(identity), concat)
    return _Responses(*[each.high for each in found])


class _Lifted(NamedTuple):
    """The matrices for a block of periods, for each group. They multiply rows from the right."""

    input_to_output: Any
    state_to_output: Any
    input_to_state: Any
    powers: Any


def _lifted(responses: _Responses, ages: Any, library: Any) -> _Lifted:
    """Lay out the responses as those matrices, with NumPy or PyTorch as the `library`.

    Entry (i, j) of `ages` is 1 + j − i, or 0 where input period i comes after output period j.
    """
    groups, length, states, outputs = responses.of_state.shape
    inputs = responses.to_state.shape[2]
    impulse = library.concat([responses.impulse[:, :1] * 0, responses.impulse], 1)
    toeplitz = impulse[:, ages.reshape(-1)].reshape(groups, length, length, inputs, outputs)
    return _Lifted(
        toeplitz.swapaxes(2, 3).reshape(groups, length * inputs, length * outputs),
        responses.of_state.swapaxes(1, 2).reshape(groups, states, length * outputs),
        library.flip(responses.to_state, (1,)).reshape(groups, length * inputs, states),
        responses.powers,
    )


def _block_length(groups: int, states: int, inputs: int, outputs: int) -> int:
    """Return the power of two that balances the products within blocks against those between them."""
    best = math.sqrt((4 * states + _SCAN_COST) * states / (inputs * outputs))
    length = 1 << max(round(math.log2(best)), 0)
    while (
        length > 1 and groups * length * (states + inputs * length) * max(states, outputs) > _LARGEST_MATRIX
    ):
        length //= 2
    return length


class Recursion:
    """The step for a `Blocked` operation. It works in double precision."""

    def __init__(self, node: Node[Op], builder: Builder) -> None:
        assert isinstance(node.item, Blocked)
        system = node.item.system
        self.inputs, self.outputs = (
            [builder.port(x) for x in wires] for wires in (node.inputs, node.outputs)
        )
        self.ticks = int(system.duration * builder.ticks_per_unit)
        self.groups, self.states = system.groups, system.states
        self.memory = Memory(builder.slot(node), self.groups * self.states)
        self.in_widths, self.out_widths = (
            [system.width(x) for x in side] for side in (node.inputs, node.outputs)
        )

        lines, (group, rank) = system.input_lines(), system.output_places()
        self.in_lines, self.out_lines = lines.shape[1], int(rank.max()) + 1
        self.in_order = _order(lines.ravel(), sum(self.in_widths), builder)
        self.out_order = _order(group * self.out_lines + rank, self.groups * self.out_lines, builder)
        self.length = _block_length(self.groups, self.states, self.in_lines, self.out_lines)

        self.largest = builder.numbers(np.array([_LARGEST_POWER]))
        matrices, periods = system.matrices(), np.arange(self.length)
        identity = np.tile(np.eye(self.states), (self.groups, 1, 1, 1))
        ages = np.maximum(1 + periods - periods[:, None], 0)
        if isinstance(matrices.equations, Traced):
            self.learned: Learned | None = Learned(node.name, matrices, self.states, builder)
            self.arrays = [builder.numbers(identity), builder.numbers(ages)]
        else:
            changed = balanced(matrices, self.states)
            lifted = _lifted(_precise_responses(changed, self.states, self.length, identity, np), ages, np)
            self.learned, self.arrays = None, [builder.numbers(array) for array in lifted]

    def _matrices(self, run: Run) -> tuple[_Lifted, Changed | None]:
        """Return the matrices of a block, and the change from the stored state's basis to theirs, if any."""
        if self.learned is None:
            return _Lifted(*[run.numbers(numbers, torch.float64) for numbers in self.arrays]), None
        if self.memory.slot not in run.prepared:
            changed = self.learned(run)
            sizes = self.states, self.length, run.numbers(self.arrays[0], torch.float64)
            responses = _responses(changed.plain, *sizes, torch.cat)
            if not exporting():  # the further operations would make an export several times as slow
                precise = _precise_responses(changed.precise, *sizes, torch)
                responses = _Responses(*[with_value(*pair) for pair in zip(responses, precise, strict=True)])
            run.prepared[self.memory.slot] = _lifted(responses, run.indices(self.arrays[1]), torch), changed
        lifted, changed = run.prepared[self.memory.slot]
        return lifted, changed

    def __call__(self, run: Run) -> None:
        (lifted, changed), periods = self._matrices(run), ceiling(run.ticks, self.ticks)
        blocks = ceiling(periods, self.length)
        x = self._read(run, blocks * self.length)
        rows = x.reshape(self.groups, run.batch * blocks, self.length * self.in_lines)
        if self.memory.slot in run.past:
            past = run.past[self.memory.slot].to(torch.float64)
            first = past.reshape(run.batch, self.groups, 1, self.states).transpose(0, 1)
            first = first if changed is None else _rows_times(first, changed.into)
        else:
            first = x.new_zeros(self.groups, run.batch, 1, self.states)
        added = (rows @ lifted.input_to_state).reshape(self.groups, run.batch, blocks, self.states)
        steps, power = torch.cat([first, added], 2).narrow(2, 0, blocks), lifted.powers[:, -1]
        if is_known(blocks):
            states = _scan(steps, power)
        else:
            states = _scan_of_any_length(steps, power, run.numbers(self.largest, torch.float64))
        y = torch.baddbmm(states.flatten(1, 2) @ lifted.state_to_output, rows, lifted.input_to_output)
        self._write(run, y.reshape(self.groups, run.batch, blocks * self.length, self.out_lines))
        if run.after is not None:
            last = self._last_state(run, lifted, x, states, periods - (blocks - 1) * self.length)
            last = last if changed is None else last @ changed.back
            run.after[self.memory.slot] = last.transpose(0, 1).flatten(1)

    def _read(self, run: Run, periods: int) -> Tensor:
        """Return the inputs, with the shape (groups, batch, periods, lines)."""
        wires = [
            span(run.now[port.slot].flatten(1), 0, periods * width).reshape(run.batch, periods, width)
            for port, width in zip(self.inputs, self.in_widths, strict=True)
        ]
        if not wires:
            wires = [run.zeros(periods, 1)]
        x = joined([wire.to(torch.float64) for wire in wires]).permute(2, 0, 1)
        if self.in_order is not None:
            x = x.index_select(0, run.indices(self.in_order))
        return x.reshape(self.groups, self.in_lines, run.batch, periods).permute(0, 2, 3, 1)

    def _write(self, run: Run, y: Tensor) -> None:
        y = y.permute(1, 2, 0, 3).flatten(2)
        if self.out_order is not None:
            y = y.gather(2, run.indices(self.out_order).expand(run.batch, y.shape[1], -1))
        pieces = y.split(self.out_widths, 2) if len(self.outputs) > 1 else [y]
        for port, width, piece in zip(self.outputs, self.out_widths, pieces, strict=True):
            samples = piece.reshape(run.batch, piece.shape[1] * (width // port.elements), port.elements)
            run.now[port.slot] = cut(samples, 0, run.count(port))

    def _last_state(self, run: Run, lifted: _Lifted, x: Tensor, states: Tensor, rest: int) -> Tensor:
        """Return the state after the last block, of which only the `rest` are periods of the signal."""
        tail = functional.pad(x[:, :, -self.length :], (0, 0, self.length, 0))
        tail = tail.index_select(2, run.arange(self.length) + rest).flatten(2)
        power = lifted.powers.index_select(1, run.arange(1) + rest)[:, 0]
        return states[:, :, -1] @ power + tail @ lifted.input_to_state


def _order(indices: Array, count: int, builder: Builder) -> Any:
    """Keep some indices into `count` things, or return None if they leave those as they are."""
    return None if np.array_equal(indices, np.arange(count)) else builder.numbers(indices)


def _rows_times(s: Tensor, a: Tensor) -> Tensor:
    return (s.flatten(1, 2) @ a).reshape(s.shape)


def _scan(u: Tensor, a: Tensor) -> Tensor:
    """Return s[k] = s[k − 1] @ a + u[k] along axis 2 of u, whose shape is (groups, batch, blocks, states)."""
    groups, batch, count, states = u.shape
    if count == 1:
        return u
    # The odd states obey the same equation with a², and the even ones follow from those.
    pairs = ceiling(count, 2)
    padded = functional.pad(u, (0, 0, 0, 1)) if count % 2 else u
    u_even, u_odd = padded.reshape(groups, batch, pairs, 2, states).unbind(3)
    odd = _scan(_rows_times(u_even, a) + u_odd, a @ a)
    even = _rows_times(functional.pad(odd, (0, 0, 1, -1)), a) + u_even
    both = torch.stack([even, odd], 3).flatten(2, 3)
    return both[:, :, :count] if count % 2 else both


def _scan_of_any_length(u: Tensor, a: Tensor, largest: Tensor) -> Tensor:
    """Return the same by more work, but with operations that do not depend on the length."""
    places = torch.arange(u.shape[2] + 1, device=u.device)
    s = functional.pad(u, (0, 0, 1, 0))
    for level in range(_LEVELS_FOR_ANY_LENGTH):
        s = s + _rows_times(s.index_select(2, (places - 2**level).clamp(min=0)), a)
        a = torch.minimum(torch.maximum(a @ a, -largest), largest)
    return s[:, :, 1:]
