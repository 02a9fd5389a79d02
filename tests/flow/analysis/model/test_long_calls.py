"""Long calls can be interrupted, and python-flint's precision is safe across threads and forks."""

import os
import signal
import subprocess
import sys
import threading
import time

import flint
import numpy as np
import pytest
from scipy.signal import butter

import flow
from blocks import IIR
from flow._analysis.model import interruptible, precision


@pytest.fixture
def children(monkeypatch):
    """The processes that are started."""
    started, popen = [], subprocess.Popen

    def start(*args, **kwargs):
        started.append(popen(*args, **kwargs))
        return started[-1]

    monkeypatch.setattr(subprocess, "Popen", start)
    return started


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_ctrl_c_stops_poles_and_its_work(children):
    def press():
        deadline = time.monotonic() + 60
        while not children and time.monotonic() < deadline:
            time.sleep(0.01)
        time.sleep(0.1)
        if children:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    loop = IIR([1], np.r_[1, 1e-3 * np.random.default_rng(0).standard_normal(2500)])
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=press, daemon=True).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            flow.poles(loop)
    finally:
        signal.signal(signal.SIGINT, before)
    assert [child.returncode for child in children] == [-signal.SIGKILL]


def test_a_child_gives_the_result_or_the_error(children):
    assert interruptible.interruptibly(np.inf, os.getpid) != os.getpid()
    with pytest.raises(ZeroDivisionError):
        interruptible.interruptibly(np.inf, divmod, 1, 0)
    assert interruptible.interruptibly(0, os.getpid) == os.getpid()
    assert len(children) == 2


def test_the_call_is_made_here_if_no_child_can_start(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    assert interruptible.interruptibly(np.inf, os.getpid) == os.getpid()


def test_an_application_that_embeds_python_is_not_started_again(monkeypatch, tmp_path, children):
    (tmp_path / "studio").symlink_to(sys.executable)
    monkeypatch.setattr(sys, "executable", str(tmp_path / "studio"))
    assert interruptible.interruptibly(np.inf, os.getpid) == os.getpid()
    assert not children


def test_a_child_that_prints_at_its_start_does_no_harm(monkeypatch):
    monkeypatch.setattr(interruptible, "_CHILD", "print('Initializing', flush=True)" + interruptible._CHILD)
    assert interruptible.interruptibly(np.inf, divmod, 7, 2) == (3, 1)


def test_balls_come_back_from_a_child_with_every_bit(monkeypatch, children):
    monkeypatch.setattr(precision, "_MATRIX_PRODUCT", np.inf)
    with precision.precision(300):
        matrix = flint.acb_mat([[1, 2j], [3, 4]]) / 3
        error = precision.determinant(matrix) - flint.acb(4, -6) / 9
        assert error.contains(0) and 0 < error.rad() < 2.0**-290
    assert len(children) == 1


def test_analyses_leave_the_users_precision():
    with flint.ctx.workprec(77):
        assert flow.stability(IIR(*butter(12, 0.05))).error < 1e-9
        assert flint.ctx.prec == 77


def test_threads_take_turns_with_the_precision():
    before, inside, seen = flint.ctx.prec, threading.Event(), []

    def other():
        with precision.precision(999):
            inside.set()
            seen.append(flint.ctx.prec)

    thread = threading.Thread(target=other)
    with precision.precision(333):
        thread.start()
        assert not inside.wait(0.2)
        assert flint.ctx.prec == 333
    thread.join()
    assert (seen, flint.ctx.prec) == ([999], before)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_fork_waits_for_the_users_precision():
    before, inside = flint.ctx.prec, threading.Event()

    def other():
        with precision.precision(999):
            inside.set()
            time.sleep(0.2)

    thread = threading.Thread(target=other)
    thread.start()
    inside.wait()
    child = os.fork()
    if not child:
        os._exit(flint.ctx.prec != before)
    thread.join()
    assert os.waitpid(child, 0)[1] == 0
