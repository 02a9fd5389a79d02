"""Products with sparse matrices, and the imports that a first aligned run does without."""

import subprocess
import sys

import numpy as np
import pytest

from flow._measure.matrices import multiplier


@pytest.mark.parametrize("vectors", [3, 1 << 30], ids=["small", "large"])
@pytest.mark.parametrize(("size", "entries"), [(8, 20), (300, 0), (300, 1), (300, 400), (300, 9000)])
def test_every_way_gives_the_defining_sum(size, entries, vectors):
    random = np.random.default_rng(0)
    row, column = random.integers(0, size, (2, entries))
    weight, x = random.standard_normal(entries), random.standard_normal((size, 3))
    wanted = np.zeros((size, 3))
    np.add.at(wanted, row, weight[:, None] * x[column])
    np.testing.assert_allclose(multiplier(weight, row, column, (size, size), vectors)(x), wanted, atol=1e-13)


@pytest.mark.slow
def test_aligning_a_large_transform_imports_no_scipy():
    program = """
import sys, numpy as np
from blocks import Framer, RealFFT, Window
from flow import Graph, latency
assert latency(Graph.of(Framer(4096, 1024) >> Window(np.hanning(4096)) >> RealFFT(4096))) == 4095 / 2
assert "scipy.sparse" not in sys.modules and "scipy.fft" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
