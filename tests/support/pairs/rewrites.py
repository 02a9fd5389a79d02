"""Consumers that rewrite a graph. The reference evaluates what they give, so nothing is compiled."""

import contextlib

import numpy as np
import pytest

import blocks as b
from blocks.model import Function, Interpolation
from flow import Graph, rewrite, word_formats
from flow._check import checked
from flow._check.lower import lower
from support.pairs.case import LENGTH, NAME
from support.pairs.consumer import NONLINEAR, Refusal, assert_close, consumer
from support.pairs.running import looped, returned
from support.reference import Memory, evaluate, source, wires


def assert_keeps_the_outputs(case, graph, change):
    """Return whether the rewrite says that it has done something to the block."""
    changed = change(graph)
    assert_close(evaluate(changed, case.x), evaluate(graph, case.x))
    return any(f"'{NAME}" in step and not step.startswith("left") for step in changed.steps)


@consumer("flow.rewrite.expand")
def expand(case):
    opened = assert_keeps_the_outputs(case, case.graph, rewrite.expand)
    assert opened or not case.poles


@consumer("flow.rewrite.noble")
def noble(case):
    up, down = b.Interpolator(2), b.Decimator(2)
    moved = assert_keeps_the_outputs(case, case.wired(last=down), rewrite.noble)
    memoryless = case.linear and case.block.rate == 1 and case.latency == 0 and case.cost[-1] == 0
    assert moved or not memoryless or case.shift  # a user's block with a carrier may be left where it is
    assert_keeps_the_outputs(case, case.wired(first=up), rewrite.noble)
    for graph in case.wired(first=down), case.wired(last=up):
        assert_keeps_the_outputs(case, graph, lambda graph: rewrite.noble(graph, to="high"))


@consumer("flow.rewrite.polyphase")
def polyphase(case):
    for graph in case.wired(last=b.Decimator(2)), case.wired(first=b.Interpolator(2)):
        split = assert_keeps_the_outputs(case, graph, rewrite.polyphase)
        assert split or not isinstance(case.block, b.FIR | b.PolyphaseBranch | b.PolynomialMatrix)


NO_TRANSPOSE = Refusal(lambda case: not case.transposes, "offers no transposed")


@consumer("flow.rewrite.transpose", refuses=[NONLINEAR, NO_TRANSPOSE])
def transpose(case):
    """Re Σ u(t)·(Gx)(−t) = Re Σ x(−t)·(Gᵀu)(t), for x that ends at time 0 and u that starts there."""
    rng, count, first = np.random.default_rng(1), case.count(LENGTH), 1 - LENGTH
    us = [rng.normal(size=y.shape) + (1j * rng.normal(size=y.shape) if case.complex else 0) for y in case.y]
    for conjugate in False, True:
        turned = rewrite.transpose(case.graph, conjugate=conjugate)
        sign = np.conj if conjugate else np.asarray
        forward = wires(case.graph, [source(x, first) for x in case.x], Memory(-4 * LENGTH))
        backward = wires(turned, [source(u) for u in us], Memory())
        there = [np.sum(sign(u) * y.samples(range(0, -count, -1))) for u, y in zip(us, forward, strict=True)]
        back = [np.sum(x[::-1] * v.samples(range(LENGTH))) for x, v in zip(case.x, backward, strict=True)]
        assert_close(sum(back).real, [sum(there).real], 1e-11)


def passes_at_once(case):
    """Whether the first sample of the first input changes that of the first output."""
    others = [np.full_like(x[:1], 0.5) for x in case.x[1:]]
    low, high = (evaluate(case.graph, [np.full_like(case.x[0][:1], value), *others])[0] for value in (0, 1))
    return not np.array_equal(low, high)


@consumer(
    "flow.rewrite.solve_loops",
    refuses=[
        NONLINEAR._replace(applies=lambda case: not case.linear and passes_at_once(case)),
        Refusal(lambda case: case.shift or case.varies, "chang"),
    ],
)
def solve_loops(case):
    total, *outputs = evaluate(rewrite.solve_loops(looped(case, b.Delay(0))), case.x)
    assert_close(outputs, evaluate(case.graph, [total.real, *case.x[1:]]))
    (back,) = evaluate(Graph.of(returned(case)), outputs[:1])
    assert_close(total, [(case.x[0].T + back[:LENGTH]).T])


def to_sixteenths(values):
    return np.round(np.asarray(values) * 16) / 16


@consumer("flow.rewrite.round_coefficients")
def round_coefficients(case):
    found = rewrite.round_coefficients(case.graph, 5, blocks=[NAME])
    if case.rounded:
        block = case.rounded(case.block, to_sixteenths)
    else:
        block = case.changed(**{key: to_sixteenths(values) for key, values in case.coefficients.items()})
    assert_close(evaluate(found, case.x), evaluate(case.wired(block), case.x))


def quantized(case, *word, **options):
    """A pole on the circle can drive any word to overflow, which must then be warned of."""
    with pytest.warns(UserWarning, match="overflow") if case.marginal else contextlib.nullcontext():
        return rewrite.quantize(case.graph, *word, **options)


@consumer("flow.rewrite.quantize")
def quantize(case):
    step = 4 / 2**23
    found = evaluate(quantized(case, 24, 4.0), case.x)
    # Half a step is lost in each of some products, and a pole on the circle adds those of all samples up.
    assert_close(found, case.y, step * (LENGTH if case.marginal else 8))
    assert not any((y.view(float) % step).any() for y in found)


@consumer("flow.rewrite.limit_cycles", costly=True)
def limit_cycles(case):
    """Rounding towards zero lets every stable case fall silent, unless it gives something for nothing."""
    graph = quantized(case, 8, rounding="zero")
    found = rewrite.limit_cycles(graph, trials=4, samples=512)
    tails = evaluate(graph, [np.concatenate([x, 0 * x]) for x in case.x])
    assert found.found == any(y[-6:].any() for y in tails)


def rings_for_ever(case):
    return case.marginal and not np.allclose(case.poles, 1)  # an integrator is exact


def has_no_words(case):
    ops = [node.item for node in lower(checked(case.graph._diagram)).nodes]
    return any(isinstance(op, Function) or (isinstance(op, Interpolation) and op.up > 1 << 20) for op in ops)


@consumer(
    "flow.rewrite.fixed_point",
    "flow.word_formats",
    refuses=[
        Refusal(has_no_words, "cannot go to fixed point"),
        Refusal(rings_for_ever, "never forgets", kind=UserWarning),
    ],
    costly=True,
)
def fixed_point(case):
    x = [signal if case.side and signal is case.x[-1] else np.round(signal * 512) / 512 for signal in case.x]
    fixed = rewrite.fixed_point(case.graph, snr=56, signal=tuple(x))
    for y, exact in zip(evaluate(fixed, x), evaluate(case.graph, x), strict=True):
        # The case's signal is too short to give the ratio closely.
        assert np.linalg.norm(y - exact) <= 10 ** (-50 / 20) * np.linalg.norm(exact)
    saturating = [row for row in word_formats(fixed, *x).values() if row.overflow == "saturate"]
    assert isinstance(case.block, b.Quantizer) or not any(row.overflows for row in saturating)
