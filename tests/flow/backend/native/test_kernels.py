"""Each kernel against SciPy, over sizes that reach all of its paths."""

import ctypes
import mmap
import sys
from fractions import Fraction

import numpy as np
import pytest
from scipy import fft, signal

import blocks as b
from flow import Graph
from flow._backend.native.runtime import jit
from support.random_wiring import in_chunks

TYPES = [np.float32, np.float64, np.complex64, np.complex128]


def noise(shape, dtype=np.float64, seed=0):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *np.atleast_1d(shape)))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def assert_close(y, expected, roundings=50):
    assert y.shape == expected.shape
    assert np.abs(y - expected).max() <= roundings * np.finfo(y.dtype).eps * np.abs(expected).max()


RATIOS = [(1, 1, 37), (1, 2, 8), (1, 3, 10), (1, 8, 128), (1, 21, 100), (2, 1, 9), (5, 1, 3), (32, 1, 200)]
RATIOS += [(3, 2, 31), (4, 6, 25), (160, 147, 3201), (7, 300, 50), (1, 6, 203)]


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize(("up", "down", "length"), RATIOS)
def test_rate_change_is_one_step_equal_to_upfirdn(up, down, length, dtype):
    taps, x = noise(length, seed=1), noise(20_011, dtype)
    stream = Graph.of(b.Interpolator(up) >> b.FIR(taps) >> b.Decimator(down)).compile(dtype)
    assert len(stream.schedule) == 1
    y, expected = np.concatenate([stream.process(x), stream.flush()]), signal.upfirdn(taps, x, up, down)
    assert y.dtype == dtype
    assert_close(y[: len(expected)], expected)
    assert not y[len(expected) :].any()
    stream.reset()
    (pieces,) = in_chunks(stream, [x], [1, 2, 5, 70, 1500, 1501, 9000])
    np.testing.assert_array_equal(pieces, y[: len(pieces)])


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize(
    ("size", "hop", "lanes"), [(288, 32, 32), (320, 16, 32), (190, 19, 19), (200, 7, 24)]
)
def test_folded_windows_match_their_sum_under_any_chunking(size, hop, lanes, dtype):
    window, x = noise(size, seed=1) * (np.arange(size) != 40), noise(6000, dtype)
    graph = Graph.of(b.Framer(size, hop) >> b.Window(window) >> b.Fold(lanes))
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(x, (size - 1, 0)), size)[::hop] * window
    y = graph.run(x)
    assert_close(y, np.stack([frames[:, lane::lanes].sum(axis=1) for lane in range(lanes)], axis=1))
    np.testing.assert_array_equal(in_chunks(graph.compile(dtype), [x], [1, 40, 170, 171, 900])[0], y)


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize(
    ("rows", "columns", "density"),
    [(18, 36, 1), (64, 32, 1), (37, 90, 0.2), (2, 75, 0.9), (6, 400, 1), (70, 70, 0)],
)
def test_a_matrix_gives_the_same_bits_for_one_sample_as_for_many(rows, columns, density, dtype):
    matrix = noise((rows, columns), seed=1) * (np.random.default_rng(2).random((rows, columns)) < density)
    matrix += np.eye(rows, columns) - 2 * np.eye(rows, columns)[::-1]  # alone, these are a fold
    x, graph = noise((90, columns), dtype), Graph.of(b.Matrix(matrix))
    assert_close(graph.run(x), x @ matrix.T)
    x[3, 5] = np.nan
    (y,) = in_chunks(graph.compile(dtype), [x], [1, 3, 4, 9, 20])
    np.testing.assert_array_equal(y, graph.run(x))
    np.testing.assert_array_equal(np.isnan(y[3]), matrix[:, 5] != 0)


@pytest.mark.parametrize("first", [0, 1])
def test_retuning_to_other_zeros_needs_no_other_code(first, monkeypatch):
    choices, x = [np.eye(1, 192, 40)[0], noise(192)], noise(2000)
    jit.compile_emitted.cache_clear()
    stream = Graph.of(b.FIR(choices[first], name="h") >> b.Decimator(12)).compile()
    monkeypatch.setattr(jit, "_address", lambda *_: pytest.fail("a kernel was asked for"))
    stream.retune("h", taps=choices[1 - first])
    assert_close(stream.process(x), signal.lfilter(choices[1 - first], 1, x)[::12])


