"""Seeded random graphs, and ways to compare them, for the tests of the rewrites."""

from fractions import Fraction

import numpy as np

import blocks as b
from flow import Graph

PERIOD = 144  # every rate and carrier below repeats after this many input samples


def values(rng, *shape, complex_share=0.25):
    real = rng.standard_normal(shape)
    return real + 1j * rng.standard_normal(shape) if rng.random() < complex_share else real


def spaced(taps, stride):
    result = np.zeros((*taps.shape[:-1], (taps.shape[-1] - 1) * stride + 1), taps.dtype)
    result[..., ::stride] = taps
    return result


def lanewise_block(rng, width, recursive):
    """A single-rate block that keeps `width`. Filters are often in z², z³ or z⁶."""
    lanes = (width,) if width and rng.random() < 0.5 else ()
    stride = int(rng.choice([1, 2, 3, 6]))
    makers = [
        lambda: b.Gain(values(rng, *lanes)),
        lambda: b.Delay((rng.integers(0, 3, lanes) * stride).tolist()),
        lambda: b.FIR(spaced(values(rng, *lanes, rng.integers(1, 5)), stride)),
        lambda: b.FIR(values(rng, *lanes, rng.integers(2, 14))),
        lambda: b.PolyphaseBranch(values(rng, 9), 2, 1),
        lambda: [b.Real(), b.Imaginary(), b.Conjugate()][rng.integers(3)],
    ]
    if recursive:
        makers += [
            lambda: b.IIR(spaced(values(rng, *lanes, 2), stride), spaced(np.array([2, 0.7]), stride)),
            lambda: b.SOS([[1, 0, 0.5, 1, 0, 0.3], [0.5, stride % 2, 1, 2, 0, -0.4]]),
            lambda: [b.Resonator, b.LosslessResonator][stride % 2](
                rng.random(lanes), values(rng, *lanes) / 9
            ),
        ]
    return makers[rng.integers(len(makers))]()


def reshaping_block(rng, width):
    """A single-rate block that may change the width, and the width it gives."""
    n = int(rng.integers(1, 5))
    if width is None:
        return [(b.FIR(values(rng, n, 3)), n), (b.Gain(values(rng, n)), n), (b.Pad(n), n)][rng.integers(3)]
    picks = rng.integers(0, width, n).tolist()
    choices = [
        (b.Matrix(values(rng, n, width)), n),
        (b.PolynomialMatrix(spaced(values(rng, width, n, 3), n).T), n),
        (b.LaneSum(), None),
        (b.Select(picks), n),
        (b.Select(-1), None),
        (b.Select(slice(None, None, -1)), width),
        (b.Fold(n, 1), n),
        (b.Pad(width + n, 1), width + n),
        (b.Window(values(rng, width)), width),
        (b.WindowingCombiner(values(rng, min(2, width))), max(width - 1, 1)),
        (b.FFT(width), width),
        (b.IFFT(width, norm="ortho"), width),
        (b.DCT4(width), width),
        (b.Real() >> b.RealFFT(width), width // 2 + 1),
        (b.RealIFFT(2 * width - 1), 2 * width - 1),
        (b.RealIFFT(max(2 * width - 2, 1), norm="forward"), max(2 * width - 2, 1)),
    ]
    return choices[rng.integers(len(choices))]


def random_graph(seed, *, size=12, recursive=False, linear=True, mixers=True):
    """A graph of mixed rates and widths with one or two inputs, and an output on every loose end."""
    rng = np.random.default_rng(seed)
    graph = Graph(f"random {seed}")
    widths = [[None], [None], [2], [None, 3]][rng.integers(4)]
    pool = [(graph.input(f"x{k}", width=w, rate=1), Fraction(1), w) for k, w in enumerate(widths)]
    read = set()
    for _ in range(size):
        k = len(pool) - 1 if rng.random() < 0.75 else rng.integers(len(pool))
        (x, rate, width), choice, factor = pool[k], rng.random(), int(rng.choice([2, 2, 3]))
        peers = [j for j, other in enumerate(pool) if other[1] == rate and j != k]
        j = rng.choice(peers) if peers else k
        read.add(k)
        if choice < 0.17 and PERIOD // 4 * rate / factor % 1 == 0:
            framer = [b.Framer, b.CommutatorIn][rng.integers(2)](3, factor)
            framed = width is None and rng.random() < 0.25
            pool.append(
                (x >> (framer if framed else b.Decimator(factor)), rate / factor, 3 if framed else width)
            )
        elif choice < 0.32 and rate * factor <= 6:
            if width and rng.random() < 0.25:
                adder = [b.OverlapAdd, b.CommutatorOut][rng.integers(2)](width, factor)
                pool.append((x >> adder, rate * factor, None))
            else:
                pool.append((x >> b.Interpolator(factor), rate * factor, width))
        elif choice < 0.42 and pool[j][2] in (None, width):
            read.add(j)
            pool.append(([x, pool[j][0]] >> b.Summer(rng.choice(["++", "+-", "--"]).item()), rate, width))
        elif choice < 0.46:
            read.add(j)
            pool.append(([x, pool[j][0]] >> b.Join(), rate, (width or 1) + (pool[j][2] or 1)))
        elif choice < 0.5 and (width or 1) > 1:
            first, rest = x >> b.Split([1, width - 1])
            pool += [(first, rate, 1), (rest, rate, width - 1)][rng.integers(2) :]
        elif choice < 0.53 and mixers:
            pool.append((x >> b.Mixer(0.25, rng.random()), rate, width))
        elif choice < 0.58 and not linear:
            pool.append(([abs(x), x * x, x >> b.Quantizer(6, 8)][rng.integers(3)], rate, width))
        elif choice < 0.62 and recursive:
            back = graph.feedback()
            y = x + (back >> b.Delay(factor) >> b.Gain(0.5))
            back.close(y)
            pool.append((y, rate, width))
        elif choice < 0.74:
            block, width = reshaping_block(rng, width)
            pool.append((x >> block, rate, width))
        else:
            pool.append((x >> lanewise_block(rng, width, recursive), rate, width))
    for k, (signal, _, _) in enumerate(pool):
        if k not in read or rng.random() < 0.05:
            graph.output(f"y{k}", signal)
    return graph


def several(result):
    return result if isinstance(result, tuple) else (result,)


def noise(ports, time, seed=0, dtype=complex):
    """Noise for each of a stream's `ports`, lasting `time` at rate 1."""
    rng = np.random.default_rng(seed)
    shapes = [(int(time * port.rate), *([port.width] if port.width else [])) for port in ports]
    return [values(rng, *shape, complex_share=dtype is complex) for shape in shapes]


def assert_same(original, rewritten, dtype=complex, tol=1e-11):
    """Both have the same ports, and give the same samples from the first on."""
    assert (rewritten.inputs, rewritten.outputs) == (original.inputs, original.outputs)
    streams = [graph.compile(dtype, optimize=False) for graph in (original, rewritten)]
    inputs = noise(streams[0].inputs, PERIOD + 1, dtype=dtype)
    for expected, actual in zip(*(several(stream.process(*inputs)) for stream in streams), strict=True):
        assert actual.shape == expected.shape
        np.testing.assert_allclose(actual, expected, rtol=0, atol=tol * (1 + np.abs(expected).max()))


def blocks_of(graph, kind=b.Block):
    return [block for _, block in graph.to_networkx().nodes(data="block") if isinstance(block, kind)]
