import io
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from dwell_api.errors import InputError
from tests.files.samples import COMPLEX, FLOATS, GREY, assert_reads, read, refusal

NAN = np.nan
MATRIX = [[1.5, 20, 3.25], [4, 0.5, 6000.125]]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
DIALECTS = [(",", "."), (", ", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("  ", ",")]
TITLES = [
    "",
    "Scène d'été",
    "Pass 12, 3 May 2024",
    "Scene 7",
    "# gain = 3, 4",
    "Titel;;;",
    "2nd go",
    "Campaign of 3 May; 2024",
]


def table(values, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in values)


@settings(max_examples=250)
@given(
    quarters=arrays(
        int, array_shapes(min_dims=2, max_dims=2, min_side=2), elements=st.integers(0, 9999)
    ),
    dialect=st.sampled_from(DIALECTS),
    encoding=st.sampled_from(ENCODINGS),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(TITLES),
    quote=st.sampled_from(["", '"']),
    gap=st.sampled_from([None, "blank", "separators"]),
    trailing=st.booleans(),
)
def test_every_spelling_reads_the_same(
    tmp_path_factory, quarters, dialect, encoding, newline, title, quote, gap, trailing
):
    separator, decimal = dialect
    lines = [
        separator.join(f"{quote}{value}{quote}".replace(".", decimal) for value in row)
        + separator * trailing
        for row in quarters / 4
    ]
    if gap:
        empty = separator * (quarters.shape[1] - 1 + trailing) if gap == "separators" else ""
        lines = [empty, lines[0], empty, *lines[1:], empty]
    path = tmp_path_factory.getbasetemp() / "matrix"
    path.write_bytes(newline.join([title, *lines]).encode(encoding))
    assert_reads(path, quarters / 4)


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\n1,5;20;3,25\n4;0,5;6.000,125\n",
        '"1,5",20,"3,25"\n4,"0,5","6000,125"',
        '1.5,20,3.25\n4,0.5,"6,000.125"',
        "1,5;20;3,25\n4;0,5;6\u202f000,125",
        "1.5;20;3.25\n4;0.5;6'000.125",
        "1.5|20|3.25\n4|.5|+6000.125\n\x1a",
        "   1.5000000e+00\t   2.0000000e+01\t   3.25\t\n   4.\t   5E-1\t   6.000125D3\t\n",
        "1.5\t\t20\t3.25\n4\t0.5\t6000.125",
        ",0,1,2\n0,1.5,20,3.25\n1,4,0.5,6000.125",
        ",a,b,c\n10,1.5,20,3.25\n30,4,0.5,6000.125",
        "Unnamed: 0,0,1,2\n0,1.5,20,3.25\n1,4,0.5,6000.125",
        "0,1,2\n1.5,20.0,3.25\n4.0,0.5,6000.125",
        '"V1" "V2" "V3"\n"1" 1.5 20 3.25\n"2" 4 0.5 6000.125',
        '"","V1","V2","V3"\n"1",1.5,20,3.25\n"2",4,0.5,6000.125',
        "Var1,Var2,Var3\n1.5,20,3.25\n4,0.5,6000.125",
        "range,a,b,c\nnear,1.5,20,3.25\nfar,4,0.5,6000.125",
        "Report,,,,\n,,,,\n,1.5,20,3.25,\n,4,0.5,6000.125,\n,,,,\nExported today,,,,",
        "2 3\n1.5 20 3.25\n4 0.5 6000.125",
        "# Created by Octave\n# name: a\n# rows: 2\n 1.5 20 3.25\n 4 0.5 6000.125\n\n",
        "A = [1.5 20 3.25; 4, 0.5, 6000.125];",
        "[[1.5 20.\n  3.25]\n [4. 0.5\n  6000.125]]",
        json.dumps(MATRIX),
        json.dumps(MATRIX, indent=2),
    ],
)
def test_as_programs_and_people_write_it(path, text):
    path.write_text(text, "utf-8")
    assert_reads(path, MATRIX)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("7", [[7]]),
        ("1,2,3", [[1, 2, 3]]),
        ("value\n1.5\n2", [[1.5], [2]]),
        ("1,5\n2,5", [[1, 5], [2, 5]]),
        ("1,5\n0,05", [[1.5], [0.05]]),
        ("a,b\n-,-\n1.5,2\n3,\uff14", [[1.5, 2], [3, 4]]),
        ("2024-05-03,,\n1,2,3\n4,5,7", [[1, 2, 3], [4, 5, 7]]),
        ("Pass 12, 3 May 2024\n1 2 3 4 5\n4 5 7 1 1", [[1, 2, 3, 4, 5], [4, 5, 7, 1, 1]]),
        ("Title\n0.0,2.5\n1.0,4.5", [[0, 2.5], [1, 4.5]]),
        ("[2024] pass 3\n1,2,3\n4,5,7", [[1, 2, 3], [4, 5, 7]]),
        ("100,200,300\n400,500,600", [[100, 200, 300], [400, 500, 600]]),
        ("100 200 300\n400 500 600", [[100, 200, 300], [400, 500, 600]]),
        ("1,234;2,345\n3,456;7", [[1.234, 2.345], [3.456, 7]]),
        ("1,234\t2,345\n0,456\t7", [[1.234, 2.345], [0.456, 7]]),
        ("1,,3\nNA,#N/A,nan", [[1, NAN, 3], [NAN] * 3]),
        (",,\n1,,3\n,5,6", [[NAN] * 3, [1, NAN, 3], [NAN, 5, 6]]),
        (",2,3\n4,5,7", [[NAN, 2, 3], [4, 5, 7]]),
        ("TRUE,FALSE\nFalse,True", [[1, 0], [0, 1]]),
        ("3+4i,1-2i\n2i,5", [[25, 5], [4, 25]]),
        ("ncols 2\nnrows 2\ncellsize 5\nNODATA_value -9999\n1 -9999\n3 4", [[1, NAN], [3, 4]]),
        (table(np.arange(40).reshape(4, 10)), np.arange(40).reshape(4, 10)),
        (table(np.arange(40).reshape(4, 10).T), np.arange(40).reshape(4, 10).T),
        (table([range(14), *GREY]), GREY),
        (table(np.column_stack([range(9), GREY])), GREY),
        (",0.5,1.0,1.5\n10,7,3,9\n20,1,8,2\n30,5,5,1", [[7, 3, 9], [1, 8, 2], [5, 5, 1]]),
    ],
    ids=lambda value: repr(value[:30]) if isinstance(value, str) else "",
)
def test_other_matrices(path, text, expected):
    path.write_text(text, "utf-8")
    assert_reads(path, expected)


