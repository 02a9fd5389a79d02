"""Filters that go through the FFT, in long calls and in short ones, against SciPy."""

import numpy as np
import pytest
from scipy import signal

import blocks as b
from flow import Graph
from support.random_wiring import in_chunks
from support.scale import SCALE

TYPES = [np.float32, np.float64, np.complex64, np.complex128]


def noise(rng, shape, dtype=float):
    real, imaginary = rng.standard_normal((2, *np.atleast_1d(shape)))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def filtered(taps, x, up=1, down=1):
    stuffed = np.zeros((len(x) * up, *x.shape[1:]), np.result_type(x, float))
    stuffed[::up] = x
    taps = taps.reshape(-1, *[1] * (x.ndim - 1))
    return signal.fftconvolve(stuffed, taps, axes=0)[: len(stuffed) : down]


def assert_close(y, expected):
    """A few roundings for each pass of a transform, or the square root of the terms in a direct sum."""
    assert y.shape == expected.shape
    assert np.abs(y - expected).max() <= 100 * np.finfo(y.dtype).eps * np.abs(expected).max()


def random_cuts(rng, total):
    """Runs of tiny, short and long calls, so that each way of working takes over from each other."""
    sizes = []
    while sum(sizes) < total:
        most = int(rng.choice([3, 130, 1100, total // 3]))
        sizes += rng.integers(0, most, rng.integers(1, 2 + min(40, 4000 // most))).tolist()
    return np.cumsum(sizes)


def random_taps(rng, length, kind):
    taps = noise(rng, length, kind)
    match rng.integers(4):
        case 0:
            taps[: length // 3] = 0
        case 1:
            taps[length // 5 : -length // 5] = 0
    return taps


@pytest.mark.parametrize("seed", range(16 * SCALE))
def test_long_filters_match_scipy_under_any_chunking_and_copies_keep_their_bits(seed):
    rng, dtype = np.random.default_rng(seed), TYPES[seed % 4]
    up, down = [(1, 1), (1, 2), (2, 1), (3, 2), (1, 1), (1, 5), (4, 1)][seed % 7]
    length, channels = int(1500 * 8 ** rng.random()) * max(up, down), [None, None, 2][seed % 3]
    taps = random_taps(rng, length, complex if seed % 5 == 0 else float)
    x = noise(rng, (3 * length // up + 9000, *[channels] * bool(channels)), dtype)
    stream = Graph.of(b.Interpolator(up) >> b.FIR(taps) >> b.Decimator(down)).compile(
        dtype, channels=channels
    )
    assert "FFT convolution" in str(stream.schedule)
    head, tail = np.split(x, [rng.integers(len(x) // 2)])
    (first,) = in_chunks(stream, [head], random_cuts(rng, len(head) + 30))
    twin, cuts = stream.copy(), random_cuts(rng, len(tail))
    (rest,) = in_chunks(stream, [tail], cuts)
    assert_close(np.concatenate([first, rest]), filtered(taps, x, up, down))
    np.testing.assert_array_equal(in_chunks(twin, [tail], cuts)[0], rest)


def test_a_matrix_of_long_filters_of_unequal_length():
    rng, graph = np.random.default_rng(0), Graph()
    left, right = noise(rng, (2, 5000)), noise(rng, (2, 2100))
    graph.output("y", (graph.input("l") >> b.FIR(left)) + (graph.input("r") >> b.Delay(700) >> b.FIR(right)))
    x = noise(rng, (2, 20_000))
    expected = [
        filtered(g, x[0]) + filtered(np.pad(h, (700, 0)), x[1]) for g, h in zip(left, right, strict=True)
    ]
    assert_close(in_chunks(graph.compile(), x, random_cuts(rng, 20_000))[0], np.stack(expected, axis=1))


@pytest.mark.parametrize("block", [1, 100, 128])
def test_short_calls_add_no_delay_and_survive_retuning_and_reset(block):
    rng = np.random.default_rng(block)
    (old, new), x = noise(rng, (2, 6000)), noise(rng, 12_800)
    stream, cuts = Graph.of(b.FIR(old, name="room")).compile(), range(block, 6400, block)
    assert "partitions" in str(stream.schedule)
    in_chunks(stream, [x[6400:]], cuts)
    stream.reset()
    assert_close(in_chunks(stream, [x[:6400]], cuts)[0], filtered(old, x)[:6400])
    stream.retune("room", taps=new)
    assert_close(in_chunks(stream, [x[6400:]], cuts)[0], filtered(new, x)[6400:])


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e38])
@pytest.mark.parametrize("block", [96, 30_000])
def test_a_bad_sample_spoils_only_the_outputs_that_it_reaches(block, bad):
    rng = np.random.default_rng(0)
    taps, x = noise(rng, 6000) / 8, noise(rng, 24_000, np.float32)
    taps[2000:4000] = 0
    expected, reached = filtered(taps, x), np.zeros(len(x), bool)
    x[7001], reached[7001:13_001] = bad, taps != 0
    (y,) = in_chunks(Graph.of(b.FIR(taps)).compile(np.float32), [x], range(block, len(x), block))
    assert_close(y[~reached], expected[~reached])
    assert not (np.abs(y[reached]) < 1e30).any()


@pytest.mark.parametrize("delay", [70, 3000])
def test_a_long_filter_inside_a_loop(delay):
    rng, graph = np.random.default_rng(0), Graph()
    taps, x, back = noise(rng, 2500) / 300, noise(rng, 12_000), graph.feedback()
    y = graph.input("x") + (back >> b.Delay(delay) >> b.FIR(taps))
    back.close(y)
    graph.output("y", y)
    expected = signal.lfilter([1], np.r_[1, np.zeros(delay - 1), -taps], x)
    assert_close(in_chunks(graph.compile(), [x], random_cuts(rng, len(x)))[0], expected)


@pytest.mark.parametrize(
    ("chain", "expected"),
    [
        (b.Interpolator(2) >> b.FIR(np.ones(400)), True),
        (b.Interpolator(2) >> b.FIR(np.ones(256)), False),
        (b.FIR(np.ones(256)) >> b.Interpolator(2), False),
        (b.Interpolator(2) >> b.FIR(np.ones((3, 200))), False),
    ],
)
def test_taps_are_counted_before_a_filter_is_split_into_phases(chain, expected):
    assert ("FFT convolution" in str(Graph.of(chain).compile().schedule)) == expected


def test_filters_of_up_to_256_taps_use_the_fft_only_on_request():
    rng = np.random.default_rng(0)
    taps, x = noise(rng, 256), noise(rng, 20_000)
    graph, cuts = Graph.of(b.FIR(taps)), random_cuts(rng, len(x))
    np.testing.assert_array_equal(in_chunks(graph.compile(), [x], cuts)[0], graph.run(x))
    stream = graph.compile(exact_chunking=False)
    assert "FFT convolution" in str(stream.copy().schedule)
    assert_close(in_chunks(stream, [x], cuts)[0], filtered(taps, x))
