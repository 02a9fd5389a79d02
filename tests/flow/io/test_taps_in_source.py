"""Taps inside structs and bare array bodies, indices that are no taps, and files that hold none."""

import gzip
import pickle
import warnings

import numpy as np
import pytest

from flow.io import read_taps

H = [0.25, 0.5, 0.125]
WORDS = [-4, 86, 163, 86, -4]
HEX = "0xFFFC, 0x0056, 0x00A3, 0x0056, 0xFFFC"


@pytest.fixture
def read(tmp_path):
    def read(content, name="taps.txt", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings(action="error"):
            return read_taps(tmp_path / name, **options).tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        "const stage_t s =\n{\n .n = 3,\n .weights = (const float[])\n {\n 0.25,\n 0.5, 0.125\n },\n};",
        "stage_t s = {3, (float[3]){0.25f, 0.5f, 0.125f}, (float[3]){0}};",
        'static struct fir s = {"low", 3, {0.25, 0.5, 0.125}};',
        "static const fir_t s = {{0.25, 0.5, 0.125}, 3};",
        "static const fir_t s = {{0.25, 0.5, 0.125}};",
        "const fir_t s = {LENGTH, {0.25, 0.5, 0.125}, {0}, &next};",
        "struct fir { int n; float h[3]; } s = {3, {0.25, 0.5, 0.125}};",
        "const fir_t s = {n: 3, h: {0.25, 0.5, 0.125}};",
        "chain_t s = {.gain = 2, .stage.low = {.n = 3, .h = {0.25, 0.5, 0.125}}, .pins = {LEFT, RIGHT}};",
        "const fir_t *s = &(fir_t){.h = {0.25, 0.5, 0.125}};",
        "const float *s = (const float[]){0.25, 0.5, 0.125};",
        "const float *s = (const float *)(const float[]){0.25, 0.5, 0.125};",
        "const fir_t s =\n{\n .n = N,\n .weights = (float*) (const float[])\n {\n 0.25, 0.5, 0.125\n }\n};",
        "const fir_t s[2] = {{0}, {.weights = (real_t *)(const real_t[N]){0.25, 0.5, 0.125}, .past = NULL}};",
        "const struct table\n{\tint step ;\n\treal_t h [3] ;\n} s =\n{\t8,\n{\n 0.25, 0.5, 0.125\n}\n} ;",
        "constexpr design<float, 3> s{.edge = 8.0f / 48, .taps = {{0.25, 0.5, 0.125}}};",
        "const Design s{3, std::array<float, 3>{0.25, 0.5, 0.125}};",
        "class Low : public Fir {\n public:\n  Low() {}\n  float s[3] = {0.25, 0.5, 0.125};\n};",
        "class Low : public Fir {\n  const float s[3] = {0.25, 0.5, 0.125};\n};",
        "const fir_t s[] = {{3, {0.25, 0.5, 0.125}}};",
        "const float s[] = {[0] = 0.25, [1] = 0.5, [2] = 0.125};",
        "#define N 3\n#define S 0.25f, 0.5f, \\\n  0.125f\n",
    ],
)
def test_the_only_array_is_found_and_has_its_owners_name(read, text):
    assert read(text) == read(text, variable="s") == H


@pytest.mark.parametrize(
    ("form", "name"),
    [
        ("constexpr design<3> NAME{\n .edge = 0.1f,\n .taps = {{\n TAPS,\n }},\n};\n", "wide"),
        ("const fir_t NAME = {.n = 3, .taps = {TAPS}};\n", "wide.taps"),
        ("const fir_t NAME = {3, {TAPS}};\n", "wide"),
        ("namespace NAME {\nconst float taps[] = {TAPS};\n}\n", "wide"),
        ("struct NAME {\n static constexpr float taps[] = {TAPS};\n};\n", "wide.taps"),
    ],
)
def test_one_of_several_is_picked_by_the_name_that_the_file_gives_it(read, form, name):
    text = "".join(
        form.replace("NAME", each).replace("TAPS", taps)
        for each, taps in [("narrow", "1, 2, 1"), ("wide", "1, 6, 1")]
    )
    assert read(text, variable=name) == [1, 6, 1]
    with pytest.raises(ValueError, match=r"several arrays \(narrow.*, wide"):
        read(text)


