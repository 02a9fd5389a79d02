"""`flow.fit` against published designs, and against optima that are known by other means."""

import numpy as np
import pytest
from scipy import optimize, signal

import flow
import graphs
from bench.fitting import cosine_bank, two_channels
from blocks import (
    FIR,
    IIR,
    SOS,
    Chain,
    Decimator,
    Delay,
    Gain,
    Interpolator,
    LaneSum,
    Mixer,
    Quantizer,
    Real,
    Resonator,
)
from flow import Graph, goals
from support.scale import slow

pytestmark = slow


def db(ratio):
    return 20 * np.log10(ratio)


def mirrored(half):
    return np.r_[half, half[::-1]]


def magnitude(b, low, high, a=1, points=4001):
    return np.abs(signal.freqz(b, a, worN=np.linspace(low, high, points), fs=1)[1])


def symmetric(half):
    return FIR(mirrored(half))


def qmf(half):
    return two_channels(mirrored(half))


def qmf_error(h, delay):
    """The error of the round trip H(z)² − H(−z)², from the defining sum."""
    t = np.convolve(h, h) * (1 - (-1) ** np.arange(2 * len(h) - 1))
    return db(np.linalg.norm(t - (np.arange(len(t)) == delay)) / np.linalg.norm(t))


START = signal.firwin(16, 0.53)[:8]
STOP, JOHNSTON = goals.stopband("low", 0.4, 0.5), goals.reconstruction(15, db=-62.8)


