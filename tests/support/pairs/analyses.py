"""Consumers that analyze a graph. Each calls the analysis first, so that a refusal is the analysis's own."""

import warnings

import numpy as np
import pytest

import blocks as b
import flow
from flow import Graph, goals
from support.pairs.case import LENGTH, NAME, indices
from support.pairs.consumer import (
    LONG_PERIOD,
    NEVER_FADES,
    NO_COEFFICIENTS,
    NONLINEAR,
    Refusal,
    assert_close,
    consumer,
)
from support.pairs.responses import Responses, responses
from support.random_wiring import several
from support.reference import evaluate

FREQUENCIES = np.array([0.03, 0.11, 0.27, -0.31])
GRID = np.linspace(-0.5, 0.5, 2000, endpoint=False) + 1e-4
EXACT = [NONLINEAR, LONG_PERIOD]
"""What every exact analysis refuses."""
FOLLOWING = [NONLINEAR, LONG_PERIOD._replace(applies=lambda case: not case.period and not case.shift)]
"""What the analyses refuse that follow a tone through a mixer of any frequency."""
FADING = [*EXACT, NEVER_FADES]
DIFFERENCED = 1e-7
"""The error of a central difference with a step of 1e-6, where the function is steep."""


def is_constant(values):
    return bool(np.ptp(values) <= 1e-9 * np.max(np.abs(values)) and np.any(values))


@consumer("flow.frequency_response", refuses=FOLLOWING)
def frequency_response(case):
    found = flow.frequency_response(case.graph, FREQUENCIES, input="x0")
    assert_close(found, responses(case).shaped(responses(case).gains(FREQUENCIES)))


@consumer("flow.group_delay", refuses=FOLLOWING)
def group_delay(case):
    found = several(flow.group_delay(case.graph, FREQUENCIES, input="x0"))
    for delays, wanted in zip(
        found, responses(case).shaped(responses(case).delays(FREQUENCIES)), strict=True
    ):
        np.testing.assert_allclose(delays, wanted, atol=DIFFERENCED, equal_nan=True)


@consumer("flow.alias_terms", refuses=EXACT)
def alias_terms(case):
    found = flow.alias_terms(case.graph, FREQUENCIES, input="x0")
    assert_close(found, responses(case).shaped(responses(case).alias_terms(FREQUENCIES)))


@consumer("flow.alias_component_matrix", refuses=EXACT, scalar=True)
def alias_component_matrix(case):
    found = flow.alias_component_matrix(case.graph, FREQUENCIES, input="x0")
    assert_close(found, [np.concatenate(responses(case).alias_terms(FREQUENCIES), axis=2)[..., 0]])


@consumer("flow.impulse_response", refuses=[NONLINEAR])
def impulse_response(case):
    found = flow.impulse_response(case.graph, 12, phase=1, input="x0")
    runs = []
    for lane in range(case.width or 1):
        inputs = [np.zeros_like(x) for x in case.x]
        inputs[0].reshape(LENGTH, -1)[1, lane] = 1
        runs.append([y[:12] for y in evaluate(case.graph, inputs)])
    assert_close(found, [np.stack(ys, -1) for ys in zip(*runs, strict=True)] if case.width else runs[0])


@consumer("flow.polyphase_matrix", refuses=FADING)
def polyphase_matrix(case):
    found, wanted = flow.polyphase_matrix(case.graph, input="x0"), responses(case).polyphase()
    assert_close(np.pad(found, [(0, LENGTH), (0, 0), (0, 0)])[: len(wanted)], [wanted])