def test_an_array_of_structs_and_the_numbered_names_of_earlier_releases(read):
    text = "const fir_t bank[] = {[LOW] = {.taps = {1, 2, 1}}, [HIGH] = {.taps = {1, -2}}};"
    assert read(text, variable="bank[HIGH]") == read(text, variable="taps#2") == [1, -2]


def test_members_given_in_order_have_the_names_and_types_of_their_definition(read):
    text = (
        "typedef struct { int n; short h[5]; } fir_t;\n"
        "struct chain { float gain, *past; fir_t first, rest[2]; };\n"
        f"struct chain c = {{1, 0, {{3, {{1, 2, 1}}}}, {{{{5, {{{HEX}}}}}, {{2, {{5, 6}}}}}}}};"
    )
    assert read(text, variable="c.first.h") == [1, 2, 1]
    assert read(text, variable="c.rest[0].h") == WORDS
    assert read(text, variable="rest[1]") == [5, 6]


@pytest.mark.parametrize(
    ("text", "variable", "doubt"),
    [
        ("fir_t a = {.taps = {1, 2, 1}};\nfir_t b = {.taps = {1, 6, 1}};", ".taps", "a.taps, b.taps"),
        ("namespace a {\nint h[] = {1, 2, 1};\n}\nnamespace b {\nint h[] = {1, 6};\n}", "h", "a.h, b.h"),
        ("const fir_t f = {\n .n = 3,\n .taps = {1, 2, 1},\n", None, "cut short"),
        ("const int h[] = {1, 2, 1};\nconst fir_t f = {\n .n = 3,\n .taps = h,", "h", "cut short"),
        ("const int low[] = {1, 2, 1};\nconst board_t b = {3, {4, 5, 6, 7}};", None, "'low' was read"),
        ("static const taps_t low = {1, 2, 1};", None, "not declared as an array"),
    ],
)
def test_a_doubtful_choice_is_read_with_a_warning(text, variable, doubt, tmp_path):
    (tmp_path / "h.c").write_text(text)
    with pytest.warns(UserWarning, match=doubt):
        assert read_taps(tmp_path / "h.c", variable=variable).tolist() == [1, 2, 1]


def test_a_members_type_gives_its_sign_and_its_parts(read):
    assert read(f"typedef struct {{ int n; int16_t h[8]; }} fir_t;\nfir_t f = {{.h = {{{HEX}}}}};") == WORDS
    assert read(f"fir_t f = {{.h = (const int16_t[]){{{HEX}}}}};") == WORDS
    assert read("constexpr taps_complex<2> f{.taps = {{ {1, 2}, {3, -4} }}};") == [1 + 2j, 3 - 4j]
    with pytest.raises(ValueError, match="sign of '0xFFFC'"):
        read(f"fir_t f = {{.h = {{{HEX}}}}};")


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("-4, 86,\n163, 86,\n-4,\n", "h.txt"),
        ("-4, 86, 163,\n86, -4\n", "h.txt"),
        ("/* low pass */\n-4,86,163,\n86,-4,\n", "h.txt"),
        ("-4,86,163,\n86,-4\n};\n", "h.txt"),
        ("-4,86,163,\n86,-4,\n", "h.inc"),
        ("#ifndef H\n#define H\n-4, 86,\n163, 86,\n-4\n#endif // H\n", "h.h"),
        ("  -4\n, 86\n, 163\n, 86\n, -4\n", "h.inc"),
        ("-4, 0x56, 0x00A3,\n(int16_t)86, -4,\n", "h.txt"),
        ("-4.0f, 86.0f,\n163.0f, 86.0f,\n-4.0f,\n", "h.txt"),
        ("{\n-4, 86, 163,\n86, -4\n};\n", "h.txt"),
    ],
)
def test_bare_array_bodies(read, text, name):
    assert read(text, name) == WORDS


