"""Correlators and long sums on wide wires, against their defining sums and the graphs as drawn."""

import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import signal

import blocks as b
from flow import Graph
from flow._backend.native.convolution.partitions import Filters
from flow._run.stream import _restored
from support.scale import slow

ANTENNAS, FRAMES = 7, 40
A, B = np.triu_indices(ANTENNAS)
BOXCAR, TAPER = np.full(FRAMES, 1 / FRAMES), np.hanning(FRAMES + 9)


def noise(shape, dtype):
    real, imag = np.random.default_rng(0).normal(size=(2, *shape))
    return (real + 1j * imag if np.dtype(dtype).kind == "c" else real).astype(dtype)


def wired(function, width=ANTENNAS):
    graph = Graph()
    graph.output("y", function(graph.input("x", width=width)))
    return graph


def averaged(products, taps=BOXCAR):
    return products >> b.FIR(taps, name="average") >> b.Decimator(FRAMES)


def by_definition(products, taps=BOXCAR):
    return signal.lfilter(taps, 1, products.astype(complex), axis=0)[::FRAMES]


def correlator(taps=BOXCAR):
    return wired(lambda v: averaged(v[A] * np.conj(v[B]), taps))


def visibilities(x):
    return x[:, A] * x[:, B].conj()


def late(x, lag):
    return np.concatenate([np.zeros_like(x[:lag]), x[: len(x) - lag]])


def accumulates(stream):
    return any(step.kernel.startswith("sums of") for step in stream.schedule.steps)


CASES = {
    "boxcar": (correlator(), lambda x: by_definition(visibilities(x))),
    "taper": (correlator(TAPER), lambda x: by_definition(visibilities(x), TAPER)),
    "conjugated first, and delayed": (
        wired(lambda v: averaged((v >> b.Delay(3))[A] * np.conj(v)[B])),
        lambda x: by_definition(late(x, 3)[:, A] * x[:, B].conj()),
    ),
    "real times complex": (
        wired(lambda v: averaged(abs(v)[A] * v[B])),
        lambda x: by_definition(abs(x)[:, A] * x[:, B]),
    ),
    "frames": (
        wired(lambda v: np.sum((v[A] * np.conj(v[B])) >> b.Framer(FRAMES), axis=-1)),
        lambda x: by_definition(visibilities(x), np.ones(FRAMES)),
    ),
    "lags": (
        wired(lambda v: averaged((v[1] >> b.CommutatorIn(50, 1)) * np.conj(v[0]))),
        lambda x: by_definition(np.column_stack([late(x, k)[:, 1] for k in range(50)]) * x[:, :1].conj()),
    ),
}


@pytest.mark.parametrize("dtype", [np.complex64, pytest.param(float, marks=slow)])
@pytest.mark.parametrize("case", CASES)
def test_products_are_added_up_without_being_stored(case, dtype):
    (graph, definition), x = CASES[case], noise((500, ANTENNAS), dtype)
    stream, drawn = graph.compile(dtype), graph.compile(dtype, optimize=False)
    assert accumulates(stream)
    whole, tolerance = stream.process(x), 1000 * np.finfo(dtype).eps
    np.testing.assert_allclose(whole, definition(x), atol=tolerance)
    drawn.process(x)
    state = stream._snapshot().state
    for name, past in drawn._snapshot().state.items():
        np.testing.assert_allclose(state[name], past, atol=tolerance)
    stream.reset()
    pieces = [stream.process(piece) for piece in np.split(x[:23], [1, 1, 7])]
    for piece in np.split(x[23:], [150]):
        stream = pickle.loads(pickle.dumps(stream))
        pieces.append(stream.process(piece))
    np.testing.assert_array_equal(np.concatenate(pieces), whole)


def test_a_checkpoint_with_only_the_products_carries_on():
    """That is what the releases wrote."""
    x, drawn = noise((300, ANTENNAS), np.complex64), correlator().compile(np.complex64, optimize=False)
    early = drawn.process(x[:95])
    stream = _restored(drawn._snapshot()._replace(optimize=True))
    assert accumulates(stream)
    found = np.concatenate([early, stream.process(x[95:])])
    np.testing.assert_allclose(found, by_definition(visibilities(x)), atol=1e-5)


