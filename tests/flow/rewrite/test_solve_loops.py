import numpy as np
import pytest

import blocks as b
import flow
from flow import DelayFreeLoopError, Graph
from flow.rewrite import solve_loops
from support.rewrite_cases import lanewise_block, reshaping_block, values


def closed(path, width=None):
    """y = x + path(y)."""
    graph = Graph()
    x, back = graph.input("x", width=width), graph.feedback()
    y = x + (back >> path)
    back.close(y)
    graph.output("y", y)
    return graph


def assert_solves(path, width=None, dtypes=(float, complex), samples=24):
    """The solved graph's output satisfies the loop's own equation."""
    solved = solve_loops(closed(path, width))
    probe = Graph()
    probe.output("y", probe.input("x", width=width) >> path)
    for dtype in dtypes:
        x = values(np.random.default_rng(0), samples, *[width] * bool(width), complex_share=dtype is complex)
        y = solved.run(x, optimize=False)
        assert y.shape == x.shape
        returned = probe.run(y, optimize=False)[:samples]
        returned = returned[:, None] if returned.ndim < x.ndim else returned
        np.testing.assert_allclose(y, x + returned, rtol=0, atol=1e-11 * np.abs(y).max())
    return solved


def test_the_error_points_to_the_rewrite_which_solves_it():
    graph = closed(b.Gain(0.75))
    with pytest.raises(DelayFreeLoopError, match="solve_loops"):
        graph.validate()
    solved = solve_loops(graph)
    assert solved.run([1, 2]).tolist() == [4, 8]
    assert solved.steps[0].endswith("1/(1 − loop gain) = 4")


@pytest.mark.parametrize(
    ("path", "width"),
    [
        (b.FIR([0.5, 0.2, -0.1]), None),
        (b.SOS([[0.2, 0.1, 0.3, 2, 0.4, 0.1], [1, 2, 1, 1, -0.3, 0.2]]), None),
        (b.IIR([[0.3], [0.4j]], [2, 0.5]), 2),
        (b.Delay([0, 2, 1]) >> b.Gain(0.5), 3),
        (b.PolynomialMatrix([[[0, 2], [3, 0]], [[0.1, 0], [0, 0.2]]]), 2),
        (b.Gain(0.3 + 0.4j) >> b.Real(), None),
        (b.Gain(0.3 + 0.4j) >> b.Conjugate(), 2),
        (b.Decimator(2) >> b.Gain(0.5) >> b.Interpolator(2), None),
        (
            b.Interpolator(3) >> b.Decimator(2) >> b.FIR([0.5, 0.1]) >> b.Interpolator(2) >> b.Decimator(3),
            None,
        ),
        (b.Framer(4, 2) >> b.FFT(4) >> b.Gain([0.1, 0.2, 0.3, 0.4]) >> b.IFFT(4) >> b.OverlapAdd(4, 2), None),
        (b.Mixer(-0.123) >> b.FIR([0.5, 0.2]) >> b.Mixer(0.123), None),
    ],
)
def test_each_kind_of_block_in_the_loop(path, width):
    assert_solves(path, width)


def test_a_real_signal_stays_real():
    assert solve_loops(closed(b.Gain(0.3 + 0.4j) >> b.Real())).run([1.0]).dtype == float


def test_random_loops():
    for seed in range(30):
        rng = np.random.default_rng(seed)
        width = [None, 2, 3][seed % 3]
        reshape, inner = reshaping_block(rng, width)
        path = (
            lanewise_block(rng, width, False) >> reshape >> b.Matrix(values(rng, width or 1, inner or 1) / 9)
        )
        assert_solves(path if width else path >> b.LaneSum(), width, dtypes=[complex if seed % 2 else float])