def test_complex_as_numpy_writes_it(path):
    np.savetxt(path, COMPLEX)
    assert_reads(path, FLOATS**2)


def test_db_with_a_true_minus_sign_and_minus_infinity(path):
    path.write_text("\u221210;\u221220,0\n-Inf;0", "utf-8")
    assert_reads(path, [[0.1, 0.01], [0, 1]], scale="db")


@pytest.mark.parametrize(
    ("text", "warning"),
    [("1,2\n,\n3,5", "empty rows"), ("1,2\n3,5", "two columns"), ("l 9\n1 2\n3 5", "left out")],
)
def test_a_doubtful_reading_is_not_silent(path, text, warning):
    path.write_text(text)
    assert warning in assert_reads(path, [[1, 2], [3, 5]]).warnings[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,234\t567\n2,345\t12", "line 1 has '1,234', which is ambiguous"),
        ("1.234;567\n2.345;12", "line 1 has '1.234', which is ambiguous"),
        ("0,1,2,3\n7,3,9,4\n1,8,2,6", "first row counts from 0, which is ambiguous"),
        ("1,5;2.5\n3,5;4,5", "one decimal mark"),
        ("1,2,3\n4,5,6\n7,8", "line 3 has 2 values where others have 3; it may be truncated"),
        ("1,2,3\n4,5,6,7\n7,8,9", "line 2 has 4 values"),
        ("1,2\n4,5,6\n7,8,9", "line 1 has 2 values"),
        ("1,2,x\n4,5,6\n7,8,9", "line 1 has 'x' as value 3"),
        ("l,2,3\n4,5,6\n7,8,9", "line 1 has 'l' as value 1"),
        ("1,2,3\n4,1_0,6\n7,8,9", "line 2 has '1_0' as value 2"),
        ("1,2,3\n4,5,6\n7,8,9e", "line 3 has '9e'"),
        ("1,2,3\n4,5,6\nTotal,7,9", "line 3 has 'Total'"),
        ("HH\n1,2\n3,4\nVV\n5,6\n7,8", "line 4"),
        ("(1.5),(2)\n3,4\n5,6", "line 1 has '(1.5)'"),
        ("1.5-,2\n3-,4", "line 1 has '1.5-'"),
        ("1,2,3,good\n4,5,6,bad", "line 1 has 'good'"),
        ("x,y,value\n0,0,5\n0,1,6", "lists points"),
        ("[[1, 2], [3, 4]", "brackets"),
        ("[[[1, 2], [3, 4]], [[1, 2], [3, 4]]]", "brackets"),
        ("# name: a\n1 2\n# name: b\n3 4", "several Octave variables"),
        ("Dear reader,\nthis is a letter.", "no matrix of numbers"),
        ("\n \n", "no matrix of numbers"),
    ],
)
def test_ambiguous_or_damaged_text_names_the_cause(path, text, cause):
    path.write_text(text)
    assert cause in refusal(path)


@pytest.mark.slow
def test_fuzzed_text_reads_soundly_or_is_refused_by_the_parser(path):
    rng = np.random.default_rng(0)
    complex_text = io.StringIO()
    np.savetxt(complex_text, COMPLEX[:2, :2], "%.2f")
    seeds = [
        table(MATRIX).encode(),
        "Titel\r\n1,5;2;\r\n;;\r\n3;4.000,5;\r\n".encode("utf-16"),
        b',0,1\n0,"1",\n1,nan,4\n',
        b"[[1, 2], [3, 4]]",
        b"sep=\t\n1\t2\n",
        complex_text.getvalue().encode(),
    ]
    words = [
        *',;\t \n\r".-+e#[]()ij0\0\x0c\x1f\x85\xa0\u0663\xb2',
        "nan",
        "inf",
        "1e999",
        "9" * 5000,
    ]
    outcomes = []
    for _ in range(1500):
        data = seeds[rng.integers(len(seeds))]
        for _ in range(rng.integers(1, 5)):
            at = rng.integers(len(data) + 1)
            word = words[rng.integers(len(words))].encode() if rng.random() < 0.8 else rng.bytes(1)
            data = data[:at] + word + data[at + rng.choice([0, 1, 3, 99]) :]
        path.write_bytes(data)
        try:
            values = read(path).values
        except InputError as error:
            assert error.__cause__ is None, data  # A cause is a failure that no check foresaw.
            assert str(error).isprintable()
            outcomes.append("refused")
        else:
            assert 0 <= np.nanmin(values) <= np.nanmax(values) < np.inf, data
            outcomes.append("read")
    assert min(outcomes.count("read"), outcomes.count("refused")) > 200
