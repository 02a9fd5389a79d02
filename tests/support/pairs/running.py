"""Consumers that run a graph: streams, their state, retuning, whole signals, Dask and live sound."""

import math
import pickle
import warnings
from concurrent.futures import Future
from fractions import Fraction

import numpy as np
import pytest

import blocks as b
import flow
from flow import Graph, Stream
from flow._check import checked
from flow._check.lower import lower
from flow._ir.interpreter import interpret
from support.pairs.case import LENGTH, NAME, delays
from support.pairs.consumer import NEVER_FADES, NO_COEFFICIENTS, Refusal, assert_close, consumer, joined
from support.random_wiring import in_chunks, several
from support.reference import Memory, evaluate, source, wires

CUT = 13
"""Where a run is interrupted. No period divides it."""
RAMP = 6

NO_RAMP = Refusal(lambda case: not case.ramps, "change at once|cannot be followed")
NO_LATENCY = [
    Refusal(lambda case: not case.finite, "is fed back through|response that does not end"),
    Refusal(lambda case: case.side is delays, "delay that varies with"),
    Refusal(lambda case: case.latency is None, "each lane|by lane|phase is not linear"),
]


def halves(case):
    return [x[:CUT] for x in case.x], [x[CUT:] for x in case.x]


@consumer("Graph.compile", "Graph.validate", "Stream.process", "Stream.reset", "Stream.schedule")
def stream(case):
    case.graph.validate()
    for optimize in False, True:
        running = case.graph.compile(optimize=optimize)
        assert_close(in_chunks(running, case.x, [0, 1, 2, CUT]), case.y)
        running.reset()
        assert_close(running.process(*case.x), case.y)
    assert NAME in str(case.graph.compile(optimize=False).schedule)


@consumer()
def interpreter(case):
    assert_close(interpret(lower(checked(case.graph._diagram)), case.x), case.y)


@consumer(refuses=[Refusal(lambda case: not case.takes_complex, "complex")], costly=True)
def complex_single_precision(case):
    x = [(x + 1j * other).astype(np.complex64) for x, other in zip(case.x, case.noise(1), strict=True)]
    if case.side:
        x[-1] = case.x[-1].astype(np.float32)
    assert_close(case.graph.run(*x), evaluate(case.graph, [each.astype(complex) for each in x]), 2e-6)


@consumer("Graph.run", costly=True)
def channels_and_axis(case):
    other = case.noise(1)
    both = [np.moveaxis(np.stack(pair, -1), 0, -1) for pair in zip(case.x, other, strict=True)]
    wanted = [np.stack(pair, -1) for pair in zip(case.y, evaluate(case.graph, other), strict=True)]
    assert_close(case.graph.run(*both, axis=-1, workers=2), [np.moveaxis(y, 0, -1) for y in wanted])


@consumer("Stream.flush", "Stream.memory", refuses=[Refusal(lambda case: not case.finite, "samples")])
def flush(case):
    running = case.graph.compile()
    assert (running.memory is not None) == case.finite
    found = joined(running.process(*case.x), running.flush())
    longer = evaluate(case.graph, [np.concatenate([x, 0 * x]) for x in case.x])
    assert_close(found, [y[: len(found[0])] for y in longer])
    silence = evaluate(case.graph, [np.concatenate([0 * x, 0 * x]) for x in case.x])
    assert_close([y[len(found[0]) :] for y in longer], [y[len(found[0]) :] for y in silence])


def carried_on(case, twin_of):
    early, late = halves(case)
    running = case.graph.compile()
    start = running.process(*early)
    assert_close(joined(start, twin_of(running).process(*late)), case.y)
    assert_close(joined(start, running.process(*late)), case.y)


@consumer("Stream.copy")
def copy(case):
    carried_on(case, Stream.copy)


@consumer()
def pickled(case):
    carried_on(case, lambda running: pickle.loads(pickle.dumps(running)))
    assert_close(evaluate(pickle.loads(pickle.dumps(case.graph)), case.x), case.y)


@consumer("Stream.checkpoint", "Stream.restore")
def checkpoint(case):
    carried_on(case, restored)


def restored(running):
    running.checkpoint("stream.json")
    return Stream.restore("stream.json")


