"""An export harms no other file, and does not build where it would be wrong."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

import blocks as b
from flow import Graph
from support.exported import call, tool

GAIN = Graph.of(b.Gain(2))


@pytest.mark.parametrize("name", ["f.c", "f.h", "f_test.c"])
def test_a_file_that_bandflow_did_not_write_is_replaced_only_if_asked(name, tmp_path):
    (tmp_path / name).write_bytes(own := b"/* Calls the filter, exported by bandflow. \xe9 */\n")
    with pytest.raises(FileExistsError, match=r"did not write.*overwrite=True") as caught:
        GAIN.export_c(tmp_path / "f.c", self_test=True)
    assert caught.value.filename == str(tmp_path / name)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {name: own}
    GAIN.export_c(tmp_path / "f.c", self_test=True, overwrite=True)
    assert (tmp_path / name).read_bytes().startswith(b"/* A graph")


@pytest.mark.parametrize(
    "title", [None, "it's */ mine", *("word " * n + "end" for n in range(12, 18)), "x" * 200]
)
@pytest.mark.parametrize("line_end", [b"\n", b"\r\n"])
def test_earlier_exports_and_empty_files_are_replaced(title, line_end, tmp_path):
    graph = Graph(title)
    graph.output("y", 3 * graph.input("x"))
    (tmp_path / "f.c").touch()
    for path in graph.export_c(tmp_path / "f.c"):
        path.write_bytes(path.read_bytes().replace(b"\n", line_end))
    assert "2.0f" in GAIN.export_c(tmp_path / "f.c")[0].read_text()


@pytest.mark.parametrize("name", ["signal", "Time", "float", "unistd", "features", "stdc-predef", "newlib"])
def test_a_name_that_hides_a_standard_header_warns(name, tmp_path):
    with pytest.warns(UserWarning, match=f"{name}.h will hide <{name.lower()}.h>"):
        assert all(path.exists() for path in GAIN.export_c(tmp_path / f"{name}.c"))


@pytest.mark.parametrize("name", ["limits", "float"])
@pytest.mark.filterwarnings("ignore:.*will hide")
def test_code_builds_though_its_header_hides_the_limits_that_it_checks(name, tmp_path):
    source, _ = GAIN.export_c(tmp_path / f"{name}.c", np.float64)
    call(tool("gcc"), "-I", tmp_path, "-fsyntax-only", source)


@pytest.mark.parametrize("compiler", ["gcc", "arm-none-eabi-gcc"])
@pytest.mark.filterwarnings("error")
def test_every_header_that_the_standard_ones_include_is_known(compiler, tmp_path):
    standard = (
        "assert complex ctype errno fenv inttypes limits locale math signal stdio stdlib time wchar unistd"
    )
    (tmp_path / "all.c").write_text("".join(f"#include <{name}.h>\n" for name in standard.split()))
    included = set()
    for header in re.findall(r"\S+\.h", call(tool(compiler), "-M", tmp_path / "all.c")):
        included.update(re.findall(r"#\s*include\s*<([\w-]+)\.h>", Path(header).read_text("latin-1")))
    for name in included:
        with pytest.raises((UserWarning, ValueError), match="hide"):
            GAIN.export_c(tmp_path / f"{name}.c")


def stops(source, macro, value, needed):
    """Whether the build fails, saying what is `needed`, where a limit has another value."""
    command = [tool("gcc"), f"-U{macro}", f"-D{macro}={value}", "-fsyntax-only", source]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode != 0) == (needed in done.stderr)
    return done.returncode != 0


@pytest.mark.parametrize(
    ("block", "dtype", "tunable", "has_doubles"),
    [
        (b.Quantizer(16), np.int32, [], False),
        (b.FIR([1, 0.3]), np.float32, [], False),
        (b.FIR([1, 0.3], name="h"), np.float32, ["h"], True),
        (b.IIR([1], [1, -0.3]), np.float32, [], True),
        (b.Gain(2), np.float64, [], True),
    ],
)
def test_a_short_int_stops_any_build_and_a_short_double_one_that_has_doubles(
    block, dtype, tunable, has_doubles, tmp_path
):
    source, _, test = Graph.of(block).export_c(tmp_path / "g.c", dtype, tunable=tunable, self_test=True)
    assert stops(source, "__INT_MAX__", 32767, "an int of at least 32 bits")
    assert stops(source, "__DBL_MANT_DIG__", 24, "a double of 64 bits") == has_doubles
    assert stops(test, "__DBL_MANT_DIG__", 24, "a double of 64 bits") == (dtype != np.int32)
