"""Seeded random graphs against the plain evaluator, with and without the optimizer."""

import pickle

import numpy as np
import pytest

from flow._run.machine import Machine
from flow._run.stream import _restored
from flow._schedule import layout
from support.random_wiring import TYPES, RandomGraph, assert_close, in_chunks, several
from support.scale import SCALE


def assert_same(got, expected, stream, dtype):
    """The same bits, unless rocket-fft is involved: its rounding can depend on the batch."""
    kernels = [step.kernel for step in stream.schedule.steps]
    if any("rocket-fft" in kernel for kernel in kernels):
        return assert_close(got, expected, dtype)
    for y, want in zip(got, expected, strict=True):
        np.testing.assert_array_equal(y, want)


@pytest.mark.parametrize("seed", range(40 * SCALE))
def test_any_chunking_matches_the_evaluator(seed):
    case, dtype = RandomGraph(seed), TYPES[seed % 5]
    x = case.inputs(150, dtype)
    expected = case.expected([values.astype(np.result_type(dtype, float)) for values in x])
    for optimize in False, True:
        stream = case.graph.compile(dtype, optimize=optimize)
        whole = several(stream.process(*x))
        assert_close(whole, expected, dtype)
        stream.reset()
        cuts = np.sort([0, 1, 2, 2, *case.rng.integers(0, 150, 5)])
        assert_same(in_chunks(stream, x, cuts), whole, stream, dtype)


@pytest.mark.parametrize("seed", range(100, 130))
def test_state_survives_pickling_and_a_change_of_optimizer(seed):
    case = RandomGraph(seed, size=12)
    x, cut = case.inputs(200), int(case.rng.integers(1, 100))
    for optimize in False, True:
        stream = case.graph.compile(optimize=optimize)
        stream.process(*(values[:cut] for values in x))
        clone = pickle.loads(pickle.dumps(stream))
        other = _restored(stream._snapshot()._replace(optimize=not optimize))
        rest = [values[cut:] for values in x]
        expected = several(stream.process(*rest))
        assert_same(several(clone.process(*rest)), expected, stream, np.float64)
        assert_close(several(other.process(*rest)), expected, np.float64)


@pytest.mark.parametrize("seed", range(200, 230))
def test_long_runs_with_channels_and_workers_stay_inside_their_buffers(seed, monkeypatch):
    monkeypatch.setattr(layout, "GUARD", 128)
    case, dtype = RandomGraph(seed, loops=False), TYPES[seed % 5]
    channels = [1, 2, 3, 19][seed % 4]
    x = [case.inputs(40_000 // channels + 1, dtype) for _ in range(channels)]
    plain = case.graph.compile(dtype, optimize=False)
    expected = [several(plain.copy().process(*inputs)) for inputs in x]
    stream = case.graph.compile(dtype, channels=channels, workers=1 + seed // 4 % 2)
    run, watched = Machine.run, []

    def guarded(machine, *arguments):
        own = [machine.own_start + k * machine.layout.own_bytes for k in range(len(machine.bundles))]
        guards = [
            machine.arena[start + offset :][:128]
            for is_own, offset in machine.layout.guards
            for start in (own if is_own else [machine.shared_start])
        ]
        for guard in guards:
            guard[:] = 0xFF  # NaN in either precision, so using one would show too
        run(machine, *arguments)
        watched.extend((guard == 0xFF).all() for guard in guards)

    monkeypatch.setattr(Machine, "run", guarded)
    stream._quick = stream._entry.run = lambda *_: None  # so that every call goes through `run`
    got = in_chunks(stream, [np.stack(values, -1) for values in zip(*x, strict=True)], [7, 1000])
    assert_close(got, [np.stack(values, -1) for values in zip(*expected, strict=True)], dtype)
    assert watched and all(watched)
