import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchcsc.files.source import ContentError
from torchcsc.files.text import parse_matrix

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)


@pytest.mark.parametrize(
    "text",
    [
        "0 0.5 1\n2 -0.25 3",
        "  0.0e0   5.0D-01  +1.\t\n  2  −.25  3  \n\x1a",
        "0, 0.5, 1,\r2, -0.25, 3,\r",
        "0,\t0.5,\t1\n2,\t-0.25,\t3",
        "0 0.5\t1\n2\t-0.25 3",
        '"0","0,5","1"\n"2","-0,25","3"',
        "sep=;\nPSF 2 x 3;;\n;;\n0;0,5;1\n;;\n2;-0,25;3\n;;",
        "a,b,c\n0,0.5,1\n2,-0.25,3",
        "2x3\nx1\tx2\tx3\n0\t0,5\t1\n2\t-0,25\t3",
        ",,,\n,0,0.5,1\n,2,-0.25,3",
        "% MATLAB\n0 0.5 1 # top\n// 9 9 9\n2 -0.25 3 % bottom\n# 9 9 9",
    ],
)
def test_dialects(text):
    assert parse_matrix(text.encode()).tolist() == [[0, 0.5, 1], [2, -0.25, 3]]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,2,1", [[1, 2, 1]]),
        ("1,2\n3,4", [[1, 2], [3, 4]]),
        ("0,25;\n0,5;", [[0.25], [0.5]]),
        ("0.25\n0.5", [[0.25], [0.5]]),
        ("1,250;0,125", [[1.25, 0.125]]),
        ("1,2,3\n4,5,6\n7,8,9", [[1, 2, 3], [4, 5, 6], [7, 8, 9]]),
    ],
)
def test_close_to_ambiguous_but_clear(text, expected):
    assert parse_matrix(text.encode()).tolist() == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# none", "no rows of numbers"),
        ("1 2 3\n4 5", "ragged: line 1 has 3 values but line 2 has 2"),
        ("1 2\n3 4\n\n5 6\n7 8", "several arrays .* line 4"),
        ("first\n1 2\nsecond\n3 4", "line 3.*several"),
        ("1,,3\n4,5,6", "line 1, column 2 is empty"),
        ("1\t\t\n\t1\t\n\t\t1", "line 2, column 1 is empty"),
        ("0.1 O.2\n0.3 0.4", "line 1, column 2: 'O.2' is not a number"),
        ("about 1,2,3\n4,5,6", "line 1, column 1: 'about' is not a number"),
        ("NaN NaN\n1 2", "'NaN' is not a number"),
        ("#DIV/0!,1\n1,2", "'#DIV/0!' is not a number"),
        ("1 2\n#N/A 4\n5 6", "'#N/A' is not a number"),
        ("25 % 75 %", "'%' is not a number"),
        ("1_0 2", "'1_0' is not a number"),
        ("0,25\n0,5\n0,25", "decimal marks or may separate columns"),
        ("0,05,0,9,0,05", "decimal marks or may separate columns"),
        ("0,5;0.5", "one decimal mark"),
        ("12\t1,234\t12", "thousands separator"),
        ("12;1.234;12", "thousands separator"),
        ("0,1,2\n0.2,0.5,0.3", "first row counts"),
        ("0,1,2\n1,2,1\n2,4,2\n1,2,1", "first row counts"),
        ("id,a,b\n1,0.1,0.1\n2,0.3,0.3\n3,0.1,0.1", "first column counts"),
        ("GIF89a\0\1", "neither text nor"),
    ],
)
def test_refusals(text, cause):
    with pytest.raises(ContentError, match=cause):
        parse_matrix(text.encode())


@seeded
@given(
    seed=st.integers(0, 1000),
    shape=st.tuples(st.integers(1, 5), st.integers(2, 5)),
    dialect=st.sampled_from([" .", "   .", "\t.", ",.", ", .", ";.", ";,", "; ,", "\t,", " ,"]),
    style=st.sampled_from(["{!r}", "{:.17e}", "{:+.17E}", '"{!r}"']),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n", "\n\n"]),
    title=st.sampled_from(["", "# 1 2 3", "Größe 5 x 5, σ = 1.5", "Kernel;;"]),
    encoding=st.sampled_from(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman"]
    ),
)
def test_any_dialect_gives_the_matrix(seed, shape, dialect, style, newline, title, encoding):
    matrix = np.random.default_rng(seed).normal(size=shape) ** 9
    rows = [
        dialect[:-1].join(style.format(value).replace(".", dialect[-1]) for value in row)
        for row in matrix.tolist()
    ]
    content = newline.join([title, *rows, ""]).encode(encoding, errors="replace")
    np.testing.assert_array_equal(parse_matrix(content), matrix)


@seeded
@given(st.binary() | st.text('0123456789.,;\t \n\r"#%e-+x\xa0\x0c\u2028').map(str.encode))
def test_anything_gives_a_matrix_or_a_reason(content):
    try:
        matrix = parse_matrix(content)
    except ContentError:
        return
    assert matrix.ndim == 2
    assert matrix.size > 0
    assert not np.isnan(matrix).any()
