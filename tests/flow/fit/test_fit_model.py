"""What `flow.fit` steers by: errors against the other analyses, and derivatives against differences."""

import numpy as np
import pytest
from scipy import optimize

import flow
from blocks import (
    FFT,
    FIR,
    IFFT,
    IIR,
    CommutatorIn,
    CommutatorOut,
    Conjugate,
    Decimator,
    Delay,
    Gain,
    Interpolator,
    LaneSum,
    Matrix,
    Mixer,
    Resampler,
    Resonator,
)
from flow import Graph, goals
from flow._fit import cones, fitting, loops
from support.scale import SCALE


def multirate_loop(p):
    graph = Graph()
    back = graph.feedback()
    e = graph.input("x") + back
    back.close(e >> FIR(p[:3] / 8) >> Decimator(3) >> Delay(1) >> Interpolator(3))
    graph.output("y", e >> FIR(p[3:]))
    return graph


def vector_loop(p):
    graph = Graph()
    back = graph.feedback()
    lines = (graph.input("x", width=2) + back) >> Delay([2, 3])
    back.close(lines >> Matrix(np.tanh(p[:4]).reshape(2, 2) / 2.1))
    graph.output("y", lines >> Gain(p[4:]))
    return graph


def resonator_loop(p):
    graph = Graph()
    back = graph.feedback()
    y = (
        (graph.input("x") - back)
        >> Resonator(np.array([0.1, 0.3]) + p[:2] / 100, 0.2 + p[2:4] / 50)
        >> LaneSum()
    )
    back.close(y)
    graph.output("y", y)
    return graph


def normalized(p):
    taps = np.r_[p, np.arange(1, 40) / 40]
    return FIR(taps / np.linalg.norm(taps))


def cic(p):
    integrators = IIR([1], [1, -1]) >> IIR([1], [1, -1])
    return FIR(p[:3]) >> integrators >> Decimator(4) >> FIR([1, -2, 1]) >> Interpolator(4) >> FIR(p[3:])


# Each gives an output at the rate of the input, so that both kinds of goal apply.
BUILDS = {
    "rate changers": lambda p: (
        FIR(p[:3]) >> Interpolator(2) >> FIR(p) >> Decimator(3) >> Resampler(p[2:], 3, 2)
    ),
    "transforms": lambda p: CommutatorIn(6) >> FFT(6) >> Gain(p) >> IFFT(6) >> Gain(p**2) >> CommutatorOut(6),
    "mixers": lambda p: FIR(p[:2]) >> Mixer(0.25) >> IIR(p[2:5], [1, np.tanh(p[5])]) >> Mixer(-0.25),
    "conjugate": lambda p: FIR(p[:3] + 1j * p[3:]) >> Conjugate() >> FIR(p[:2]) >> Conjugate(),
    "multirate loop": multirate_loop,
    "vector loop": vector_loop,
    "resonator loop": resonator_loop,
    "normalized": normalized,
    "cancelled poles": cic,
}
F = np.array([0, 0.1, 0.25, 0.37])


@pytest.fixture
def posed(monkeypatch):
    """The figures at a start, and the problem that `fit` poses there."""

    def pose(build, start, wanted, **options):
        seen, search = [], fitting.Search
        monkeypatch.setattr(
            fitting, "Search", lambda problem, *rest: seen.append(problem) or search(problem, *rest)
        )
        return flow.fit(build, start, minimize=wanted, steps=0, **options).figures, seen[0]

    return pose