@pytest.mark.parametrize("count", [3, 7])
def test_a_mesh_of_loops_in_a_nested_graph(count):
    matrix = np.random.default_rng(count).standard_normal((count, count))
    matrix[0, 0] = 1  # singular on its own, but not with the others
    mesh = Graph("mesh")
    x, backs = mesh.input("x"), [mesh.feedback() for _ in range(count)]
    sums = [[x, *(back * g for back, g in zip(backs, row, strict=True))] for row in matrix]
    for back, terms in zip(backs, sums, strict=True):
        back.close(terms >> b.Summer("+" * len(terms)))
    mesh.output("y", backs >> b.Join(count))
    y = solve_loops(b.Gain(2) >> mesh).run([1.0])
    np.testing.assert_allclose(y[0], np.linalg.solve(np.eye(count) - matrix, np.full(count, 2)), rtol=1e-11)


def direct_bank(centers, gains, form):
    graph = Graph()
    x, back = graph.input("x"), graph.feedback()
    u = (x - back).named("u")
    if form == "one by one":
        ys = [u >> b.LosslessResonator(f, k) for f, k in zip(centers, gains, strict=True)]
        back.close(sum(ys))
        graph.output("y", ys >> b.Join(len(ys)))
    else:
        half = len(centers) // 2 if form == "real" else len(centers)
        y = u >> b.LosslessResonator(centers[:half], gains[:half])
        back.close((2 * (y >> b.Real()) if form == "real" else y) >> b.LaneSum())
        graph.output("y", y)
    return graph


def mirrored(count):
    centers = 0.5 * 2.0 ** (-(np.arange(count // 2) + 0.5) / 12)
    return np.r_[centers, -centers], np.r_[centers, centers] * 0.058


@pytest.mark.parametrize(("form", "count"), [("lanes", 170), ("real", 170), ("one by one", 12)])
def test_the_direct_resonator_bank_equals_the_computable_one(form, count):
    centers, gains = mirrored(count)
    x = np.random.default_rng(0).standard_normal(300)
    z, k, s, expected = np.exp(2j * np.pi * centers), gains / (1 + gains.sum()), np.zeros(count, complex), []
    for sample in x:
        e = sample - s.sum()
        expected.append(s + k * e)
        s = z * (s + 2 * k * e)
    y = solve_loops(direct_bank(centers, gains, form)).run(x)
    np.testing.assert_allclose(y, np.array(expected)[:, : y.shape[1]], atol=1e-13)


@pytest.mark.parametrize("form", ["lanes", "real", "one by one"])
def test_the_solved_bank_costs_in_proportion_to_its_size(form):
    small, large = (flow.cost(solve_loops(direct_bank(*mirrored(n), form))) for n in (20, 200))
    assert large.multiplies <= 10 * small.multiplies
    assert large.additions <= 11 * small.additions


@pytest.mark.parametrize(
    ("path", "width", "message"),
    [
        (b.Gain(1), None, "singular"),
        (b.Gain(0.1) >> b.Gain(10 / 3) >> b.FIR([3, 1]), None, "singular"),
        (b.Matrix([[0.5, 0.5], [0.5, 0.5]]), 2, "singular"),
        (b.Magnitude(name="rectifier"), None, "'rectifier', which is not linear"),
        (b.Mixer(0.1, name="carrier") >> b.Gain(0.5), None, "mixer 'carrier'"),
    ],
)
def test_a_loop_without_a_fixed_solution_is_refused(path, width, message):
    with pytest.raises(DelayFreeLoopError, match=message):
        solve_loops(closed(path, width))


def test_the_units_of_the_wires_do_not_make_a_loop_singular():
    assert_solves(b.Matrix([[0, 1e9], [0.5e-9, 0]]), 2)


def test_a_graph_without_such_a_loop_is_left_alone():
    assert solve_loops(closed(b.Delay(1) >> b.Magnitude())).steps == ()


def test_the_bank_is_solved_at_its_error_signal():
    # Cutting anywhere else would need the direct gain of every resonator twice.
    solved = solve_loops(direct_bank(*mirrored(40), "real"))
    assert "'Summer1'" in solved.steps[-1]