@pytest.mark.parametrize(
    ("taps", "edge", "error", "attenuation"),
    [
        (8, 0.4, -47.6, 29.3),  # Johnston's
        (12, 0.4, -55.8, 47.7),
        (12, 0.375, -50.7, 33.9),
        (16, 0.4, -62.8, 69.9),  # a direct search gives 70.0; Johnston, 61.1
        (24, 0.375, -64.0, 87.9),  # a direct search gives 88.0; G.722, 66.0
        (64, 0.3, -73.1, 73.7),  # Speex
    ],
)
def test_beats_the_published_qmfs(taps, edge, error, attenuation):
    best = flow.fit(
        qmf,
        signal.firwin(taps, 0.53)[: taps // 2],
        minimize=goals.stopband("low", edge, 0.5),
        subject_to=[goals.reconstruction(delay=taps - 1, db=error)],
    )
    h = mirrored(best.parameters)
    measured = db(magnitude(h, edge, 0.5).max()), qmf_error(h, taps - 1)
    assert best.met and measured[0] < -attenuation and measured[1] <= error
    assert best.figures == pytest.approx(measured, abs=1e-3)


def test_a_low_delay_bank_beats_the_linear_phase_one_of_its_delay():
    start = signal.firwin(24, 0.53)  # its own delay is 23
    wanted = {"minimize": goals.stopband("low", 0.35, 0.5), "subject_to": goals.reconstruction(15, db=-60)}
    h, plain = flow.fit(two_channels, start, **wanted).parameters, flow.fit(qmf, START, **wanted)
    assert qmf_error(h, 15) <= -60
    assert db(magnitude(h, 0.35, 0.5).max()) < plain.figures[0] - 20


def test_an_allpass_qmf_comes_out_elliptic_even_from_a_saddle():
    wanted = goals.stopband("channels", 0.3, 0.5, lane=0)
    best = flow.fit(lambda a: graphs.iir_qmf(allpass=a).analysis, [0.5] * 4, minimize=wanted)
    assert np.sort(best.parameters) == pytest.approx(graphs.design.halfband_allpass(9, 0.2), abs=1e-4)


CENTERS = np.array([0.05, 0.1, 0.2])


def resonators(gains):
    loop = Graph()
    back = loop.feedback()
    y = (loop.input("x") - back).named("e") >> Resonator(CENTERS, gains)
    back.close(2 * (y >> Real() >> LaneSum()))
    loop.output("y", y)
    return loop


def resonator_channels(gains, f):
    """N_i / (1 + Σ N_j), with the mirror images in the sum."""
    poles, gains = np.exp(2j * np.pi * np.r_[CENTERS, -CENTERS]), np.r_[gains, gains.conj()]
    each = gains * poles / (np.exp(2j * np.pi * f)[:, None] - poles)
    return np.abs(each / (1 + each.sum(axis=1, keepdims=True)))[:, :3]


def test_the_complex_gains_of_a_resonator_loop():
    flat = [goals.passband("y", 0.95 * f, 1.05 * f, lane=k, db=-20) for k, f in enumerate(CENTERS)]
    best = flow.fit(
        resonators, np.full(3, 0.05 + 0j), minimize=goals.stopband("y", 0.3, 0.5), subject_to=flat
    )
    assert best.met and flow.stability(best.graph)
    leak = resonator_channels(best.parameters, np.linspace(0.3, 0.5, 2000)).max()
    assert db(leak) == pytest.approx(best.figures[0], abs=1e-3) and db(leak) < -14
    for k, f in enumerate(CENTERS):
        assert (
            np.abs(resonator_channels(best.parameters, f * np.linspace(0.95, 1.05, 500))[:, k] - 1).max()
            <= 0.1
        )


def test_poles_are_held_inside_the_radius():
    best = flow.fit(resonators, np.full(3, 0.05), minimize=goals.stopband("e", 0.05, 0.2), radius=0.99)
    assert 0.9899 < flow.stability(best.graph).radius <= 0.99
    assert "held at radius 0.99" in str(best)


def test_an_unstable_optimum_is_not_taken():
    f = np.linspace(0, 0.5, 20)
    wanted = goals.response("y", f, 1 / (1 - 1.5 * np.exp(-2j * np.pi * f)))
    assert flow.stability(flow.fit(lambda p: IIR(p[:1], [1, p[1]]), [1, -0.9], minimize=wanted).graph)


def minimax(rows, wanted):
    """The least max|rows @ x − wanted|, by linear programming."""
    ones = np.ones((len(rows), 1))
    bounds = np.block([[rows, -ones], [-rows, -ones]])
    return optimize.linprog(
        np.eye(rows.shape[1] + 1)[-1], bounds, np.r_[wanted, -wanted], bounds=(None, None)
    ).fun


@pytest.mark.parametrize("scale", [1, 64.0**-5], ids=["unscaled start", "scaled start"])
def test_a_cic_compensator_with_the_integrators_drawn(scale):
    def compensated(half):
        cic = [IIR([1], [1, -1])] * 5 + [Decimator(64), FIR([1, -5, 10, -10, 5, -1])]
        return Chain([*cic, FIR(np.r_[half[:0:-1], half])])

    best = flow.fit(compensated, [scale, 0, 0], minimize=goals.passband("y", 0, 0.2 / 64))
    f = np.linspace(0, 0.2, 400)[:, None]
    droop = (np.sinc(f) / np.sinc(f / 64)) ** 5
    assert best.figures[0] == pytest.approx(
        db(minimax(droop * np.cos(2 * np.pi * f * [0, 1, 2]), f[:, 0] * 0 + 1)), abs=0.01
    )


def test_a_32_band_prototype_beats_mpeg1():
    start = signal.firwin(512, 0.0177, window=("kaiser", 10))[:256]
    wanted = goals.stopband("prototype", 1 / 64, 0.5), goals.reconstruction(511, db=-84.4)
    # Eight steps are enough to win; the benchmark lets it finish.
    p = mirrored(flow.fit(cosine_bank, start, minimize=wanted[0], subject_to=wanted[1], steps=8).parameters)
    ours, theirs = (
        db(np.abs(np.fft.rfft(h / h.sum(), 1 << 16))[1 << 10 :].max())
        for h in (p, graphs.design.mpeg1_prototype())
    )
    assert ours < theirs - 5
    # The response to an impulse at each phase, from the defining sums.
    k, n = np.arange(32)[:, None], np.arange(512)
    h = 2 * p * np.cos(np.pi / 32 * (k + 0.5) * (n - 255.5) + (-1) ** k * np.pi / 4)
    pairs, t = 32 * h.T @ h[:, ::-1], np.zeros((32, 1023))
    for lag, each in enumerate(pairs):
        t[lag % 32, lag : lag + 512] += each
    assert db(np.linalg.norm(t - (np.arange(1023) == 511)) / np.linalg.norm(t)) <= -84.4


@pytest.mark.parametrize(
    "start", [np.zeros(16), np.full(16, 1 / 32)], ids=["silent", "nulls in the pass band"]
)
def test_peak_goals_reach_the_equiripple_optimum(start):
    wanted = [goals.passband("y", 0, 0.15, db=-20), goals.stopband("y", 0.25, 0.5, db=-40)]
    h = mirrored(flow.fit(symmetric, start, minimize=wanted).parameters)
    remez = signal.remez(32, [0, 0.15, 0.25, 0.5], [1, 0], weight=[1, 10], grid_density=256)
    assert h == pytest.approx(remez, abs=1e-6)


def test_an_rms_goal_reaches_the_least_squares_optimum():
    edges = {
        "minimize": goals.stopband("y", 0.2, 0.5, norm="rms"),
        "subject_to": goals.passband("y", 0, 0, db=-90),
    }
    best = flow.fit(FIR, np.ones(9), **edges)
    lags = np.subtract.outer(np.arange(9), np.arange(9))
    energy = (np.sinc(lags) - 0.4 * np.sinc(0.4 * lags)) / 0.6
    assert best.figures[0] == pytest.approx(
        -10 * np.log10(np.linalg.solve(energy, np.ones(9)).sum()), abs=0.01
    )


def test_butterworth_sections_become_elliptic():
    start = np.delete(signal.butter(4, 0.4, output="sos"), 3, axis=1)
    best = flow.fit(
        lambda p: SOS(np.insert(p, 3, 1, axis=1)),
        start,
        minimize=goals.stopband("y", 12_000, 24_000, fs=48_000),
        subject_to=goals.passband("y", 0, 9600, fs=48_000, db=-40),
    )
    b, a = signal.ellip(4, db(1.01 / 0.99), db(1.01) - best.figures[0], 0.4)
    assert best.parameters.shape == (2, 5)
    assert db(1.01 * magnitude(b, 0.25, 0.25, a, 1)[0]) == pytest.approx(best.figures[0], abs=0.1)


def test_nonlinear_ties_in_mixed_units_are_recovered():
    def bell(p):
        w, gain = 2 * np.pi * p[0] / 48_000, 10 ** (p[2] / 40)
        width = np.sin(w) / 2 / p[1]
        return IIR(*([1 + width * g, -2 * np.cos(w), 1 - width * g] for g in (gain, 1 / gain)))

    f = np.geomspace(20, 20_000, 50)
    values = signal.freqz(*bell([1000, 4, -6]).parameters().values(), worN=f, fs=48_000)[1]
    best = flow.fit(bell, [500, 1, 3], minimize=goals.response("y", f, values, fs=48_000, norm="rms"))
    assert best.parameters == pytest.approx([1000, 4, -6], rel=1e-8)


def test_a_deep_limit_is_met():
    def biorthogonal(p):
        return (
            FIR([[1, 2, 1, 0, 0], [1, 2, -6, 2, 1]]) >> Decimator(2) >> Interpolator(2) >> FIR(p) >> LaneSum()
        )

    best = flow.fit(
        biorthogonal, np.zeros((2, 5)), minimize=[], subject_to=goals.reconstruction(3, -2, db=-240)
    )
    assert best.met
    assert best.parameters == pytest.approx(np.array([[1, -2, -6, -2, 1], [-1, 2, -1, 0, 0]]) / 8, abs=1e-9)


def test_a_bank_stands_for_its_round_trip_and_the_result_is_repeatable(capsys):
    def fitted(**options):
        wanted = goals.stopband("channels", 0.4, 0.5, lane=0)
        return flow.fit(
            lambda h: graphs.qmf(mirrored(h)), START, minimize=wanted, subject_to=JOHNSTON, **options
        )

    best = fitted(progress=False)
    assert capsys.readouterr().err == ""
    assert np.array_equal(fitted(progress=True).parameters, best.parameters)
    assert "step 2: stop band of lane 0 of 'channels'" in capsys.readouterr().err
    assert flow.check_reconstruction(best.graph).error_db == pytest.approx(best.figures[1], abs=1e-3)
    assert str(best).splitlines() == [
        "Goals met",
        "  stop band of lane 0 of 'channels' from 0.4 to 0.5: -70.0 dB",
        "  reconstruction with delay 15: -62.8 dB (limit -62.8 dB)",
    ]


def test_an_impossible_limit_is_named_and_its_cure_works():
    def fitted(level):
        deep = goals.stopband("low", 0.4, 0.5, db=level)
        return deep, flow.fit(qmf, START, minimize=[], subject_to=[deep, JOHNSTON])

    with pytest.warns(UserWarning, match="relax the stop band of 'low' from 0.4 to 0.5 to db=-69.9"):
        deep, best = fitted(-150)
    assert not best.met and not best and best.unmet == (deep,)
    assert qmf_error(mirrored(best.parameters), 15) <= -62.8
    with pytest.warns(UserWarning, match="NOT MET"):
        assert not fitted(-70.1)[1].met
    assert fitted(-69.9)[1].met


def test_overlapping_bands_are_named():
    limits = [goals.passband("y", 0, 0.3, db=-40), goals.stopband("y", 0.25, 0.5, db=-40)]
    with pytest.warns(UserWarning, match="no graph can meet both the pass band .* leave a gap"):
        assert not flow.fit(symmetric, START[4:], minimize=[], subject_to=limits).met


def test_notes_say_when_a_result_means_little():
    assert "falling to zero" in str(flow.fit(FIR, START, minimize=goals.stopband("y", 0.3, 0.5)))
    early = flow.fit(lambda h: FIR([1, 1], name="a") >> FIR(h), START, minimize=goals.stopband("a", 0.3, 0.5))
    assert "no parameter affects the stop band of 'a'" in str(early)
    assert "cut short" in str(
        flow.fit(qmf, START, minimize=STOP, subject_to=goals.reconstruction(15, db=-20), steps=1)
    )


ANY = goals.stopband("y", 0.3, 0.5)


@pytest.mark.parametrize(
    ("build", "start", "goal", "message"),
    [
        (lambda p: FIR(p) >> Quantizer(8, name="q"), [1.0], ANY, "'q' may be nonlinear"),
        (lambda p: IIR([1], [1, p[0]], name="wild"), [1.5], ANY, "needs a stable start.*'wild'"),
        (lambda p: Gain(p) >> IIR([1], [1, 1.5], name="wild"), 1, ANY, "unstable.*'wild'"),
        (lambda p: IIR(p, [1, 1]), [1.0], ANY, "pole on the unit circle, at 0.5"),
        (lambda p: Delay(p[0]), [3], ANY, "keep lengths, delays and rate factors out"),
        (lambda p: Mixer(p[0]), [0.25], ANY, "structure changes"),
        (lambda p: FIR(np.round(p)), [1.0], ANY, "without rounding"),
        (lambda p: None, [1.0], ANY, "must return a graph"),
        (FIR([1]), [1.0], ANY, "must be a function"),
        (FIR, [np.nan], ANY, "start must be finite"),
        (FIR, [1.0], "y", "takes goals"),
        (FIR, [1.0], [], "needs a goal"),
        (FIR, [1.0], goals.stopband("y", 3000, 4000), "fs="),
        (FIR, [1.0], goals.stopband("y", 0.3, 0.5, lane=1), "no lane 1"),
        (FIR, [1.0], goals.response("y", [0], [[1, 2]]), "values of shape"),
        (qmf, START, goals.stopband("lo", 0.3, 0.5), "it has low"),
        (qmf, START, goals.reconstruction(31), "delays by 0 to 30 samples"),
        (qmf, START, goals.reconstruction(15, 1j), "real gain"),
        (lambda p: FIR(p) >> Decimator(2), [1.0], goals.reconstruction(0), "1/2 times its rate"),
    ],
)
def test_refusals(build, start, goal, message):
    with pytest.raises((TypeError, ValueError), match=message):
        flow.fit(build, start, minimize=goal)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: goals.stopband("y", 0.3, 0.5, db=60), "db=-60"),
        (lambda: goals.stopband("y", 0.3, 0.5, db=-400), "relax it to -300"),
        (lambda: goals.stopband("y", 0.5, 0.3), "lower edge first"),
        (lambda: goals.stopband("y", 0.3, 0.5, norm="l1"), "'peak' or 'rms'"),
        (lambda: goals.stopband(0.3, 0.4, 0.5), "name of a block"),
        (lambda: goals.passband("y", 0, 0.1, 0), "use stopband"),
        (lambda: goals.response("y", [0, 0.1], [1, 1, 1]), "2 frequencies but 3 values"),
        (lambda: goals.reconstruction(1.5), "whole number"),
        (lambda: flow.fit(FIR, [1], minimize=ANY, subject_to=ANY), "needs a limit"),
        (lambda: flow.fit(lambda p: IIR([1], [1, p]), 0.9, minimize=ANY, radius=0.8), "outside radius=0.8"),
    ],
)
def test_bad_goals_and_options(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_peak_between_the_bands_is_mentioned_and_can_be_capped():
    bands = [goals.stopband("y", 0, 0.2), goals.passband("y", 0.22, 0.3), goals.stopband("y", 0.39, 0.5)]
    start = signal.firwin(80, [0.21, 0.345], pass_zero=False, fs=1)[:40]

    def fitted(**limits):
        best = flow.fit(lambda half: FIR(np.r_[half, half[::-1]]), start, minimize=bands, **limits)
        gains = abs(signal.freqz(np.r_[best.parameters, best.parameters[::-1]], worN=8192)[1])
        return best, 20 * np.log10(gains.max())

    best, peak = fitted(progress=False)
    (note,) = best.notes
    assert float(note.split("peaks at ")[1].split()[0]) == pytest.approx(peak, abs=0.2)
    assert peak > 6 and "stopband('y', 0.3, 0.39, db=1)" in note
    best, peak = fitted(progress=False, subject_to=goals.stopband("y", 0.3, 0.39, db=1))
    assert best.met and not best.notes and peak <= 1
