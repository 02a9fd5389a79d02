"""The machines of one stream, and how work is shared between them."""

from __future__ import annotations

import functools
import itertools
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from blocks.model import Array, Op
from flow._backend.native.emit.step import Kernel
from flow._integers import ceil_div
from flow._ir.findings import Finding
from flow._ir.net import Node
from flow._run.machine import Machine
from flow._run.state import State, holds, misfits, read_state, write_state
from flow._schedule.layout import lay_out
from flow._schedule.program import Program

_WORTH_A_THREAD = 16  # tiles of work, below which starting a thread costs more than it saves
_LEAST_STRETCH = 4  # times the graph's memory, which a worker spends on warming up
_OWN_LINES = 32  # channels per worker; with fewer, the workers write to the same cache lines
_LEFT = "(ticks left to the stand-in)"  # the name of an entry in the state

Task = Callable[[threading.Event | None], None]


class Engine:
    """Runs a program on one or more machines.

    Workers take a stretch of time each, or a share of the channels if those are many or recursive.

    A program with recipes cannot hold every state of the drawing, such as partial sums made with
    other coefficients. Its `stand_in` then runs until that state has passed out of the graph.
    So does one with longer words, if other coefficients have left words in a delay that do not fit it.
    """

    def __init__(self, program: Program, channels: int, workers: int) -> None:
        self.program, self.workers = program, workers
        self._making_room = False  # whether the stand-in is there for its longer words
        by_time = program.memory is not None and channels < _OWN_LINES * workers
        bundles = ceil_div(channels, program.bundle)
        groups = 1 if by_time else min(workers, bundles)
        bounds = [bundles * k // groups for k in range(groups + 1)]
        self.layout = lay_out(program, bundles)
        self.machines = [
            Machine(program, self.layout, range(*pair), channels) for pair in itertools.pairwise(bounds)
        ]
        self.stand_in: Engine | None = None
        self._until = 0  # the tick at which the stand-in hands over
        self._spares: list[Machine] = []  # for workers that take a stretch of time
        net = program.net
        self.spacings = [program.spacing[wire.rate] for wire in (*net.inputs.values(), *net.outputs.values())]

    @property
    def ticks(self) -> int:
        """The time that it has reached."""
        return self.stand_in.ticks if self.stand_in else self.machines[0].ticks

    def findings(self) -> list[Finding]:
        """What cannot be exact with the present coefficients and state."""
        found = self.program.net.present_findings()
        return found + self.stand_in.findings() if self.stand_in else found

    def state(self) -> State:
        if self.stand_in and self._making_room:
            return self.stand_in.state()
        state = read_state((self.stand_in or self).machines, self.ticks)
        if self.stand_in:
            state[_LEFT] = np.full((1, 1, 1), self._until - self.ticks, float)
        return state

    def stand(self, ticks: int, state: Mapping[str, Array], retuned: bool = False) -> None:
        """Stand at `ticks` with this state. Whatever it does not cover starts from zero."""
        program, self.stand_in = self.program, None
        if not state:  # a reset, which `Graph.run` does for every signal
            for machine in self.machines:
                machine.seek(ticks)
            return
        too_long = {} if program.net.past else misfits(program, state)
        self._making_room = bool(too_long)
        if too_long:
            self.stand_in = Engine(program.with_room(too_long), self.machines[0].total, self.workers)
            self.stand_in.stand(ticks, state, retuned)
            self._until = ticks + _time_to_empty(program)
            return
        write_state(self.machines, ticks, state)
        span = max((n * program.spacing[wire.rate] for wire, n in program.earlier.values()), default=0)
        # A state that a stand-in gave says how long that had left, unless a retune has started it anew.
        left = 0 if retuned else np.sum(state.get(_LEFT, 0))
        resuming = 0 < left <= span
        if resuming or not holds(self.machines, ticks, state):
            self.stand_in = Engine(program.stand_in(), self.machines[0].total, self.workers)
            write_state(self.stand_in.machines, ticks, state)
            self._until = ticks + (math.ceil(left) if resuming else span)

    def swap(self, kernels: Mapping[Node[Op], Kernel]) -> None:
        """Give some steps other kernels, which need no more memory than the old."""
        self.program.kernels.update(kernels)
        for machine in (*self.machines, *self._spares):
            for node, kernel in kernels.items():
                machine.swap(node, kernel)

    def counts(self, start: int, stop: int) -> list[int]:
        """How many samples each input and output has from one tick up to another."""
        return [ceil_div(stop, spacing) - ceil_div(start, spacing) for spacing in self.spacings]

    def run(self, arrays: Sequence[Array], start: int, stop: int, divisible: bool) -> None:
        """Advance from tick `start` to `stop`. `divisible` allows cutting that time up."""
        if self.stand_in:
            middle = min(stop, self._until)
            counts = self.counts(start, middle)
            self.stand_in.run([x[:n] for x, n in zip(arrays, counts, strict=True)], start, middle, divisible)
            if middle < self._until:
                return None
            if self._making_room:
                self.stand(middle, self.stand_in.state())
            else:
                write_state(self.machines, middle, self.stand_in.state())
                self.stand_in = None
            return self.run([x[n:] for x, n in zip(arrays, counts, strict=True)], middle, stop, divisible)
        machines, memory, ticks = self.machines, self.program.memory, stop - start
        total, least = machines[0].total, _WORTH_A_THREAD * self.layout.tile
        if len(machines) > 1 and ticks * total >= 2 * least:
            return _together([functools.partial(machine.run, arrays, ticks) for machine in machines])
        if len(machines) == 1 and memory is not None and divisible:
            pieces = min(ticks * total // (least + _LEAST_STRETCH * memory * total), ticks, self.workers)
            if pieces > 1:
                return self._by_time(arrays, start, stop, pieces, memory + 1)
        for machine in machines:
            machine.run(arrays, ticks)

    def _by_time(self, arrays: Sequence[Array], start: int, stop: int, pieces: int, warm_up: int) -> None:
        """Give each worker a stretch of time. All but the first start `warm_up` ticks early, from zero."""
        bundles, channels = self.machines[0].bundles, self.machines[0].total
        while len(self._spares) < pieces - 1:
            self._spares.append(Machine(self.program, self.layout, bundles, channels))
        inputs = len(self.program.net.inputs)

        def cut(low: int, high: int) -> list[Array]:
            return [
                x[a:b]
                for x, a, b in zip(arrays, self.counts(start, low), self.counts(start, high), strict=True)
            ]

        def piece(machine: Machine, low: int, high: int, halt: threading.Event | None) -> None:
            if low > start:
                machine.seek(low - warm_up)
                before = cut(low - warm_up, low)
                machine.run(before[:inputs] + [np.empty_like(y) for y in before[inputs:]], warm_up, halt)
            machine.run(cut(low, high), high - low, halt)

        spans = itertools.pairwise(start + (stop - start) * k // pieces for k in range(pieces + 1))
        crew = zip([*self.machines, *self._spares], spans, strict=False)
        _together([functools.partial(piece, machine, *span) for machine, span in crew])
        # Whichever ran the last stretch now holds the stream's state.
        self.machines[0], self._spares[pieces - 2] = self._spares[pieces - 2], self.machines[0]


def _time_to_empty(program: Program) -> int:
    """Ticks after which every delay of words has been emptied, even if they are all in series."""
    delays = [(wire, depth) for wire, depth in program.state.values() if wire.format.exact]
    return sum((depth + 1) * program.spacing[wire.rate] for wire, depth in delays)


def _together(tasks: Sequence[Task]) -> None:
    """Run the first task in this thread and each other in its own. If one fails, the rest are halted."""
    halt = threading.Event()
    with ThreadPoolExecutor(len(tasks) - 1) as pool:
        try:
            others = [pool.submit(task, halt) for task in tasks[1:]]
            tasks[0](halt)
            for other in others:
                other.result()
        finally:
            halt.set()
