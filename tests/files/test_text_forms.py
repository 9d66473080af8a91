"""Printed matrices, and tables that are not what they seem."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mimo_jax.core.errors import ModelWarning
from tests.files.files import read, refusal, save

G = np.array([[4, 0.1], [0.3, 5]])


def written(text):
    Path("g.txt").write_text(text, "utf-8")
    return "g.txt"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (">> G\n\nG =\n\n   1.0e-10 *\n\n    4.0000    0.1000\n    0.3000    5.0000\n\n>> ", 1e-10 * G),
        ("G =\n 2×2 single matrix\n  1.0e+03  *\n 4.0 0.1\n 0.3 5.0", 1e3 * G),
        ("1.0e-10 *,\n4,0.1\n0.3,5", 1e-10 * G),
        ("G =\n 1.0e-02 *\n Column 1\n 4\n 0.3\n Column 2\n 0.1\n 5", 1e-2 * G),
        (" Columns 1 and 2:\n 9 1\n 2 8\n 3 4\n Column 3:\n 5\n 6\n 7", [[9, 1, 5], [2, 8, 6], [3, 4, 7]]),
        ("G(:,:,1) =\n 1.0e-03 *\n 4 .1\n .3 5\nG(:,:,2) =\n 1.0e-04 *\n 4 .1\n .3 5", [1e-3 * G, 1e-4 * G]),
        ("[4 0.1;0.3 5]", G),
        ("% gains\nG = [4, 0.1; ...\n 0.3, 5]; % linear", G),
        ("G = [\n 4 0.1\n 0.3 5\n];", G),
        ("G = 1e-10 * [4 0.1;0.3 5];", 1e-10 * G),
        ("[4 0.3;0.1 5]'", G),
        ("[[4,0.1],[0.3,5]]", G),
        ("[[4.  0.1]\n [0.3 5. ]]", G),
        ("array([[4. , 0.1],\n       [0.3, 5. ]], dtype=float32)", G),
        ("4 0.1;\n0.3 5;", G),
        ("4.0 + 0.0i  0.1 + 0.0i\n0.3 - 0.0i  5.0 + 0.0i", G),
        ("-80 dB,-101 dB\n-inf dB,-90 dB", [[1e-8, 10**-10.1], [0, 1e-9]]),
        ("-80 dB  -101 dB\n-98 dB  -84 dB", 10 ** -np.array([[8, 10.1], [9.8, 8.4]])),
        (",101,102\n101,4,0.1\n102,0.3,5", G),
        ("rx\\tx,11,12\n21,4,0.1\n22,0.3,5", G),
        ("user,10,20\nA,4,0.1\nB,0.3,5", G),
        ("id,s1,s2\n17,4,0.1\n42,0.3,5", G),
        (",s1,s2,Total\nA,4,0.1,4.1\nB,0.3,5,5.3\nTotal,4.3,5.1,9.4", G),
        ("receiver,0,1,All\n0,4,0.1,4.1\n1,0.3,5,5.3\nAll,4.3,5.1,9.4", G),
        ("stream,0,1\n0,4,0.3\n1,0.1,5", G),
        (",rx 1,rx 2\ntx 1,4,0.3\ntx 2,0.1,5", G),
        (",,,\n,,4,0.1\n,,0.3,5", G),
        ("10,1,2\n1,10,3\n2,3,10", [[10, 1, 2], [1, 10, 3], [2, 3, 10]]),
        ("10,1,2\n1,8.5,0.5\n2,0.5,9", [[10, 1, 2], [1, 8.5, 0.5], [2, 0.5, 9]]),
        ("1,2,3\n4,5,6\n7,8,9", np.arange(1, 10).reshape(3, 3)),
        ("1,1,1\n1,1,1\n1,1,1", np.ones((3, 3))),
        ("1,0,0\n0,1,0\n0,0,1", np.eye(3)),
    ],
)
def test_what_is_plain_is_read(text, expected):
    assert_allclose(read(written(text)).problem.gain, expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("4.0 + 1.0i  0.1 + 0.0i\n0.3 - 0.0i  5.0 + 0.0i", "gain[0, 0] is 4+1j, but it must be real"),
        ("4,0.1+1i\n0.3,5", "gain[0, 1] is 0.1+1j"),
        (" (4.0e+00+0.0e+00j)  (1.0e-01-2.0e+00j)\n (3.0e-01+0.0e+00j)  (5.0e+00+0.0e+00j)", "gain[0, 1] is 0.1-2j"),
        ("4.0 + j1.0  0.1 + j0.2\n0.3 + j1.0  5.0 + j0.0", "line 1 has '+'"),
        ("4 mW 0.1 mW\n0.3 mW 5 uW", "line 1 has 'mW'"),
        ("-80 dBm,-101 dBm\n-98 dBm,-84 dBm", "line 1 has '-80 dBm'"),
        ("-80 dB,0.1\n-98 dB,-84 dB", "'0.1' on line 1 has no unit"),
        ("[[4 1 ... 2]\n [1 4 ... 2]]", "gain[0, 2] on line 1 is '...'"),
        ("A = [9 4 1 9]\nB = [9 2 5 9]", "line 1 has '[9'"),
        ("Gains (x 1e-10)\n4,0.1\n0.3,5", "may scale the numbers"),
        ("Gains, ×10⁻¹⁰\n4,0.1\n0.3,5", "may scale the numbers"),
        ("A =\n 1.0e-03 *\n 4 1\n 1 5\nB =\n 1.0e-04 *\n 4 1\n 1 5", "line 6 scales a second matrix"),
        ("Columns 1 through 2\n4 1\n1 5\nColumns 5 through 6\n4 1\n1 5", "do not continue"),
        (",a,b\nb,4,0.1\na,0.3,5", "different orders"),
        (",s2,s1\nu1,0.1,4\nu2,5,0.3", "different orders"),
        (",s2,s1\nA,0.1,4\nB,5,0.3", "different orders"),
        ("s2,s1,user\n0.1,4,A\n5,0.3,B", "different orders"),
        ("0,1,2\n1,4,0.1\n2,0.3,5", "look like labels"),
        ("NaN,101,205\n101,4,0.1\n205,0.3,5", "look like labels"),
        ("9999 10 20\n10 4e-9 1e-10\n20 3e-10 5e-9", "look like labels"),
        ("1,4,0.1\n2,0.3,5\n3,0.2,0.7", "first column counts up"),
        ("4,0.1,4.1\n0.3,5,5.3\n4.3,5.1,9.4", "totals"),
        ("4,0.1,2.05\n0.3,5,2.65\n2.15,2.55,2.35", "totals or means"),
        ("1,1,4\n1,2,0.1\n2,2,5", "long or sparse"),
        ("0 0 4\n1 1 5\n2 2 6", "long or sparse"),
        ("1,1,1,4\n1,1,2,0.1\n1,2,1,0.3\n1,2,2,5", "long or sparse"),
        ("receiver,stream,gain\n1,1,4\n1,2,0.1\n2,2,5", "long or sparse"),
        (",rx,tx,gain\n0,0,0,4\n1,0,1,0.1\n2,1,0,0.3\n3,1,1,5", "long or sparse"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 4\n2 2 5", "long or sparse"),
        ("   (1,1)   4.0000\n   (2,2)   5.0000", "long or sparse"),
        ("trial,user,s1,s2\n1,1,4,.1\n1,2,.3,5\n2,1,4,.1\n2,2,.3,5", "--axes trial,receiver,stream"),
    ],
)
def test_the_rest_is_refused_with_its_cause(text, message):
    assert message in refusal(written(text))


@pytest.mark.parametrize("filler", ["NaN", "#DIV/0!", "#N/A", "#ZAHL!", "#NV", "NA", "-nan(ind)", "", "-", "off"])
@pytest.mark.parametrize("labels", [None, "012", "abc"])
@pytest.mark.parametrize("user", range(3))
@pytest.mark.parametrize("mark", ",\t")
def test_a_user_without_values_is_refused(filler, labels, user, mark):
    cells = np.array([["4", "0.1", "0.2"], ["0.3", "5", "0.4"], ["0.5", "0.6", "7"]], object)
    cells[user] = cells[:, user] = filler
    rows = [["", *labels], *([label, *row] for label, row in zip(labels, cells, strict=True))] if labels else cells
    message = refusal(written("\n".join(map(mark.join, rows))))
    assert f"gain[{user}, " in message or f"gain[0, {user}]" in message


def test_what_is_left_out_is_named():
    notes = read(written("Run 7\nuser,s1,s2,remark\nA,4,0.1,ok\nB,0.3,5,ok\nend")).notes
    assert "line 1 ('Run 7'), line 2 ('user,s1,s2,remark'), line 5 ('end'), column 1 ('user'), column 4" in notes


def test_the_user_has_the_last_word_on_a_doubtful_square():
    matrix = [[1, 1, 4], [1, 2, 0.1], [2, 2, 5]]
    save("v5.mat", {"T": matrix})
    assert "--axes receiver,stream" in refusal("v5.mat")
    with pytest.warns(ModelWarning, match="long or sparse"):
        assert read("v5.mat", "--axes receiver,stream --noise 1 --max-power 1").problem.gain.tolist() == matrix


def test_digits_that_a_scale_factor_hides_are_refused_but_a_true_zero_is_read():
    assert "line 2 shows 0.0000" in refusal(written("1.0e-10 *\n4.0000 0.0000\n0.3000 5.0000"))
    assert_allclose(read(written("1.0e-10 *\n4.0000 0\n0.3000 5.0000")).problem.gain, [[4e-10, 0], [3e-11, 5e-10]])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_byte_order_mark_tells_the_encoding(encoding):
    Path("g.csv").write_bytes("Усиление\r\n4;0,1\r\n0,3;5".encode(encoding))
    problem, notes = read("g.csv")
    assert problem.gain.tolist() == G.tolist() and "Усиление" in notes


@pytest.mark.parametrize("encoding", ["cp1251", "utf-16-le"])
def test_no_encoding_is_guessed(encoding):
    Path("g.csv").write_bytes("Усиление\n4,0.1\n0.3,5".encode(encoding))
    assert "save it with that encoding" in refusal("g.csv")


def test_complex_text_can_hold_channels():
    problem = read(written("3+4i,0\n0,1-1i"), "--axes user,antenna --noise 1 --max-power 1").problem
    assert_allclose(problem.gain, [[25, 0], [0, 2]])
