"""Adaptive filters and other loops over wide vectors, against their recursions and the graphs as drawn."""

import pickle

import numpy as np
import pytest

import blocks as b
from flow import Graph
from support.exported import Batch, numbers
from support.scale import SCALE, slow


def total(v):
    return v >> b.LaneSum()


def energy(u):
    return total(abs(u) ** 2)


def adaptive(update, taps, bands=None, framer=None, predict=lambda w, u: total(w * u), seen=(), start=0):
    """A filter with the error e, whose next weights are `update(w, u, e)` for the frame u."""
    graph = Graph()
    x, d, back = graph.input("x", width=bands), graph.input("d", width=bands), graph.feedback()
    u, w = x >> (framer or b.Framer)(taps, 1), back >> b.Delay(1, start)
    e = d - predict(w, u)
    back.close(update(w, u, e))
    graph.output("e", e)
    for name in seen:
        graph.output(name, {"w": w, "u": u}[name])
    return graph


def nlms(w, u, e):
    return w + (e >> b.Gain(0.5, name="step")) / (1e-3 + energy(u)) * np.conj(u)


def signals(graph, dtype, length=300, seed=0):
    rng, found = np.random.default_rng(seed), []
    for port in graph._diagram.inputs.values():
        real, imag = rng.normal(size=(2, length, *([port.width] if port.width else [])))
        found.append((real + 1j * imag if np.dtype(dtype).kind == "c" else real).astype(dtype))
    return found


def nlms_by_definition(x, d, taps, step=0.5, start=0):
    x, e = np.pad(x.reshape(len(x), -1), [(taps - 1, 0), (0, 0)]), np.array(d.reshape(len(d), -1))
    w = np.zeros((taps, x.shape[1]), x.dtype) + np.reshape(start, (-1, 1))
    for n in range(len(e)):
        u = x[n : n + taps]
        e[n] -= (w * u).sum(0)
        w += step * e[n] / (1e-3 + (abs(u) ** 2).sum(0)) * u.conj()
    return e.reshape(d.shape)


def sweeps(stream):
    return [step.kernel for step in stream.schedule.steps if "sweep" in step.kernel]


def outputs(stream, inputs, cuts=()):
    pieces = [stream.process(*chunk) for chunk in zip(*(np.split(x, cuts) for x in inputs), strict=True)]
    by_output = zip(*(piece if isinstance(piece, tuple) else (piece,) for piece in pieces), strict=True)
    return np.column_stack([np.concatenate(parts) for parts in by_output])


@pytest.mark.parametrize(
    ("taps", "bands", "dtype"),
    [
        (75, None, float),
        (5, 11, complex),
        *(
            pytest.param(*shape, marks=slow)
            for shape in [
                (2, None, float),
                (700, None, complex),
                (130, 3, float),
                (3, 2, float),
                (4, 700, float),
            ]
        ),
    ],
)
def test_nlms_is_one_sweep_that_matches_its_recursion(taps, bands, dtype):
    graph = adaptive(nlms, taps, bands)
    stream, (x, d) = graph.compile(dtype), signals(graph, dtype)
    assert len(stream.schedule) == 1
    assert "in 1 sweep" in sweeps(stream)[0]
    np.testing.assert_allclose(stream.process(x, d), nlms_by_definition(x, d, taps), atol=1e-10)


@pytest.mark.parametrize(
    ("taps", "bands", "dtype"), [(75, None, float), pytest.param(5, 11, complex, marks=slow)]
)
def test_weights_that_start_from_a_guess_take_one_sweep_too(taps, bands, dtype):
    guess = np.linspace(-1, 1, taps)
    graph = adaptive(nlms, taps, bands, start=guess)
    stream, (x, d) = graph.compile(dtype), signals(graph, dtype)
    assert "in 1 sweep" in sweeps(stream)[0]
    found = outputs(stream, (x, d), [0, 1, 2, 9]).reshape(d.shape)
    np.testing.assert_allclose(found, nlms_by_definition(x, d, taps, start=guess), atol=1e-10)


