"""Faulty IR is an exception, and generated code lives just as long as it is needed."""

import gc
import os
import threading

import numpy as np
import pytest
from scipy import signal

import blocks as b
from flow import Graph
from flow._backend.native.runtime import jit, machine_code
from support.scale import slow

X = np.random.default_rng(0).standard_normal(400)


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        ("define i64 @kernel() { ret double 0.0 }", "parsing"),
        ("define i64 @kernel() { %a = add i64 %b, 1\n %b = add i64 %a, 1\n ret i64 %a }", "dominate"),
        ("define i64 @other() { ret i64 0 }", "does not define"),
        (
            "declare i64 @llvm.new()\ndefine i64 @kernel() { %a = call i64 @llvm.new()\n ret i64 %a }",
            "llvm.new",
        ),
        ("declare i64 @absent_()\ndefine i64 @kernel() { %a = call i64 @absent_()\n ret i64 %a }", "absent_"),
    ],
)
def test_faulty_ir_raises(source, reason):
    with pytest.raises(RuntimeError, match=reason):
        jit.compile_text(source)


def echo(lag):
    """y[n] = x[n] + |y[n − lag]| / 2, whose loop or formula is generated for it."""
    graph = Graph()
    back = graph.feedback()
    y = graph.input("x") + 0.5 * np.abs(back >> b.Delay(lag))
    back.close(y)
    graph.output("y", y)
    return graph


def check_echo(stream, lag):
    stream.reset()
    expected = signal.lfilter([1], [1, *[0] * (lag - 1), -0.5], abs(X))
    np.testing.assert_allclose(stream.process(abs(X)), expected, rtol=1e-13)


def free_unused():
    jit._keep_recent.cache_clear()
    gc.collect()
    jit.compile_text("define i64 @kernel() { ret i64 0 }")  # the next load does the freeing
    jit._keep_recent.cache_clear()


@pytest.mark.parametrize("lag", [23, 100], ids=["a loop", "a formula that a long loop calls"])
@slow
def test_code_is_freed_with_the_last_stream_that_uses_it(lag, monkeypatch):
    engines, new_engine = [], machine_code._new_engine
    free_unused()
    monkeypatch.setattr(machine_code, "_new_engine", lambda: engines.append(new_engine()) or engines[-1])
    stream = echo(lag).compile()
    twin, (engine,) = stream.copy(), engines
    del stream
    free_unused()
    assert not engine.closed
    check_echo(twin, lag)
    del twin
    free_unused()
    assert engine.closed
    check_echo(echo(lag).compile(), lag)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_threads_and_forks_run_while_code_is_freed(monkeypatch):
    import multiprocessing

    monkeypatch.setattr(jit, "_keep_recent", lambda code: None)
    kept, done, turns = echo(5).compile(), threading.Event(), []

    def churn():
        while not done.is_set() or len(turns) < 20:
            lag = 5 + len(turns) % 3
            check_echo(echo(lag).compile(), lag)
            gc.collect(1)
            turns.append(lag)

    def child():
        check_echo(echo(6).compile(), 6)
        check_echo(kept, 5)

    others = [threading.Thread(target=churn) for _ in range(2)]
    for other in others:
        other.start()
    children = [multiprocessing.get_context("fork").Process(target=child, daemon=True) for _ in range(3)]
    for process in children:
        process.start()
        check_echo(kept, 5)
        process.join(60)
        process.kill()
    done.set()
    for other in others:
        other.join()
    assert [process.exitcode for process in children] == [0, 0, 0] and len(turns) >= 20
