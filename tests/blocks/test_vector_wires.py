"""Framers on vector wires, and `SOS` lanes of different orders."""

import numpy as np
import pytest
from scipy import signal

import blocks as b
import flow
import graphs
from blocks import model
from flow import Graph, rewrite

X = np.random.default_rng(0).standard_normal((50, 3))
WINDOW = np.arange(1.0, 9)


def run(block, x):
    graph = Graph()
    graph.output("y", graph.input("x", width=x.shape[1]) >> block)
    return graph


def test_frames_of_a_vector_lie_side_by_side():
    y = run(b.Framer(8, 3) >> b.Window(WINDOW) >> b.RealFFT(8), X).run(X)
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(X, [(7, 0), (0, 0)]), 8, 0)[::3]
    np.testing.assert_allclose(y, np.fft.rfft(frames * WINDOW).reshape(len(y), -1), atol=1e-13)


@pytest.mark.parametrize(
    "chain",
    [
        b.CommutatorIn(4, 2) >> b.Fold(2) >> b.Pad(4, 1) >> b.CommutatorOut(4, 2),
        b.Framer(3, 2) >> b.Gain([1, 2, 3]) >> b.Select([2, 0]) >> b.OverlapAdd(2),
        b.Framer(8, 4) >> b.Magnitude() >> b.LaneSum(),
    ],
)
def test_each_lane_is_treated_as_if_alone(chain):
    alone = np.stack([Graph.of(chain).run(x) for x in X.T], 1)
    np.testing.assert_allclose(run(chain, X).run(X), alone, atol=1e-13)


def test_a_mid_side_matrix_feeds_an_stft():
    bank, mid_side = graphs.stft("hann", 4, size=8), b.Matrix([[1, 1], [1, -1]])
    graph = mid_side >> bank.round_trip >> mid_side
    np.testing.assert_allclose(graph.run(X[:, :2])[bank.delay :], 2 * X[: -bank.delay, :2], atol=1e-13)


def test_a_framer_of_a_vector_is_transposed():
    graph = run(b.Framer(3, 2) >> b.Window([1, 2, 3]), X)
    assert flow.check_equivalent(rewrite.transpose(rewrite.transpose(graph)), graph)


def test_sos_lanes_may_have_different_numbers_of_sections():
    designs = [signal.butter(order, 0.2, output="sos") for order in (2, 6, 3)]
    wanted = np.stack([signal.sosfilt(sos, x) for sos, x in zip(designs, X.T, strict=True)], 1)
    np.testing.assert_allclose(Graph.of(b.SOS(designs)).run(X), wanted, atol=1e-14)


@pytest.mark.parametrize("lanes", [8191, [-1, 9000], slice(5000, 6000)])
def test_picking_lanes_of_a_wide_vector_is_linear(lanes):
    assert b.Select(lanes).linear


def test_frames_side_by_side_are_parted_by_a_split_of_their_whole_width():
    spectra = [np.fft.fft(Graph.of(b.Framer(8)).run(x)) for x in X.T]
    graph = Graph()
    first, rest = graph.input("x", width=3) >> b.Framer(8) >> b.FFT(8) >> b.Split([8, 16])
    graph.output("cross", first * rest.conj())
    graph.output("bins", rest[1])  # the two that are left are still frames
    for each in graph, rewrite.expand(b.FIR([1, 0]) >> graph):
        cross, bins = each.run(X)
        np.testing.assert_allclose(cross, np.hstack([spectra[0] * y.conj() for y in spectra[1:]]), atol=1e-12)
        np.testing.assert_allclose(bins, np.stack([y[:, 1] for y in spectra[1:]], 1), atol=1e-13)


def test_a_block_as_wide_as_all_the_frames_is_told_that_it_sees_each_alone():
    with pytest.raises(flow.GraphError, match=r"'big'.*3 frames of width 8.*make it for width 8"):
        run(b.Framer(8) >> b.FFT(24, name="big"), X).validate()
    joined = run(b.Framer(8) >> b.Split([8, 8, 8]) >> b.Join(3) >> b.FFT(24), X).run(X)
    np.testing.assert_allclose(joined, np.fft.fft(run(b.Framer(8), X).run(X)), atol=1e-13)


def test_a_users_block_that_mixes_lanes_treats_each_frame_alone_without_saying_so():
    class Reverse(b.Block):
        def equations(self, inputs):
            lane = np.arange(inputs[0].lanes)
            return model.equation(model.Linear(model.Terms.of(inputs, inputs[0], lane, 0, lane[::-1])))

    y = run(b.Framer(4) >> Reverse(), X).run(X)
    np.testing.assert_array_equal(y, run(b.CommutatorIn(4), X).run(X))


def test_frames_stay_frames_through_a_gain_for_every_lane_in_a_loop():
    """The gain's output has its full width before the loop is known to hold frames."""
    graph, gains = Graph(), np.linspace(0.1, 0.6, 6)
    back = graph.feedback()
    leaked = back >> b.Delay(1) >> b.Gain(gains)
    back.close(leaked + (graph.input("x", width=2) >> b.Framer(3, 1)))
    graph.output("y", np.sum(leaked, axis=-1))
    assert np.allclose(graph.run([[1, 1], [0, 0]]), [[0, 0], [0.3, 0.6]])