@slow
@pytest.mark.parametrize(("up", "down"), [(1, 4), (3, 2)])
def test_a_loop_at_another_rate_starts_from_its_initial_value(up, down):
    graph = Graph()
    x, back = graph.input("x") >> b.Interpolator(up) >> b.Decimator(down), graph.feedback()
    y = back >> b.Delay(3, initial=8)
    back.close(0.5 * y + x)
    graph.output("y", y)
    found = outputs(graph.compile(), [np.zeros(24)], [1, 2, 7])[:, 0]
    np.testing.assert_array_equal(found, 8 * 0.5 ** (np.arange(24 * up // down) // 3))


def per_lane(taps, bands):
    return np.linspace(0.9, 1, taps * (bands or 1))


def with_momentum(w, u, e):
    return w + 0.01 * e * np.conj(u) + 0.3 * (w - (w >> b.Delay(2)))


def with_smoothed_power(w, u, e):
    return w + 0.1 * e / (1 + (energy(u) >> b.IIR([0.5], [1, -0.5]))) * np.conj(u)


def limit(x, state, params):
    state[0] = 0.5 * state[0] + x
    return state[0] / (1 + abs(state[0]))


def through_a_function(w, u, e):
    return w + 0.01 * (e >> b.Custom(limit, state=1)) * u


def with_feedback_taps(taps, bands):
    """An equalizer that filters its own past decisions."""
    graph = Graph()
    x, back, decided = graph.input("x", width=bands), graph.feedback(), graph.feedback()
    u, w = decided >> b.Delay(1) >> b.CommutatorIn(taps, 1), back >> b.Delay(1)
    y = x - total(w * u)
    decided.close(np.tanh(y.real))
    back.close(w + 0.01 * y * u)
    graph.output("y", y)
    return graph


def beamformer(taps, bands):
    graph = Graph()
    u, d, back = graph.input("u", width=300 + taps), graph.input("d"), graph.feedback()
    w = back >> b.Delay(1)
    e = d - total(w * u)
    back.close(w + 1e-4 * e * np.conj(u))
    graph.output("e", e)
    return graph


def rule(update, **options):
    return lambda taps, bands: adaptive(update, taps, bands, **options)


LOOPS = {
    "newest first": rule(nlms, framer=b.CommutatorIn),
    "sign of the error": rule(lambda w, u, e: w + 0.01 * np.sign(e) * np.conj(u)),
    "a leak for each lane": lambda taps, bands: adaptive(
        lambda w, u, e: (w >> b.Gain(per_lane(taps, bands))) + 0.01 * e * np.conj(u), taps, bands
    ),
    "weighted lanes": lambda taps, bands: adaptive(
        nlms, taps, bands, predict=lambda w, u: total(w * u >> b.Gain(per_lane(taps, bands)))
    ),
    "momentum": rule(with_momentum),
    "long memory": rule(lambda w, u, e: 0.5 * (w + (w >> b.Delay(6))) + 0.01 * e * np.conj(u)),
    "delayed update": rule(lambda w, u, e: w + 0.01 * (e >> b.Delay(2)) * np.conj(u >> b.Delay(2))),
    "proportionate": rule(lambda w, u, e: w + 0.02 * e * (0.1 + abs(w)) / (1 + total(abs(w))) * np.conj(u)),
    "largest weight": rule(
        lambda w, u, e: w + 0.02 * e * np.conj(u) / (1 + np.max(abs(w) - 3, axis=-1) ** 2)
    ),
    "least sample": rule(lambda w, u, e: w + 0.02 * e * np.conj(u) / np.min(1 + abs(u), axis=-1)),
    "normalized weights": rule(lambda w, u, e: (v := w + 0.01 * e * np.conj(u)) / np.sqrt(1 + energy(v))),
    "smoothed power": rule(with_smoothed_power),
    "divided": rule(lambda w, u, e: 0.99 * w + 0.5 * e * np.conj(u) / (1 + energy(u))),
    "power of all bands": rule(lambda w, u, e: w + 0.5 * e / (1 + total(energy(u))) * np.conj(u)),
    "error of all bands": rule(lambda w, u, e: w + 0.02 * e / (1 + total(abs(e) ** 2)) * np.conj(u)),
    "leak from all bands": lambda taps, bands: adaptive(
        lambda w, u, e: (w >> b.Gain(per_lane(taps, bands))) / (1 + 0.01 * total(energy(w))) + 0.01 * e * u,
        taps,
        bands,
        seen=("w",),
    ),
    "a start for the weights": rule(nlms, start=0.1),
    "a start, and the power of all bands": rule(
        lambda w, u, e: w + 0.5 * e / (1 + total(energy(u))) * np.conj(u), start=0.1
    ),
    "wide outputs": rule(nlms, seen=("w", "u")),
    "feedback taps": with_feedback_taps,
    "wide input": beamformer,
}
QUICK = [("a leak for each lane", 5, 11, np.complex64), ("feedback taps", 19, None, float)]
SHAPES = [(37, None, float), (9, None, complex), (5, 11, complex), (150, 2, np.float32)]


def assert_runs_as_drawn(graph, dtype):
    """It gives what the drawing does, the same bits under any chunking, and the same state."""
    inputs, stream, drawn = signals(graph, dtype), graph.compile(dtype), graph.compile(dtype, optimize=False)
    assert sweeps(stream)
    tolerance = 1e-10 if np.finfo(dtype).bits == 64 else 1e-4  # the drawing rounds its frames to single
    whole = outputs(stream, inputs)
    np.testing.assert_allclose(whole, outputs(drawn, inputs), atol=tolerance)
    state = stream._snapshot().state
    for name, past in drawn._snapshot().state.items():
        np.testing.assert_allclose(state[name], past, atol=tolerance)
    stream.reset()
    early = outputs(stream, [x[:40] for x in inputs], [1, 1, 2, 9])
    late = outputs(pickle.loads(pickle.dumps(stream)), [x[40:] for x in inputs], [257])
    np.testing.assert_array_equal(np.concatenate([early, late]), whole)


@pytest.mark.parametrize(
    ("name", "taps", "bands", "dtype"),
    [
        *QUICK,
        *(
            pytest.param(name, *SHAPES[(k + turn) % len(SHAPES)], marks=slow)
            for k, name in enumerate(LOOPS)
            for turn in range(max(SCALE - 1, 1))
        ),
    ],
)
def test_a_wide_loop_runs_as_it_is_drawn(name, taps, bands, dtype):
    assert_runs_as_drawn(LOOPS[name](taps, bands), dtype)


@slow
def test_a_wide_loop_calls_the_kernels_of_its_narrow_members():
    assert_runs_as_drawn(adaptive(through_a_function, 20), float)


@pytest.mark.parametrize("bands", [None, pytest.param(11, marks=slow)])
@pytest.mark.parametrize("tunable", [[], pytest.param(["step"], marks=slow)])
def test_retuning_the_step_keeps_the_weights(bands, tunable):
    graph = adaptive(nlms, 75 if bands is None else 5, bands)
    inputs, results = signals(graph, float), []
    for optimize in True, False:
        stream = graph.compile(float, optimize=optimize, tunable=tunable)
        stream.process(*inputs)
        stream.retune("step", gain=0.1, **({"ramp": 50} if tunable else {}))
        results.append(stream.process(*inputs))
    np.testing.assert_allclose(*results, atol=1e-10)


def test_a_nan_in_one_band_stays_there_and_channels_stay_apart():
    graph = adaptive(nlms, 5, 11)
    x, d = signals(graph, complex)
    spoiled = x.copy()
    spoiled[100, 3] = np.nan
    e = graph.compile(complex, channels=2).process(np.stack([spoiled, x], -1), np.stack([d, d], -1))
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(e[..., 0], nlms_by_definition(spoiled, d, 5), atol=1e-10)
    np.testing.assert_allclose(e[..., 1], nlms_by_definition(x, d, 5), atol=1e-10)


@slow
def test_a_nan_comes_through_the_greatest_lane():
    graph = Graph()
    back, u = graph.feedback(), graph.input("x") >> b.Framer(11, 1)
    y = np.max(u + 0.5 * np.minimum(graph.input("d"), back >> b.Delay(1)), axis=-1)
    back.close(np.where(y > 0, 1.0, 0.0))
    graph.output("y", y)
    stream, (x, d) = graph.compile(), signals(graph, float, 50)
    x[20] = np.nan
    assert sweeps(stream)
    assert np.flatnonzero(np.isnan(stream.process(x, d))).tolist() == list(range(20, 31))


@slow
def test_exported_c_adapts_in_each_band(tmp_path):
    graph, batch = adaptive(nlms, 5, 11), Batch(tmp_path)
    x, d = signals(graph, complex)
    batch.add(graph, [x, d])
    ((e,),) = batch.run()
    np.testing.assert_allclose(e, numbers(nlms_by_definition(x, d, 5)), atol=1e-10)
