"""A request that is too large is refused at once, by the name of the block to blame and with the reason."""

import tracemalloc

import numpy as np
import pytest

import flow
from blocks import FFT, FIR, IIR, Decimator, Delay, Mixer, Quantizer, Resampler
from flow._analysis.model.probe import Probe
from flow._analysis.model.view import View
from flow._analysis.response import tones

DELAY = FIR([1, 2]) >> Delay(1 << 27, name="large")
DECIMATOR = FIR([1, 2]) >> Decimator(1 << 22, name="large")
TRANSFORM = FFT(1 << 20, name="large")
RESAMPLER = FIR([1, 2]) >> Resampler(np.hanning(64), 100_000_007, 130_000_001, phases=4, name="large")
MIXER = FIR([1, 2]) >> Mixer(np.e / 20, name="large")


def response(graph):
    return flow.frequency_response(graph, [0.1])


def noise(graph):
    return flow.roundoff_noise(Quantizer(16) >> graph)


@pytest.mark.parametrize(
    ("analysis", "graph", "reason"),
    [
        (flow.state_space, DELAY, "134,217,729 states"),
        (flow.impulse_response, DELAY, "would hold"),
        (flow.frame_bounds, DELAY, "leave long delays out"),
        (flow.polyphase_matrix, DECIMATOR, "4,194,304 impulses"),
        (flow.is_paraunitary, DECIMATOR, "4,194,304 impulses"),
        (flow.state_space, TRANSFORM, "products per period"),
        (flow.impulse_response, TRANSFORM, "would hold"),
        (flow.worst_case_gain, TRANSFORM, "1,048,576 impulses"),
        (flow.frame_bounds, TRANSFORM, "1,048,576 columns"),
        (flow.channel_shapes, TRANSFORM, "scalar input"),
        (response, RESAMPLER, "repeats only after 100,000,007 samples"),
        (flow.worst_case_gain, RESAMPLER, "130,000,001 phases"),
        (flow.frame_bounds, RESAMPLER, "shorter period"),
        (noise, RESAMPLER, "repeats too seldom"),
        (flow.state_space, MIXER, "repeats too seldom"),
    ],
)
def test_a_refusal_names_the_block_and_the_reason(analysis, graph, reason):
    with pytest.raises(flow.GraphError, match=reason) as refusal:
        analysis(graph)
    assert refusal.value.blocks == ("large",)
    assert "'large'" in str(refusal.value)


def test_running_out_of_memory_names_the_block(monkeypatch):
    def exhausted(*args, **kwargs):
        raise MemoryError

    monkeypatch.setattr(Probe, "run", exhausted)
    with pytest.raises(flow.GraphError, match=r"not enough memory for this analysis.*'large'"):
        flow.impulse_response(FIR([1, 2]) >> Delay(1000, name="large"))


def test_the_worst_case_gain_of_a_long_delay_takes_little_more_than_its_line():
    samples = 1 << 23
    flow.worst_case_gain(FIR([1, -2]) >> Delay(1000), "y")
    tracemalloc.start()
    try:
        assert flow.worst_case_gain(FIR([1, -2]) >> Delay(samples), "y") == {"y": 3.0}
        assert tracemalloc.get_traced_memory()[1] < 2 * 8 * samples
    finally:
        tracemalloc.stop()


def test_a_long_period_is_no_obstacle_to_a_worst_case_gain_at_the_low_rate():
    assert flow.worst_case_gain(Decimator(4096) >> Decimator(8192), "y") == {"y": 1.0}


def test_a_polyphase_matrix_is_given_even_if_it_seems_to_take_minutes(monkeypatch):
    monkeypatch.setattr(View, "effort", 2.0**36)  # it is far too high for a filter that runs by FFT
    assert flow.polyphase_matrix(FIR([1, 2, 3]), phases=2)[:, 0].tolist() == [[1, 2], [3, 0]]


def test_too_many_resonances_give_a_property_with_a_warning_but_no_frame_bounds(monkeypatch):
    monkeypatch.setattr(tones, "_MOST_SHARP_POINTS", 1)
    allpass = IIR([-0.9999, 1], [1, -0.9999], name="ringing")
    with pytest.warns(UserWarning, match="'ringing' has too many sharp resonances") as warned:
        assert flow.is_allpass(allpass)
    assert warned[0].filename == __file__
    with pytest.raises(flow.GraphError, match="cannot tell"):
        flow.frame_bounds(allpass)