def retuned_by_hand(case, ramp=1, *, tunable=True):
    """The outputs when the coefficients move to their new values over `ramp` samples after the cut."""
    old, start, memory = case.coefficients, case.count(CUT), Memory()
    stretches = [range(start), *([m] for m in range(start, start + ramp - 1))]
    stretches.append(range(start + ramp - 1, case.count(LENGTH)))
    pieces, block, ahead = [], case.block, 0.0
    for step, stretch in enumerate(stretches):
        share, before = step / ramp, block
        moved = {key: (1 - share) * old[key] + share * np.array(new) for key, new in case.retuned.items()}
        for key in case.geometric:
            moved[key] = old[key] * (case.retuned[key] / old[key]) ** share
        block = case.changed(**moved)
        if hasattr(block, "twin") and isinstance(block.twin(), b.IIR):  # it is the weights that move evenly
            ends = case.block.twin(), case.changed(**case.retuned).twin()
            block = b.IIR(
                *((1 - share) * getattr(ends[0], k) + share * getattr(ends[1], k) for k in "ba"), name=NAME
            )
        if tunable and "phase" in moved:  # a tunable carrier runs on from where it has got to
            ahead += 2 * np.pi * (before.frequency - block.frequency) * stretch[0]
            block = block.replace(phase=block.phase + ahead)
        outputs = wires(case.wired(block), [source(x) for x in case.x], memory)
        pieces.append(tuple(y.samples(stretch) for y in outputs))
    return joined(*pieces)


def retuned_stream(case, tunable, ramp=None):
    """The outputs of a stream that is retuned at the cut, and goes through a checkpoint just after."""
    running = case.graph.compile(tunable=tunable)
    start = running.process(*halves(case)[0])
    running.retune(NAME, ramp=ramp, **case.retuned or {"gain": 1})
    middle = running.process(*(x[CUT : CUT + 2] for x in case.x))
    return joined(start, middle, restored(running).process(*(x[CUT + 2 :] for x in case.x)))


@consumer("Stream.retune", refuses=[NO_COEFFICIENTS])
def retune(case):
    assert_close(retuned_stream(case, []), retuned_by_hand(case, tunable=False))


@consumer(refuses=[NO_COEFFICIENTS])
def tunable(case):
    assert_close(retuned_stream(case, [NAME]), retuned_by_hand(case))


@consumer(refuses=[NO_COEFFICIENTS, NO_RAMP])
def ramp(case):
    assert_close(retuned_stream(case, [NAME], RAMP), retuned_by_hand(case, RAMP))


def padded(case, mode):
    """The inputs with a whole run's worth of padding at either end."""
    return [np.pad(x, [(LENGTH, LENGTH)] + [(0, 0)] * (x.ndim - 1), mode) for x in case.x]


def padded_by_hand(case, mode):
    return evaluate(case.graph, [x[: 2 * LENGTH] for x in padded(case, mode)], past=LENGTH)


@consumer(refuses=[NEVER_FADES])
def edges(case):
    assert_close(case.graph.run(*case.x, edges="wrap"), padded_by_hand(case, "wrap"))


@consumer("flow.process_whole", refuses=[NEVER_FADES])
def edges_in_chunks(case):
    chunks = [chunk if len(chunk) > 1 else chunk[0] for chunk in map(tuple, halves(case))]
    pieces = flow.process_whole(case.graph.compile(), chunks, edges="reflect")
    assert_close(joined(*pieces), padded_by_hand(case, "reflect"))


@consumer("Stream.settle", refuses=[NEVER_FADES])
def settle(case):
    running = case.graph.compile()
    running.settle(*(x[0] for x in case.x))
    assert_close(running.process(*case.x), padded_by_hand(case, "edge"))


def assert_advanced(case, found, delay):
    """The outputs are those of a longer run from `delay` input samples on."""
    if delay * case.block.rate % 1 == 0:
        longer = evaluate(case.graph, [np.concatenate([x, 0 * x]) for x in case.x])
        assert_close(found, [y[case.count(delay) :][: case.count(LENGTH)] for y in longer])
        return
    # That is between two output samples, so the inputs must come early. A resampler for any ratio can
    # only start within a two-hundredth of a sample of the right time, and no signal here is steeper than 1.
    outputs = wires(case.graph, [source(x, -delay) for x in case.x], Memory(-LENGTH))
    wanted = [y.samples(range(case.count(LENGTH))) for y in outputs]
    assert_close(found, wanted, 1e-12 if case.period else 1 / 200)


@consumer("flow.latency", refuses=NO_LATENCY)
def latency(case):
    assert several(flow.latency(case.graph)) == (case.latency,) * len(case.y)


@consumer(
    refuses=[*NO_LATENCY, Refusal(lambda case: isinstance(case.block, b.Oscillator), "no input", False)]
)
def latency_between_delays(case):
    """Delays add up, each counted at its own rate."""
    graph = case.wired(first=b.Delay(2), last=b.Delay(3))
    found = several(flow.latency(graph))
    assert found == (pytest.approx(2 + case.latency + 3 / case.block.rate, abs=1e-6),) * len(case.y)


@consumer()
def stated_delay(case):
    assert_advanced(case, case.graph.run(*case.x, align=True, delay=12), 12)


@consumer()
def named_output(case):
    names = [f"{NAME}[{k}]" for k in range(len(case.y))] if len(case.y) > 1 else NAME
    assert_close(case.wired(last=b.Delay(1)).run(*case.x, output=names), case.y)


