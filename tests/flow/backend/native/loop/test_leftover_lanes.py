"""Loops with one lane or a few left over after whole vectors, on whichever CPU is the target."""

import os

import numpy as np
import pytest
from scipy import signal

import blocks as b
from flow import Graph
from flow._backend.native.emit.code import DOUBLE, POINTER, Code
from flow._backend.native.emit.target import vector_lanes
from flow._backend.native.loop import per_sample

VECTOR = vector_lanes(np.float64)
THOROUGH = float(os.environ.get("BANDFLOW_TEST_SCALE", 1)) > 1
WIDTHS = sorted({3, VECTOR + 1, VECTOR + 3, 2 * VECTOR - 1, 2 * VECTOR + 1}) if THOROUGH else [VECTOR + 1]


def rounded(x, bits):
    step = 2.0 ** (1 - bits)
    return np.clip(np.rint(x / step) * step, -1, 1 - step)


# Each ends in a choice between two vectors, which is what LLVM could not take one lane of.
INSIDE = {
    "short words": (b.Quantizer(16), lambda x: rounded(x, 16)),
    "long words": (b.Quantizer(60), lambda x: rounded(x, 60)),
    "limiter": (b.Formula("minimum(x, 0.25)"), lambda x: np.minimum(x, 0.25)),
}


@pytest.mark.filterwarnings("ignore::UserWarning")  # that the outputs cannot hold such long words
@pytest.mark.parametrize("dtype", [np.float64, np.float32] if THOROUGH else [np.float64])
@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("inside", INSIDE)
def test_a_loop_through_a_matrix_matches_its_recursion(inside, width, dtype):
    (block, function), rng = INSIDE[inside], np.random.default_rng(width)
    matrix, x = rng.integers(-2, 3, (width, width)) / 64, rng.integers(-512, 512, (30, width)) / 1024
    graph = Graph()
    back = graph.feedback()
    y = (graph.input("x", width=width) + (back >> b.Delay(1))) >> block
    back.close((y + y) >> b.Matrix(matrix))
    graph.output("y", y)
    expected = [np.zeros(width)]
    for row in x:
        expected.append(function(row + matrix @ (2 * expected[-1])))
    np.testing.assert_allclose(graph.run(x.astype(dtype)), expected[1:], rtol=0, atol=4 * np.finfo(dtype).eps)


def test_the_code_of_a_very_wide_loop_does_not_grow_with_it(monkeypatch):
    written, compile_text = [], per_sample.compile_text
    monkeypatch.setattr(per_sample, "compile_text", lambda ir: written.append(len(ir)) or compile_text(ir))
    graph, x = Graph(), np.random.default_rng(0).standard_normal((3, 1 << 16))
    graph.output("y", graph.input("x", width=1 << 16) >> b.IIR([1], [1, 0.5]))
    stream = graph.compile()
    np.testing.assert_allclose(stream.process(x), signal.lfilter([1], [1, 0.5], x, axis=0), atol=1e-14)
    assert max(written) < 100_000


@pytest.mark.parametrize("count", range(1, 8))
def test_no_vector_has_just_one_lane(count):
    code = Code()
    with code.function("kernel", POINTER) as (address,):
        wire = address.array(DOUBLE)
        value = wire.load(8) * wire[9]
        wire.store(value, count)
        wire[10] = value.total()
    assert "<1 x" not in str(code)
