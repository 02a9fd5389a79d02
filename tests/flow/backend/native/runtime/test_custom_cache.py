"""The compiled code of a `Custom` block is kept on disk, and is never stale."""

import subprocess
import sys
import types

import numba
import numpy as np
import pytest
from numba.core.ccallback import CFunc
from numba.core.registry import CPUDispatcher
from numba.core.typing.templates import Registry, builtin_registry
from scipy import signal

from blocks import Custom, Gain
from flow import Graph
from flow._backend.native.runtime import jit
from flow._backend.native.runtime.frozen_function import FrozenFunction
from support.scale import slow

PROGRAM = """
import numpy as np
GAIN, TABLE, PAIR = 2.0, np.zeros(5000), (1, (2.0, 3))
@njit
def inner(x):
    return x + OFFSET
@njit(fastmath=False)
def helper(x, scale=1.5):
    return scale * inner(x)
OFFSET = 0.25
def make(depth):
    def step(x, state, params):
        return GAIN * helper(x) + depth * TABLE[2500] + PAIR[1][0] + settings.level + np.sin(0.0)
    return step
settings.level = 7
step = make(0.5)
"""


def written(program):
    names = {"njit": numba.njit, "settings": types.ModuleType("settings"), "__name__": "program"}
    exec(program, names)
    return names


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("= 2.0,", "= 2.5,"),
        ("= 2.0,", "= 2,"),
        ("OFFSET = 0.25", "OFFSET = 0.25; TABLE[2500] = 1"),
        ("np.zeros(5000)", "np.zeros(5000, int)"),
        ("(2.0, 3)", "(2.5, 3)"),
        ("x + OFFSET", "x - OFFSET"),
        ("0.25", "0.75"),
        ("scale=1.5", "scale=1.25"),
        ("fastmath=False", "fastmath=True"),
        ("make(0.5)", "make(0.6)"),
        ("level = 7", "level = 8"),
        ("np.sin", "np.cos"),
    ],
)
def test_the_key_follows_all_that_the_function_reads(old, new):
    def digest(program):
        return FrozenFunction(written(program)["step"]).digest

    assert digest(PROGRAM) == digest("\nUNUSED = 1\n" + PROGRAM) != digest(PROGRAM.replace(old, new))


def test_a_global_of_a_callee_may_change_between_compilations():
    names = written(PROGRAM)
    graph = Graph.of(Custom(names["step"]))
    assert graph.compile().process([1.0]).tolist() == [12.75]
    names["OFFSET"] = 1.0
    assert graph.compile().process([1.0]).tolist() == [15]


def test_what_cannot_be_looked_into_stays_off_the_disk():
    @numba.extending.register_jitable
    def hidden(x):
        return x

    numba.extending.overload(np.ma.getdata)(lambda a: lambda a: a)
    assert FrozenFunction(lambda x, state, params: np.sin(x)).portable()
    assert not FrozenFunction(lambda x, state, params: hidden(x)).portable()
    assert not FrozenFunction(lambda x, state, params: np.ma.getdata(x)).portable()


def _without(owner, name):
    """As if a release of numba had renamed this attribute, for all but numba itself."""

    def look_up(self, wanted):
        if wanted == name and sys._getframe(1).f_globals["__name__"].startswith("flow."):
            raise AttributeError(name)
        return original(self, wanted)

    original = owner.__getattribute__
    return owner, "__getattribute__", look_up


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (None, None),
        (Registry, "attributes"),
        *[(CPUDispatcher, name) for name in ("py_func", "targetoptions", "_can_compile")],
        (CFunc, "_library"),
    ],
)
@slow
def test_a_rename_inside_numba_keeps_code_off_the_disk(owner, name, monkeypatch, tmp_path):
    Graph.of(Gain(2)).compile()
    monkeypatch.setenv("BANDFLOW_CACHE_DIR", str(tmp_path))
    offset = float(sum(map(ord, str(name))))  # so that each case has code of its own
    helper = numba.njit(lambda x: x + offset)
    step = numba.njit(lambda x, state, params: 2 * helper(x))
    if owner:
        monkeypatch.setattr(*_without(owner, name), raising=False)
    assert Graph.of(Custom(step)).run([1.0]).tolist() == [2 + 2 * offset]
    assert len(list(tmp_path.iterdir())) == (0 if owner else 1)


@pytest.mark.parametrize(
    ("kind", "name"),
    [("functions", "_overload_func"), ("attributes", "_overload_func"), ("attributes", "_attr")],
)
def test_overloads_that_cannot_be_read_keep_code_off_the_disk(kind, name, monkeypatch):
    function = FrozenFunction(lambda x, state, params: np.sin(x))
    assert function.portable()
    renamed = [
        types.SimpleNamespace(
            **{key + "_new" * (key == name): value for key, value in vars(template).items()}
        )
        for template in getattr(builtin_registry, kind)
    ]
    monkeypatch.setattr(builtin_registry, kind, renamed)
    assert not function.portable()


@pytest.mark.parametrize(
    ("declared", "tied"),
    [("common global ptr null", True), ("external global ptr", True), ("internal constant ptr null", False)],
)
@pytest.mark.parametrize("name", ["@new.name", '@"new name"'])
def test_addresses_in_globals_are_found_whatever_numba_calls_them(name, declared, tied):
    function = types.SimpleNamespace(_library=types.SimpleNamespace(has_dynamic_globals=False))
    assert (
        jit._tied_to_process(function, f"{name} = {declared}\n  %x = load ptr, ptr {name}, align 8\n") == tied
    )
    assert not jit._tied_to_process(function, f"{name} = {declared}\n")


FOLLOWER = """
def follow(x, state, params):
    state[0] += (params[0] if abs(x) > state[0] else params[1]) * (abs(x) - state[0])
    return state[0]
block = Custom(follow, state=1, params=[[0.5, 0.5], [1, 0.25]], name="follow")
"""


@slow
def test_each_lane_has_its_params_and_a_second_process_compiles_nothing():
    names = {"Custom": Custom}
    exec(FOLLOWER, names)
    stream = Graph.of(names["block"]).compile()
    y = stream.process([4.0, 0, 8])
    np.testing.assert_allclose(y[:, 0], signal.lfilter([0.5], [1, -0.5], [4, 0, 8]))
    assert y[:, 1].tolist() == [4, 3, 8]
    stream.retune("follow", params=[[1, 1], [1, 0.5]])
    assert stream.process([0.0]).tolist() == [[0, 4]]

    program = f"from blocks import Custom\nfrom flow import Graph\n{FOLLOWER}"
    program += "from flow._backend.native.runtime.jit import compiled\n"
    program += "print(Graph.of(block).compile().process([4.0]).tolist(), compiled)"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.strip() == "[[2.0, 4.0]] []", done.stderr


@pytest.mark.parametrize(
    ("step", "places"),
    [
        (lambda x, state, params: params[0] if x else params[-1], {0, -1}),
        (lambda x, state, params: params[int(x)], None),
        (lambda x, state, params: params[0] + params.sum(), None),
        (lambda x, state, params: params[1:][0], None),
        (lambda x, state, params: (state if x else params)[0], None),
        (lambda x, state, params: (lambda: params[0])(), None),
    ],
)
def test_params_leave_their_array_only_if_the_function_cannot_tell(step, places):
    assert FrozenFunction(step).places_read() == places