@consumer(
    refuses=[Refusal(lambda case: case.roughly_aligns, "varies|each lane", kind=UserWarning), *NO_LATENCY]
)
def align(case):
    found = case.graph.run(*case.x, align=True)
    assert_advanced(case, found, case.latency or 0)


@consumer("Graph.of", "Graph.input", "Graph.output", "Graph.feedback", costly=True)
def nested_in_a_loop(case):
    graph = looped(case, b.Delay(1), nested=True)
    assert_close(graph.run(*case.x), evaluate(graph, case.x))


def looped(case, delay, *, nested=False):
    """A graph that adds a little of the block's first output to its first input, and gives that sum first."""
    graph = Graph()
    (x, *others), back = case.inputs_of(graph), graph.feedback()
    total = x + back
    outputs = several([total, *others] >> case.graph) if nested else case.feed([total, *others])
    back.close(outputs[0] >> returned(case) >> delay)
    for k, y in enumerate([total, *outputs]):
        graph.output(f"y{k}", y)
    return graph


def returned(case):
    """What brings the block's first output back to a real scalar at the rate of its input."""
    up, down = case.block.rate.as_integer_ratio()
    if case.period is None and up > 1:
        undo = b.Resampler([0, 0, 1, 0], down, up, phases=1)
    else:
        undo = b.Interpolator(down) >> b.Decimator(up)
    # An index must stay whole, so next to nothing comes back to one.
    weaken = b.Formula("round(x / 100)") if case.side and case.block.inputs == 1 else b.Gain(0.11)
    return b.LaneSum() >> b.Real() >> undo >> weaken


@consumer("Graph.replace", "Graph.signal")
def edited(case):
    block = case.changed(**case.retuned)
    assert_close(evaluate(case.graph.replace(NAME, block), case.x), evaluate(case.wired(block), case.x))
    graph = case.wired()
    graph.output("again", graph.signal("y0") >> b.Gain(2))
    assert_close(evaluate(graph, case.x), [*case.y, 2 * case.y[0]])


@consumer("flow.distributed.run", costly=True)
def dask(case):
    import dask.array as da

    x = case.noise(2, 6 * LENGTH)
    outputs = several(flow.distributed.run(case.graph, *(da.from_array(each, chunks=67) for each in x)))
    assert_close([y.compute(scheduler="synchronous") for y in outputs], evaluate(case.graph, x))


class InPlace:
    """Stands in for a Dask client, and does each task at once on a pickled copy of it."""

    def nthreads(self):
        return {"here": 1}

    def submit(self, function, *arguments, pure):
        future = Future()
        future.set_result(function(*pickle.loads(pickle.dumps(arguments))))
        return future


@consumer("flow.distributed.process", costly=True)
def dask_in_chunks(case):
    x = case.noise(2, 6 * LENGTH)
    chunks = [
        chunk if len(chunk) > 1 else chunk[0]
        for chunk in zip(*(np.split(each, [67, 200]) for each in x), strict=True)
    ]
    with warnings.catch_warnings():
        if case.marginal or case.endless:
            warnings.filterwarnings("ignore", ".*not on Dask")
        pieces = list(flow.distributed.process(case.graph.compile(), chunks, InPlace()))
    assert_close(joined(*pieces), evaluate(case.graph, x))


@consumer("flow.live.Adapter", refuses=[Refusal(lambda case: case.complex, "complex", named=False)])
def live(case):
    frames = np.column_stack(case.x)
    wanted = np.column_stack(case.y).real
    adapter, found = flow.live.Adapter(case.graph.compile(), len(wanted)), np.empty_like(wanted)
    adapter.write(frames[:CUT])
    adapter.write(frames[CUT:])
    adapter.read(found[:7])
    adapter.read(found[7:-1])
    assert_close(found[:-1], [wanted[:-1]])


@consumer("flow.io.output_layouts")
def metadata(case):
    marks = {"annotations": [{"core:sample_start": 6000, "core:sample_count": 600}]}
    shape = (case.width,) if case.width else ()
    given = flow.io.Layout(shape, rate=Fraction(48000), frames=9000, frequency=1e6, sigmf=marks)
    layouts = flow.io.output_layouts(case.graph.compile(), given)
    for layout, y in zip(layouts, case.y, strict=True):
        assert (layout.shape, layout.complex) == (y.shape[1:], y.imag.any())
        assert (layout.rate, layout.frames) == (48000 * case.block.rate, case.count(9000))
        if case.latency is not None:
            start = layout.sigmf["annotations"][0]["core:sample_start"]
            assert abs(start - (6000 + case.latency) * case.block.rate) < 1
        if case.linear and case.latency is not None and y.ndim == 1:
            assert math.isclose(layout.frequency, 1e6 - 48000 * case.shift, abs_tol=1e-3)