@consumer("flow.state_space", refuses=EXACT)
def state_space(case):
    model = flow.state_space(case.graph, input="x0")
    state, rows = np.zeros(len(model.A)), []
    for u in case.x[0].reshape(LENGTH // case.period, -1):
        rows.append(model.C @ state + model.D @ u)
        state = model.A @ state + model.B @ u
    wanted = evaluate(case.graph, [case.x[0], *(0 * x for x in case.x[1:])])
    assert_close(np.array(rows), [np.hstack([y.reshape(len(rows), -1) for y in wanted])])


@consumer("flow.poles", "flow.stability", refuses=[NONLINEAR])
def poles(case):
    found, verdict = flow.poles(case.graph), flow.stability(case.graph)
    assert_close(np.atleast_1d(np.poly(found)), [np.atleast_1d(np.poly(case.poles))])
    assert (verdict.stable, verdict.marginal) == (not case.marginal, case.marginal)
    assert all(NAME in name for name in verdict.blocks) and bool(verdict.blocks) == bool(case.poles)


@consumer("flow.period", "flow.signal_inputs")
def structure(case):
    period = flow.period(case.graph)
    assert period == case.period if case.period else period > 10**6
    graph = case.wired()
    graph.output("product", graph.signal("y0") * graph.input("other"))
    signals = case.graph.inputs[:-1] if case.side is indices else case.graph.inputs
    assert flow.signal_inputs(graph) == (*signals, "other")


@consumer("flow.cost")
def cost(case):
    found = flow.cost(case.graph)
    parts = [part for name, part in found.blocks.items() if name.split("/")[0] == NAME]
    counts = np.sum([(part.multiplies, part.additions, part.delays) for part in parts], axis=0)
    assert found.uncounted == (() if case.cost else (NAME,))
    assert case.cost is None or tuple(counts) == pytest.approx(case.cost, rel=1e-7)


@consumer("flow.worst_case_gain", refuses=[*FOLLOWING, NEVER_FADES])
def worst_case_gain(case):
    found, model = flow.worst_case_gain(case.graph, case.graph.outputs, input="x0"), responses(case)
    for name, h, y in zip(case.graph.outputs, model.impulses, case.y, strict=True):
        sums = [abs(h[:, phase :: model.per_period]).sum(axis=(0, 1, 3)) for phase in range(model.per_period)]
        assert_close(np.asarray(found[name]), [np.max(sums, axis=0).reshape(y.shape[1:])])


@consumer("flow.frame_bounds", refuses=FADING)
def frame_bounds(case):
    found, energies = flow.frame_bounds(case.graph, input="x0"), responses(case).energies()
    # The bounds hold at every point of the grid, and the grid comes this near to the extremes.
    assert -1e-12 <= energies.min() - found.lower < 1e-5 and -1e-12 <= found.upper - energies.max() < 1e-5


@consumer("flow.is_paraunitary", refuses=FADING)
def is_paraunitary(case):
    found, energies = flow.is_paraunitary(case.graph, input="x0"), responses(case).energies()
    assert found.holds == is_constant(energies)
    assert not found or found.value == pytest.approx(energies.mean())


@consumer("flow.is_allpass", refuses=EXACT, scalar=True)
def is_allpass(case):
    found, sizes = flow.is_allpass(case.graph, input="x0"), abs(responses(case).all_gains(GRID))
    assert found.holds == all(is_constant(lane) for lane in sizes.reshape(len(GRID), -1).T)


@consumer("flow.is_power_complementary", refuses=EXACT, scalar=True)
def is_power_complementary(case):
    found = flow.is_power_complementary(case.graph, input="x0")
    powers = (abs(responses(case).all_gains(GRID)) ** 2).sum(axis=1)
    assert found.holds == all(is_constant(lane) for lane in powers.T)


@consumer("flow.is_linear_phase", refuses=EXACT, scalar=True)
def is_linear_phase(case):
    found = flow.is_linear_phase(case.graph, input="x0")
    delays = np.concatenate(responses(case).delays(FREQUENCIES), axis=1)
    assert found.holds == (case.finite and np.ptp(delays, axis=0).max() < DIFFERENCED)


@consumer("flow.is_pseudo_circulant", refuses=FADING, scalar=True)
def is_pseudo_circulant(case):
    """A round trip through the block is free of aliasing if delaying its input only delays its output."""
    graph = Graph()
    x = graph.input("x")
    y = case.feed([x] + [x >> b.Delay(1)] * (case.block.inputs - 1))[0] >> b.LaneSum()
    up, down = case.block.rate.as_integer_ratio() if case.period else (1, 1)
    graph.output("y", y >> b.Interpolator(down) >> b.Decimator(up))
    found = flow.is_pseudo_circulant(graph)
    (now,), (later,) = evaluate(graph, case.x[:1]), evaluate(graph, [np.r_[0, case.x[0]]])
    assert found.holds == np.allclose(now, later[1:], rtol=0, atol=1e-12)


UNROUNDED = [NONLINEAR._replace(applies=lambda case: not case.linear and not rounds(case)), *FADING[1:]]
"""What has no filters as a channel of a bank. A quantizer counts as a wire."""


def haar_with(case, block=None):
    """A Haar analysis with a little of the block added to its high-pass."""
    graph = Graph()
    x = graph.input("x")
    y = case.feed([x] + [x >> b.Delay(1)] * (case.block.inputs - 1), block)[0] >> b.LaneSum()
    if case.period is None and case.block.rate != 1:  # no rate changer could undo its ratio
        graph.output("y", y)
        return graph
    up, down = case.block.rate.as_integer_ratio()
    high = (x >> b.FIR([1, -1])) + 1e-4 * (y >> b.Interpolator(down) >> b.Decimator(up))
    graph.output("low", x >> b.FIR([1, 1]) >> b.Decimator(2))
    graph.output("high", high >> b.Decimator(2))
    return graph


def mean_high_pass(case):
    """The taps of the second channel by the reference, as a mean over the phases of the period."""
    graph = haar_with(case, b.Gain(1) if rounds(case) else None)
    period, taps = flow.period(graph), np.zeros(LENGTH, complex)
    for time in range(period):
        y = evaluate(graph, [np.eye(LENGTH + period + 2)[time]])[1]
        taps[time % 2 :: 2] += y[(time + 1) // 2 :][: LENGTH // 2] * 2 / period
    return taps


@consumer("flow.coding_gain", refuses=UNROUNDED, scalar=True, costly=True)
def coding_gain(case):
    graph = haar_with(case)
    with warnings.catch_warnings(action="ignore"):  # that the filters of a multirate block are means
        found = flow.coding_gain(graph, 0.5)
    taps = mean_high_pass(case)
    variance = taps.conj() @ 0.5 ** abs(np.subtract.outer(range(LENGTH), range(LENGTH))) @ taps
    assert found == pytest.approx(-5 * np.log10(1.5 * variance.real / np.vdot(taps, taps).real), abs=1e-9)


@consumer("flow.channel_shapes", refuses=FOLLOWING, scalar=True, costly=True)
def channel_shapes(case):
    found = flow.channel_shapes(case.graph, input="x0")
    peaks = abs(responses(case).all_gains(GRID * max(1, float(case.block.rate)))).max(axis=0).ravel()
    if case.marginal:
        assert found.peak_db[0] > 20 * np.log10(peaks[0])
    else:
        assert_close(np.nan_to_num(10 ** (found.peak_db / 20)), [peaks], 1e-4)


@consumer("flow.sensitivity", refuses=[*EXACT, NO_COEFFICIENTS])
def sensitivity(case):
    parameter = next(iter(case.retuned), None) if "phase" not in case.retuned else "phase"
    values = case.coefficients.get(parameter, np.zeros(()))
    index = np.unravel_index(min(2, np.size(values) - 1), np.shape(values))
    found = flow.sensitivity(case.graph, NAME, FREQUENCIES, parameter=parameter, index=index, input="x0")
    step, sides = np.zeros(np.shape(values)), []
    step[index] = 1e-6
    for moved in values + step, values - step:
        block = case.changed(**{parameter: moved})
        sides.append(Responses(case, block).gains(FREQUENCIES))
    slopes = [(above - below) / 2e-6 for above, below in zip(*sides, strict=True)]
    assert_close(found, responses(case).shaped(slopes), DIFFERENCED)


def rounds(case):
    return isinstance(case.block, b.Quantizer)


@consumer(
    "flow.roundoff_noise",
    refuses=[
        NONLINEAR._replace(applies=lambda case: not case.linear and not rounds(case)),
        *FOLLOWING[1:],
        NEVER_FADES,
    ],
)
def roundoff_noise(case):
    graph = Graph()
    x, *others = case.inputs_of(graph)
    for k, y in enumerate(case.feed([x >> b.Quantizer(20), *others])):
        graph.output(f"y{k}", y)
    found = [np.asarray(power) for power in several(flow.roundoff_noise(graph))]
    if rounds(case):
        assert found[0] == pytest.approx(4.0 ** (1 - case.block.bits) / 12)
        return
    model = responses(case)
    gains = [(abs(h) ** 2).sum(axis=(0, 1, 3)) / model.per_period for h in model.impulses]
    wanted = [gain.reshape(y.shape[1:]) for gain, y in zip(gains, case.y, strict=True)]
    assert_close([power * 12 * 4.0**19 for power in found], wanted, 1e-9)


@consumer("flow.check_equivalent", costly=True)
def check_equivalent(case):
    twin = case.block.twin() if hasattr(case.block, "twin") else case.block
    assert flow.check_equivalent(case.graph, case.wired(twin, last=b.Gain(1)), amplitudes=[0.5])
    near_miss = case.wired(last=b.Gain(1 + 1e-6))
    verdict = flow.check_equivalent(case.graph, near_miss, amplitudes=[0.5])
    assert not verdict and verdict.error == pytest.approx(1e-6, rel=1e-3)


@consumer("flow.check_reconstruction", costly=True)
def check_reconstruction(case):
    found = flow.check_reconstruction(case.graph, input="x0", output="y0")
    others = [x if case.side is indices else 0 * x for x in case.x[1:]]
    x, y = case.x[0], evaluate(case.graph, [case.x[0], *others])[0]
    fits = []
    for delay in range(8) if y.shape == x.shape else ():
        late = np.concatenate([0 * x[:delay], x[: LENGTH - delay]])
        gain = np.vdot(late, y) / np.vdot(late, late)
        if gain and np.allclose(y[delay:], gain * late[delay:], rtol=0, atol=1e-12):
            fits.append((delay, pytest.approx(gain)))
    assert ([(found.delay, found.gain)] if found else []) == fits
    assert (found.fault == "ports") == (y.shape != x.shape)


@consumer(
    "flow.fit",
    refuses=[*EXACT, Refusal(lambda case: case.marginal and "frequency" in case.retuned, "stable")],
    costly=True,
)
def fit(case):
    """The block's first coefficients and a gain are fitted to a response that they can have."""
    parameter = next(iter(case.retuned), None) if "phase" not in case.retuned else None
    start = np.ravel(case.coefficients[parameter]) if parameter else np.zeros(0)

    def block(values):
        shape = np.shape(case.coefficients.get(parameter))
        return case.changed(**{parameter: values[1:].reshape(shape)}) if parameter else case.block

    def build(values):
        return case.wired(block(values), last=b.Gain(values[0]))

    def response(values):
        if not case.linear or not case.period:
            return 1
        model = Responses(case, block(values))
        return values[0] * model.shaped(model.gains(FREQUENCIES))[0]

    wanted = response(np.r_[0.9, start * (1 - 0.1 * np.cos(np.arange(len(start))))])
    goal = goals.response("y0", FREQUENCIES, wanted, norm="rms", input="x0")
    found = flow.fit(build, np.r_[1.0, start], minimize=goal, progress=False)
    assert_close(response(found.parameters), [wanted], 1e-6)
