"""Small linear recursions that run on several segments of time at once, against SciPy."""

import numpy as np
import pytest
from scipy import signal

from blocks import IIR, SOS, Delay
from flow import Graph

X = np.random.default_rng(3).standard_normal(4000)
BIQUAD = signal.butter(2, 0.2, output="sos")


def jumps(stream):
    return any("segments" in step.kernel for step in stream.schedule.steps)


def in_pieces(stream, x):
    """Long calls, short ones and a copy, so that each kernel takes over the other's state."""
    first = [stream.process(piece) for piece in np.split(x[:1300], [512, 515, 1044])]
    return np.concatenate([*first, stream.copy().process(x[1300:])])


@pytest.mark.parametrize(
    ("sos", "x", "tolerance"),
    [
        (BIQUAD, X, 1e-14),
        (BIQUAD, X.astype(np.float32), 2e-7),
        (BIQUAD, X + 1j * X[::-1], 1e-14),
        (BIQUAD, X.reshape(-1, 2), 1e-14),
        (signal.butter(2, 0.001, "highpass", output="sos"), X, 1e-9),  # its state is 10⁴ times its output
        (signal.cheby1(4, 1, 0.1, output="sos"), X, 1e-13),
    ],
)
def test_sections_give_the_samples_of_sosfilt(sos, x, tolerance):
    stream = Graph.of(SOS(sos)).compile(x.dtype, channels=2 if x.ndim > 1 else None, exact_chunking=False)
    assert jumps(stream) or x.itemsize * x.ndim > 8 or len(sos) > 1  # narrow vectors leave those no gain
    np.testing.assert_allclose(in_pieces(stream, x), signal.sosfilt(sos, x, axis=0), rtol=0, atol=tolerance)


def test_a_drawn_loop_with_two_inputs_and_a_delay_too_long_for_registers():
    graph = Graph()
    back, a, b = graph.feedback(), graph.input("a"), graph.input("b")
    y = a + 0.5 * (b >> Delay(1)) + 0.6 * (back >> Delay(1)) - 0.3 * (back >> Delay(5))
    back.close(y)
    graph.output("y", y)
    stream = graph.compile(exact_chunking=False)
    found = np.concatenate([stream.process(x, x**2) for x in np.split(X, [700, 703])])
    want = signal.lfilter([1], [1, -0.6, 0, 0, 0, 0.3], X + 0.5 * np.r_[0, X[:-1] ** 2])
    np.testing.assert_allclose(found, want, rtol=0, atol=1e-13)


def test_by_default_no_recursion_jumps():
    assert not jumps(Graph.of(SOS(BIQUAD)).compile())


def test_a_nan_spoils_nothing_before_it_or_in_another_channel():
    x = X.reshape(-1, 2).copy()
    x[777, 1] = np.nan
    y = Graph.of(SOS(BIQUAD)).compile(channels=2, exact_chunking=False).process(x)
    np.testing.assert_allclose(y, signal.sosfilt(BIQUAD, x, axis=0), rtol=0, atol=1e-14)


def test_a_retune_to_poles_that_a_jump_would_move_goes_sample_by_sample():
    graph = Graph.of(IIR(*signal.butter(3, 0.3), name="tone"))
    quick, exact = graph.compile(exact_chunking=False), graph.compile()
    b, a = signal.butter(3, 0.001)
    for stream in quick, exact:
        stream.retune("tone", b=b, a=a)
    assert not jumps(quick)
    np.testing.assert_array_equal(quick.process(X), exact.process(X))