@pytest.mark.parametrize("lanes", [7, 85, 300])
def test_wide_loops_match_their_recursion(lanes):
    graph, poles, x = Graph(), 0.9 * np.exp(1j * np.arange(lanes)), noise((60, lanes), complex)
    given, back = graph.input("x", width=lanes), graph.feedback()
    before = back >> b.Delay()
    y = given + poles * before
    older = y >> b.Delay()  # read after this turn's y has been worked out
    back.close(y - 0.05 * older + 0.01 / lanes * (y >> b.LaneSum()))
    graph.output("y", y)
    expected, w, last = np.zeros_like(x), 0, 0
    for n, row in enumerate(x):
        expected[n] = row + poles * w
        w, last = expected[n] - 0.05 * last + 0.01 / lanes * expected[n].sum(), expected[n]
    for optimize in True, False:
        assert_close(in_chunks(graph.compile(complex, optimize=optimize), [x], [1, 2, 30])[0], expected)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize(
    "chain",
    [
        b.FIR(np.ones(128)) >> b.Decimator(8),
        b.Interpolator(5) >> b.FIR(np.ones(23)) >> b.Decimator(3),
        b.FIR(np.arange(101) % 13) >> b.Decimator(16),
        b.FIR([1, 0, 0, 1]),
        b.FIR(np.ones(3000)),
        b.Framer(24, 5) >> b.Window(np.arange(1, 25)) >> b.Fold(7),
        b.Framer(16, 1) >> b.Window(np.hanning(16)) >> b.DCT4(16) >> b.Window(np.hanning(16)),
    ],
    ids=repr,
)
def test_a_bad_sample_spoils_exactly_the_outputs_it_reaches(chain, bad):
    x, impulse = noise(40_000), np.zeros(40_000)
    stream = Graph.of(chain).compile()
    clean = stream.copy().process(x)
    x[20_001], impulse[20_001] = bad, 1
    reached = Graph.of(chain).run(impulse, optimize=False) != 0
    y = stream.process(x)
    np.testing.assert_array_equal(~np.isfinite(y), reached)
    assert_close(y[~reached], clean[~reached])
    stream.process([bad])
    stream.reset()
    assert np.isfinite(stream.process(x[:5000])).all()