def test_a_square_body_is_one_array_only_in_c(read):
    assert read("0.5, 0.25,\n0.125, 0.75,\n", "h.h") == [0.5, 0.25, 0.125, 0.75]
    with pytest.raises(ValueError, match="ambiguous"):
        read("0.5, 0.25,\n0.125, 0.75,\n", "h.csv")
    for table in "# two filters\n0.5, 0.25,\n0.125, 0.75,\n", "0.5, 0.25, 0.125\n, 0.75\n":
        with pytest.raises(ValueError):
            read(table, "h.csv")


@pytest.mark.parametrize(
    "text",
    [
        "tap,coefficient\n0,\n1,\n2,\n",
        "position,coefficient\n1\n2\n3\n",
        "Nr;Wert\n1;\n2;\n3;\n",
        "position\tvalue\n0\t\n1\t\n2\t\n",
        "h,k\n,0\n,1\n,2\n",
        "time (s),h\n0,\n0.001,\n0.002,\n",
        "idx\n0\n1\n2\n",
        "tap\n0\n1\n2\n",
        "n,0,1,2,3\nh,,,,\n",
        '{"idx": [0, 1, 2], "h": []}',
        '{"tap": [0, 1, 2], "value": [null, null, null]}',
        "const int tap_index[] = {0, 1, 2, 3};",
        "const float h[] = {[0] = 1, [4] = 2};",
    ],
)
def test_an_index_is_not_taken_for_taps(read, text):
    with pytest.raises(ValueError):
        read(text)


def test_a_count_is_taps_only_if_it_is_named_so(read):
    assert read("h\n0\n1\n2\n3\n") == read("h = [0 1 2 3];") == read("0\n1\n2\n3\n", column=0) == [0, 1, 2, 3]
    assert read("n,value\n0,1\n1,2\n2,3\n") == [1, 2, 3]
    assert read('{"idx": [0, 1, 2], "values": [0.25, 0.5, 0.125]}') == H
    for text in "0,\n1,\n2,\n3,\n", "[0, 1, 2, 3]", "".join(f"{k},\n" for k in range(1, 12)):
        with pytest.raises(UserWarning, match="only an index"):
            read(text)


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (
            '#include "fir.h"\nvoid run(float *x)\n{\n  x[0] *= 2;\n}\n',
            "C or C\\+\\+ source code with no array",
        ),
        ("#ifndef FIR_H\n#define FIR_H\n#define N 31\nextern const float h[N];\n#endif\n", "C or C"),
        ("#include <x.h>\nint main(void) {\nreturn 0;\n", "C or C"),
        ("int run(int x)\n{\n  return 2 * x;\n}\n", "source code"),
        ("typedef enum {\n LOW = 0,\n HIGH = 1,\n} band_t;\n", "source code"),
        ("struct fir { int n; float *h; };\n", "source code"),
        ("from scipy import signal\nh = signal.firwin(31, 0.2)\n", "Python program"),
        ("function h = design(n)\nh = fir1(n, 0.2);\nend\n", "source code"),
        ("module fir(input clk);\nassign y = 3 * x;\nendmodule\n", "Verilog"),
        ('<?xml version="1.0"?>\n<fir>\n<tap>0.5</tap>\n</fir>\n', "XML"),
        ("<!DOCTYPE html>\n<title>404</title>\n", "web page"),
        ("version https://example.org/git-lfs/v1\noid sha256:4d7a\nsize 12345\n", "Git LFS"),
        ("b0=0.9,\nb1=-1.8,\nb2=0.85,\na1=1.8,\na2=-0.81\n", "biquad1"),
        (gzip.compress(b"1 2 1", mtime=0), "compressed; unpack"),
        (pickle.dumps(H), "pickle"),
        (b"%PDF-1.4\n1 0 obj\n", "PDF"),
    ],
)
def test_a_file_with_no_taps_is_called_what_it_is(read, content, kind):
    with pytest.raises(ValueError, match=f"it is .*{kind}"):
        read(content)


@pytest.mark.parametrize("place", [0, 1, 1022, 1023])
def test_a_bare_delay_is_read_wherever_its_tap_lies(read, place):
    taps = np.eye(1, 2048, place)[0]
    assert read(taps.astype("<f4").tobytes(), "h.bin") == taps.tolist()
    with pytest.raises(ValueError, match="32-bit floats"):
        read(taps.tobytes(), "h.bin")
