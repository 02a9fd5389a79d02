"""Transforms opened into stages give NumPy's numbers, and in words the same bits in C as in a stream."""

import numpy as np
import pytest
from scipy import fft

import graphs
from blocks import DCT4, FFT, IFFT, Framer, RealFFT, RealIFFT
from flow import Graph, rewrite
from flow._check import checked
from flow._check.lower import lower
from flow._ir.interpreter import interpret
from flow.rewrite._edit import finished, opened
from flow.rewrite._stages import open_transforms
from support.exported import Batch, numbers
from support.scale import slow


def staged(block, width=None):
    graph = Graph()
    graph.output("y", graph.input("x", width=width) >> block)
    net = opened(graph)
    return finished(net, open_transforms(net))


def interpreted(graph, x):
    return interpret(lower(checked(graph._diagram, [np.iscomplexobj(x)])), [x])[0]


# Powers of four and of two, mixed radices, odd sizes, and a prime too large for a butterfly
@pytest.mark.parametrize("size", [1, 2, 9, 16, 32, 60, *(pytest.param(n, marks=slow) for n in (67, 134))])
def test_stages_give_the_transform(size):
    rng, norm = np.random.default_rng(size), ["ortho", "backward", "forward"][size % 3]
    z = rng.normal(size=(3, size)) + 1j * rng.normal(size=(3, size))
    bins = z[:, : size // 2 + 1]
    for block, x, wanted in [
        (FFT(size, norm=norm), z.real, np.fft.fft(z.real, norm=norm)),
        (IFFT(size, norm=norm), z, np.fft.ifft(z, norm=norm)),
        (RealFFT(size, norm=norm), z.real, np.fft.rfft(z.real, norm=norm)),
        (RealIFFT(size, norm=norm), bins, fft.irfft(bins, size, norm=norm)),
        (DCT4(size), z.real, fft.dct(z.real, 4, norm="ortho")),
        (DCT4(size), z, fft.dct(z, 4, norm="ortho")),
    ]:
        graph = staged(block, x.shape[1])
        y = interpreted(graph, x)
        assert graph.steps[0].startswith("opened") and y.dtype == wanted.dtype
        np.testing.assert_allclose(y, wanted, rtol=0, atol=1e-12)


@slow
def test_stages_have_names_and_the_transform_keeps_its_own():
    graph, x = staged(Framer(16) >> FFT(16, name="f")), np.arange(17.0)
    first, whole = graph.run(x, output=["f/stage1", "f"])
    np.testing.assert_allclose(first[1], np.fft.fft(x[1:].reshape(4, 4), axis=0).ravel(), atol=1e-12)
    np.testing.assert_allclose(whole[1], np.fft.fft(x[1:]), atol=1e-12)


@slow
def test_stages_in_words_give_the_same_bits_in_c(tmp_path):
    rng, batch, wanted = np.random.default_rng(0), Batch(tmp_path), []
    for block in FFT(64, norm="forward"), RealFFT(24, norm="ortho") >> RealIFFT(24, norm="ortho"), DCT4(18):
        width = Graph.of(block)._diagram.parts[1].item.size
        words = rewrite.quantize(rewrite.round_coefficients(staged(block, width), 15), 16, products="sum")
        x = rng.integers(-2000, 2000, (40, width)).astype(np.int16)
        y = words.run(x / 2**15)
        assert np.abs(y - Graph.of(block).run(x / 2**15)).max() < 8 * 2.0**-15
        wanted.append(numbers(y) * 2**15)
        batch.add(words, [x])
    for (y,), expected in zip(batch.run(), wanted, strict=True):
        assert y.tolist() == expected.tolist()


@slow
@pytest.mark.parametrize(("size", "cmsis"), [(256, 53.5), (1024, 47.8)])
def test_16_bits_beat_cmsis_by_3_db_even_when_scaled_for_the_worst_case(size, cmsis):
    graph = Graph()
    graph.output("y", graph.input("x", width=size) >> FFT(size))
    x = (np.random.default_rng(0).integers(-(2**14), 2**14, (16, 2 * size)) / 2**15).view(complex)
    error = rewrite.fixed_point(graph, bits=16, complex=True).run(x) - np.fft.fft(x)
    assert 10 * np.log10(size * np.mean(abs(x) ** 2) / np.mean(abs(error) ** 2)) > cmsis + 3


@slow
def test_banks_with_transforms_and_mixers_pass_their_self_tests_in_integers(tmp_path):
    banks = graphs.stft("hann", 10, 20), graphs.mdct("sine", 12), graphs.running_sum_bank(6)
    batch, x = Batch(tmp_path), np.random.default_rng(0).uniform(-1, 1, 300)
    for bank in banks:
        fixed = rewrite.fixed_point(bank.round_trip, bits=16)
        exact = bank.round_trip.run(x)
        assert np.abs(fixed.run(x) - exact).max() < 0.01 * np.abs(exact).max()
        case = batch.add(fixed, [np.zeros(1, np.int16)], self_test=True)
        assert "passed" in batch.run_self_test(case)
