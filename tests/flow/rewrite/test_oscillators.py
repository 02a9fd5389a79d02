"""Mixers in words keep their frequency and their stated spur level, and export to integer C."""

import re
from fractions import Fraction

import numpy as np
import pytest

from blocks import Delay, Lookup, Mixer, Oscillator, Quantizer
from flow import Graph, GraphError
from flow.rewrite._edit import finished, opened
from flow.rewrite._oscillators import carrier_error, open_mixers
from support.exact_words import whole_numbers
from support.exported import Batch, numbers
from support.scale import slow


def in_words(block, bits):
    net = opened(Quantizer(16) >> block >> Quantizer(32, 2))
    return finished(net, open_mixers(net, bits))


@pytest.mark.parametrize(
    ("frequency", "bits", "made_of"),
    [
        (0.1, 12, "a table of its period of 10"),
        (1148903751 / 2**32, 16, "a 32-bit phase accumulator and 2 table"),
        pytest.param(-0.1234567, 24, "a 64-bit phase accumulator and 3 table", marks=slow),
        pytest.param([0.25, np.pi / 10], 9, "2 oscillators", marks=slow),
    ],
)
def test_the_stated_spur_level_is_true_and_not_far_off(frequency, bits, made_of):
    graph, n = in_words(Mixer(frequency, 0.7), bits), np.arange(8000)
    ideal = np.exp(2j * np.pi * np.multiply.outer(n, frequency) + 0.7j)
    power = np.mean(np.abs(2 * graph.run(np.full(len(n), 0.5)) - ideal) ** 2, axis=0).max()
    stated = int(re.search(r"(\d+) dB down", graph.steps[0])[1])
    assert made_of in graph.steps[0]
    assert stated <= -10 * np.log10(power) < stated + 2
    assert power < 1.1 * carrier_error(bits)


@slow
def test_a_phase_of_64_bits_is_exact():
    net = opened(Quantizer(16) >> Mixer(0.1234567, name="nco"))
    graph = finished(net, open_mixers(net, 24))
    word = round(Fraction(1234567, 10**7) * 2**64)
    with pytest.warns(UserWarning, match="cannot hold"):
        phase = graph.run(np.zeros(5000), output="nco/phase")
    assert phase.tolist() == [float((n * word + 2**63) % 2**64 - 2**63) for n in range(1, 5001)]


@slow
def test_mixers_give_the_same_bits_in_c(tmp_path):
    batch, wanted = Batch(tmp_path), []
    x = np.random.default_rng(0).integers(-(2**15), 2**15, 3000).astype(np.int32)
    for block, bits in (Mixer([0.1, 0.35]), 16), (Mixer(0.1234567), 16), (Oscillator(np.pi / 10), 24):
        graph = in_words(block, bits)
        wanted.append(numbers(graph.run(x / 2**15)) * 2**30)
        batch.add(graph, [x])
    for (y,), expected in zip(batch.run(), wanted, strict=True):
        assert y.tolist() == expected.tolist()


def test_a_table_holds_a_sine():
    table = np.round(32767 * np.sin(np.pi / 2 * np.arange(1 << 16) / (1 << 16)))
    graph = Graph.of(Lookup(table))
    assert graph.run([0, 65535, 32768]).tolist() == [0, 32767, 23170]
    with pytest.raises(ValueError, match="65536 is not an index"):
        graph.run([65536])


def test_a_whole_tuning_word_of_48_bits_exports_but_a_long_fraction_is_refused_by_its_length(tmp_path):
    def accumulator(word):
        graph = Graph()
        x, back = graph.input("x") >> Quantizer(16), graph.feedback()
        back.close(phase := ((back >> Delay(1)) + word) >> whole_numbers(48))
        graph.output("y", (x * (2.0**-47 * phase >> Quantizer(16))) >> Quantizer(16))
        return graph

    accumulator(0x447AE147AE15).export_c(tmp_path / "nco.c", np.int16)
    assert str(0x447AE147AE15) in (tmp_path / "nco.c").read_text()
    with pytest.raises(GraphError, match="spans 47 bits from its first 1 to its last, and the limit is 40"):
        accumulator(0x447AE147AE15 / 2**48).export_c(tmp_path / "nco.c", np.int16)
