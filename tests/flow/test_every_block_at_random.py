"""Random graphs of every block: the stream, the interpreter and exported C against the plain reference.

BANDFLOW_TEST_SCALE multiplies their number.
"""

import functools
import pickle

import numpy as np
import pytest

from flow import GraphError
from flow._check import checked
from flow._check.lower import lower
from flow._ir.interpreter import interpret
from support.every_block import EveryBlock, supplied_in_c
from support.exported import Batch, numbers
from support.random_wiring import TYPES, assert_close, in_chunks, several
from support.scale import SCALE

LENGTH = 90
HARD_SEEDS = [315]  # a loop of 17 lanes turns words into integers, with rubbish in the lanes left over


@functools.lru_cache(1)
def drawn(seed):
    """A graph, its inputs and what the reference makes of them."""
    dtype = TYPES[seed % 5]
    case = EveryBlock(seed, single=np.finfo(dtype).bits == 32, size=7, echoes=seed % 7 == 6)
    x = case.inputs(LENGTH, dtype)
    return case, x, case.expected([values.astype(np.result_type(dtype, float)) for values in x])


@pytest.mark.parametrize("seed", sorted({*range(16 * SCALE), *HARD_SEEDS}))
def test_the_stream_and_the_interpreter_match_the_reference(seed):
    case, x, expected = drawn(seed)
    dtype = x[0].dtype
    net = lower(checked(case.graph._diagram, [dtype.kind == "c"] * len(x)))
    assert_close(interpret(net, x), expected, np.float64)
    for optimize in False, True:
        stream = case.graph.compile(dtype, optimize=optimize)
        cut = int(case.rng.integers(3, LENGTH))
        early = in_chunks(stream, [values[:cut] for values in x], [0, 1, 2])
        late = several(pickle.loads(pickle.dumps(stream)).process(*(values[cut:] for values in x)))
        assert_close([np.concatenate(pair) for pair in zip(early, late, strict=True)], expected, dtype)


@pytest.mark.parametrize("seed", range(4 * SCALE))
def test_exported_c_matches_the_reference(seed, tmp_path):
    case, x, expected = drawn(seed)
    dtype, batch = x[0].dtype, Batch(tmp_path)
    batch.add(case.graph, x, supplied=supplied_in_c, tile=[None, 1, 5][seed % 3])
    (outputs,) = batch.run()
    wanted = [
        numbers(want if len(y) > want.size else want.real) for y, want in zip(outputs, expected, strict=True)
    ]
    assert_close(outputs, wanted, dtype)


@pytest.mark.filterwarnings("ignore:in single precision")
@pytest.mark.parametrize("seed", range(2 * (SCALE - 1)))
def test_exported_c_in_single_precision_passes_its_self_test(seed, tmp_path):
    case, batch = EveryBlock(seed, single=True, size=7), Batch(tmp_path)

    def in_floats(header):
        return supplied_in_c(header).replace("double", "float")

    try:
        batch.add(
            case.graph,
            case.inputs(LENGTH, np.float32),
            supplied=in_floats,
            precision="single",
            self_test=True,
        )
    except GraphError as error:
        assert "wraps words of 24 bits" in str(error)
    else:
        assert "passed" in batch.run_self_test(0)