@pytest.mark.parametrize("real", [np.float32, np.float64])
@pytest.mark.parametrize("size", [1, 2, 6, 15, 22, 36, 64, 70, 400, 480, 1024, 3360, 4096])
def test_transforms_match_scipy(size, real):
    x, z = noise((37, size), real), noise((37, size), np.result_type(real, np.complex64))
    wide, half = z.astype(complex), z[:, : size // 2 + 1]
    cases = [
        (b.FFT(size), z, fft.fft(wide)),
        (b.FFT(size, norm="ortho"), x, fft.fft(x.astype(float), norm="ortho")),
        (b.IFFT(size), z, fft.ifft(wide)),
        (b.IFFT(size, norm="forward"), z, fft.ifft(wide, norm="forward")),
        (b.RealFFT(size), x, fft.rfft(x.astype(float))),
        (b.RealIFFT(size), half, fft.irfft(half.astype(complex), size)),
        (b.DCT4(size), x, fft.dct(x.astype(float), 4, norm="ortho")),
        (b.DCT4(size), z, fft.dct(wide, 4, norm="ortho")),
    ]
    for block, given, expected in cases:
        stream = Graph.of(block).compile(given.dtype)
        assert_close(Graph.of(block).run(given), expected)
        assert_close(in_chunks(stream, [given], [1, 3, 6, 11, 20])[0], expected)


@pytest.mark.slow
@pytest.mark.parametrize("size", [256, 512, 1536, 8192])
def test_each_order_of_passes_gives_the_windowed_spectra(size):
    x, window = noise(3 * size, np.float32), signal.get_window("hann", size)
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(x, (size - 1, 0)), size)[:: size // 4] * window
    spectra = b.Framer(size, size // 4) >> b.Window(window) >> b.RealFFT(size)
    assert_close(Graph.of(spectra).run(x), fft.rfft(frames))
    assert_close(Graph.of(spectra >> b.RealIFFT(size) >> b.Window(window)).run(x), frames * window)


@pytest.mark.parametrize(
    ("order", "dtype", "lanes"),
    [
        (2, np.float32, 1),
        (5, np.float64, 1),
        (16, np.float32, 1),
        (6, np.complex128, 1),
        (6, np.float64, 3),
        (70, np.float64, 1),
    ],
)
def test_sections_match_sosfilt_under_any_chunking(order, dtype, lanes):
    sos = np.concatenate([signal.butter(2, 0.3 + k / 100, output="sos") for k in range((order + 1) // 2)])
    graph = Graph()
    graph.output("y", graph.input("x", width=lanes) >> b.SOS(sos))
    x = noise((5000, lanes), dtype)
    y = graph.run(x)
    assert_close(y, signal.sosfilt(sos, x, axis=0))
    np.testing.assert_array_equal(in_chunks(graph.compile(dtype), [x], [1, 2, 4, 15, 30, 3000])[0], y)


def test_single_precision_loops_keep_their_state_in_double():
    y = Graph.of(b.LosslessResonator(0.123, 0.5)).run(np.eye(1, 2_000_000, dtype=np.float32)[0])
    assert y.dtype == np.complex64
    assert abs(abs(y[-1]) - 1) < 2e-7


@pytest.mark.parametrize("frequency", [Fraction(1, 3), Fraction(-1, 10), Fraction(0.123456789123)])
def test_oscillator_phase_does_not_drift(frequency):
    start, stream = 10**13 + 7, Graph.of(b.Oscillator(float(frequency), 0.25)).compile()
    stream._seek(start)
    turns = np.array([float(frequency * (start + n) % 1) for n in range(600)])
    assert_close(stream.process(np.zeros(600)), np.exp(2j * np.pi * turns + 0.25j))


@pytest.mark.parametrize(
    ("rounding", "overflow", "expected"),
    [
        ("nearest", "saturate", [-4, -2, -2, 0, 0, 2, 3]),
        ("away", "wrap", [3, -3, -2, -1, 1, 2, -3]),
        ("floor", "none", [-5, -3, -2, -1, 0, 1, 5]),
        ("zero", "saturate", [-4, -2, -1, 0, 0, 1, 3]),
    ],
)
def test_quantizer_modes(rounding, overflow, expected):
    x, block = (
        np.array([-5, -2.5, -1.6, -0.5, 0.5, 1.5, 5]) / 4,
        b.Quantizer(3, rounding=rounding, overflow=overflow),
    )
    np.testing.assert_array_equal(Graph.of(block).run(x) * 4, expected)
    np.testing.assert_array_equal(
        Graph.of(block).run((x * (1 + 1j)).astype(np.complex64)) * 4, np.array(expected) * (1 + 1j)
    )


def test_magnitude_neither_overflows_nor_underflows():
    x = np.array([3e200 + 4e200j, 3e-200 + 4e-200j, 3 + 4j, 0])
    np.testing.assert_allclose(Graph.of(b.Magnitude()).run(x), np.abs(x), rtol=1e-15)


@pytest.mark.skipif(sys.platform != "linux", reason="uses mprotect")
@pytest.mark.parametrize("channels", [None, 3])
@pytest.mark.parametrize(
    "chain",
    [
        b.FIR(np.ones(9)),
        b.Interpolator(3) >> b.FIR(np.ones(50)) >> b.Decimator(7),
        b.FIR(np.ones(70)) >> b.Decimator(8),
        b.Framer(13, 4),
        b.Magnitude(),
    ],
    ids=repr,
)
def test_kernels_touch_nothing_beside_the_callers_arrays(chain, channels):
    def fenced(shape, at_end):
        size = int(np.prod(shape)) * 4
        pages = -(-size // mmap.PAGESIZE)
        memory = np.frombuffer(mmap.mmap(-1, (pages + 2) * mmap.PAGESIZE), np.uint8)
        for page in 0, pages + 1:
            address = ctypes.c_void_p(memory.ctypes.data + page * mmap.PAGESIZE)
            assert ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(mmap.PAGESIZE), 0) == 0
        start = (pages + 1) * mmap.PAGESIZE - size if at_end else mmap.PAGESIZE
        return memory[start : start + size].view(np.float32).reshape(shape)

    stream = Graph.of(chain).compile(np.float32, channels=channels)
    for n, at_end in (1, True), (77, False), (30_001, True), (30_001, False):
        given = noise((n, channels) if channels else n, np.float32)
        expected = stream.copy().process(given)
        x, y = fenced(given.shape, at_end), fenced(expected.shape, at_end)
        x[:] = given
        np.testing.assert_array_equal(stream.process(x, out=y), expected)
