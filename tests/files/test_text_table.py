import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mimo_jax.core.errors import InputError
from mimo_jax.files.formats.text_files import parse_text


def read_matrix(text, name):
    return parse_text(text, name).values


@pytest.mark.parametrize(
    "text",
    [
        "1.5,0.25\n0.001,2\n",
        "1.5, 0.25\n1e-3, 2",
        "1,5;0,25\n1,0E-03;2",
        "1,5\t0,25\n0,001\t2",
        "1,5 0,25\n0,001 2",
        '"1,5","0,25"\n"0,001","2"',
        "   1.5000000e+00   2.5000000e-01\n   1.0000000e-03   2.0000000e+00\n",
        "sep=;\n1.5;0.25;\n;;\n0.001;2;\n",
        "# made by numpy\n1.5 0.25\n\n0.001 2",
        "Gains of run 7, 2026\n\ns1,s2\n1.5,0.25\n0.001,2\nend of data",
        "Gains;;\n;s 1;s 2\nuser 1;1,5;0,25\nuser 2;0,001;2",
        "a,1.5,0.25\nb,0.001,2",
        ",0,1\n0,1.5,0.25\n1,0.001,2",
        "user,1,2\nA,1.5,0.25\nB,0.001,2",
        "user,s1,s2\n1,1.5,0.25\n2,0.001,2",
        "0,1\n1.5,0.25\n0.001,2",
        ",,1.5,0.25\n,,0.001,2",
        "user,s1,s2,remark\nA,1.5,0.25,checked\nB,0.001,2,",
    ],
)
def test_tables_as_people_save_them(text):
    np.testing.assert_array_equal(read_matrix(text, "gain"), [[1.5, 0.25], [0.001, 2]])


def test_numbers_that_count_up_are_still_data():
    np.testing.assert_array_equal(read_matrix("1,2\n2,4", "gain"), [[1, 2], [2, 4]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,x,6\n7,8,9", r"gain\[1, 1\] on line 2 is 'x'"),
        ("1,2,3\n4,,6\n7,8,9", r"gain\[1, 1\] on line 2 is empty"),
        ("5,2,3\n4,5,6\n7,8", r"gain\[2, 2\] is missing"),
        ("5,2,3\n4,5,6\n7", r"gain\[2, 1\] is missing"),
        ("1,234;0.5\n1;2", "decimal comma"),
        ("#DIV/0!,2,3\n4,5,6\n7,8,9", r"gain\[0, 0\] on line 1 is '#DIV/0!'"),
        ("just words", "no numbers"),
    ],
)
def test_faults_are_named(text, message):
    with pytest.raises(InputError, match=message):
        read_matrix(text, "gain")


PIECES = [*"012,; \n\n[]i+*", "0.5", " dB", "NA", "user", "Total", "1e-3 *\n", "Column 1\n", "G(:,:,1) =\n"]


@settings(max_examples=2000)
@given(st.text('012.,;\t \n"ae-#', max_size=25) | st.lists(st.sampled_from(PIECES), max_size=16).map("".join))
def test_any_text_is_read_or_refused(text):
    with contextlib.suppress(InputError):
        assert read_matrix(text, "gain").ndim in (2, 3)