@pytest.mark.parametrize("taps", [BOXCAR * np.arange(FRAMES), BOXCAR[:25], TAPER, 0 * BOXCAR])
def test_new_taps_meet_the_products_that_the_drawing_remembers(taps):
    x, results = noise((300, ANTENNAS), np.complex64), []
    for optimize in True, False:
        stream = correlator().compile(np.complex64, optimize=optimize)
        stream.process(x[:115])
        stream.retune("average", taps=taps)
        results.append(stream.process(x[115:]))
    np.testing.assert_allclose(*results, atol=1e-4)


def test_a_nan_spoils_only_its_own_products_and_channels_stay_apart():
    x = noise((200, ANTENNAS, 2), np.complex64)
    x[50, 2, 0] = np.nan
    y = correlator().compile(np.complex64, channels=2).process(x)
    expected = np.stack([by_definition(visibilities(np.nan_to_num(x[..., k]))) for k in range(2)], -1)
    expected[2, (A == 2) | (B == 2), 0] = np.nan
    np.testing.assert_allclose(y, expected, atol=1e-5)


def test_products_that_are_seen_elsewhere_are_written_out():
    graph, x = Graph(), noise((200, ANTENNAS), np.complex64)
    v = graph.input("x", width=ANTENNAS)
    products = v[A] * np.conj(v[B])
    graph.output("y", averaged(products))
    graph.output("products", products)
    y, seen = graph.run(x)
    np.testing.assert_allclose(seen, visibilities(x), atol=1e-5)
    np.testing.assert_allclose(y, by_definition(visibilities(x)), atol=1e-5)


def test_a_long_sum_on_a_wide_wire_needs_no_matrix():
    lanes, taps = 1024, np.linspace(0, 1, 200)
    graph, x = wired(lambda v: v >> b.FIR(taps) >> b.Decimator(150), lanes), noise((460, lanes), np.float32)
    stream = graph.compile(np.float32)
    found = np.concatenate([stream.process(piece) for piece in np.split(x, [1, 170])])
    np.testing.assert_allclose(found, signal.lfilter(taps, 1, x, axis=0)[::150], atol=1e-4)
    tracemalloc.start()
    graph.compile(np.float32)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    # Its buffer takes about 8 numbers for each product, and a matrix would take 70.
    assert peak < 16 * lanes * len(taps) * x.itemsize


@slow
@pytest.mark.parametrize(("down", "dtype"), [(1, np.float32), (2, np.complex128), (3, np.float32)])
def test_the_fft_of_a_long_filter_is_planned_for_one_lane(down, dtype, monkeypatch):
    planned, plan = set(), Filters.__init__

    def counted(filters, terms, *rest):
        planned.add(len(terms.row))
        plan(filters, terms, *rest)

    monkeypatch.setattr(Filters, "__init__", counted)
    lanes, taps = 130, noise([1100], float) / 30
    graph, x = wired(lambda v: v >> b.FIR(taps) >> b.Decimator(down), lanes), noise((3000, lanes), dtype)
    stream = graph.compile(dtype)
    assert stream.schedule.steps[0].kernel.startswith("FFT convolution")
    assert planned == {len(taps)}
    found = np.concatenate(
        [stream.process(piece) for piece in np.split(x, [1, 2400, *range(2407, 3000, 23)])]
    )
    wanted = signal.fftconvolve(x, taps[:, None], axes=0)[: len(x) : down]
    np.testing.assert_allclose(found, wanted, atol=100 * np.finfo(dtype).eps)


def test_a_resampler_on_a_wide_wire_stays_polyphase():
    taps, x = np.hanning(2101), noise((30, 64), float)
    stream = wired(lambda v: v >> b.Interpolator(100) >> b.FIR(taps) >> b.Decimator(99), 64).compile()
    (step,) = stream.schedule.steps
    assert step.kernel.startswith("polyphase ×100/99")
    np.testing.assert_allclose(stream.process(x), signal.upfirdn(taps, x, 100, 99, axis=0)[:31], atol=1e-12)