@pytest.mark.parametrize("seed", range(SCALE))
@pytest.mark.parametrize(("name", "dtype"), [*((name, float) for name in BUILDS), ("transforms", complex)])
def test_errors_and_their_derivatives(name, dtype, seed, posed):
    random, build = np.random.default_rng(seed), BUILDS[name]
    start, direction = random.uniform(-1, 1, (2, 6))
    wanted = [
        goals.response("y", F, 0.5j),
        goals.stopband("y", 0.05, 0.45),
        goals.passband("y", 0.05, 0.45, 2),
        goals.stopband("y", 0.05, 0.45, norm="rms"),
        goals.reconstruction(3),
    ]
    figures, problem = posed(build, start, wanted, dtype=dtype)
    h = flow.frequency_response(build(start), np.r_[F, np.linspace(0.05, 0.45, 4001)], dtype=dtype)
    size = np.abs(h[4:])
    rms = np.sqrt(np.trapezoid(size**2, axis=0).mean() / 4000)
    errors = np.abs(h[:4] - 0.5j).max(), size.max(), np.abs(size / 2 - 1).max(), rms
    assert figures[:4] == pytest.approx(20 * np.log10(errors), abs=0.01)  # as near as that grid comes

    # Each model foretells its error to first order. Central differences are right to about 1e-9.
    point, step = problem.at(problem.family.first), 1e-6 * direction
    models, _ = problem.models(point)
    ahead, behind = (problem.trial(start + sign * step) for sign in (1, -1))
    for k in 0, 3, 4:
        up, down = (
            np.linalg.norm(models[k].residuals + models[k].slopes @ d, axis=0).max() for d in (step, -step)
        )
        assert up - down == pytest.approx(ahead.errors[k] - behind.errors[k], rel=1e-5, abs=1e-13)


@pytest.mark.parametrize("name", ["multirate loop", "vector loop", "resonator loop"])
def test_the_derivatives_of_the_poles(name, posed):
    start, direction = np.random.default_rng(0).uniform(-1, 1, (2, 6))
    _, problem = posed(BUILDS[name], start, goals.response("y", F, 0))
    here, ahead, behind = (
        -np.log(flow.stability(BUILDS[name](start + size * direction)).radius) for size in (0, 1e-6, -1e-6)
    )
    spare, rates = loops.margins(problem.loops.at(problem.family.first), problem.ties.first, here)
    assert spare.min() == pytest.approx(0, abs=1e-12)
    assert rates[spare.argmin()] @ direction == pytest.approx((ahead - behind) / 2e-6, rel=1e-5)


@pytest.mark.parametrize(("name", "gain"), [("rate changers", 0.3), ("multirate loop", -1), ("mixers", 0.3j)])
def test_reconstruction_is_the_error_of_the_impulse_responses(name, gain):
    start = np.random.default_rng(0).uniform(-1, 1, 6)
    graph = BUILDS[name](start)
    phases = range(flow.period(graph))
    t = np.array([flow.impulse_response(graph, 400, phase=k)[k : k + 380] for k in phases])
    level = np.clip(np.linalg.norm(t) / np.sqrt(len(t)), abs(gain) / 2, 2 * abs(gain))
    error = np.linalg.norm(t - gain * (np.arange(380) == 2)) / np.sqrt(len(t)) / level
    (figure,) = flow.fit(BUILDS[name], start, minimize=goals.reconstruction(2, gain), steps=0).figures
    assert figure == pytest.approx(20 * np.log10(error), abs=1e-6)


def test_a_sharp_resonance_between_the_grid_points_is_found():
    def sharp(p):
        return IIR(p, [1, -2 * 0.999999 * np.cos(1), 0.999999**2])

    (figure,) = flow.fit(sharp, [1e-6], minimize=goals.stopband("y", 0, 0.5), steps=0).figures
    assert figure == pytest.approx(-20 * np.log10(2 * np.sin(1)), abs=1e-3)


@pytest.mark.parametrize("seed", range(2 * SCALE))
def test_the_cone_solver_agrees_with_slsqp(seed):
    random, groups = np.random.default_rng(seed), []
    for size, count in (1, 6), (3, 9), (7, 1):
        b = random.normal(size=(size, count))
        b[0] = np.linalg.norm(b[1:], axis=0) + random.uniform(0.1, 1, count)
        groups.append(cones.Cones(random.normal(size=(size, count, 5)), b))
    p, c = np.diag(random.uniform(0, 0.1, 5)), random.normal(size=5)

    def slack(x):
        return np.concatenate([s[0] - np.linalg.norm(s[1:], axis=0) for s in (a @ x + b for a, b in groups)])

    def cost(x):
        return x @ p @ x / 2 + c @ x

    other = optimize.minimize(cost, np.zeros(5), constraints={"type": "ineq", "fun": slack}, tol=1e-12)
    x, _ = cones.solve(p, c, groups, 1e-8)
    assert slack(x).min() > -1e-8 and cost(x) == pytest.approx(other.fun, abs=1e-7)
