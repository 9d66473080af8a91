"""Summaries as text, Markdown and LaTeX."""

import csv
import io
import re
import shutil
import subprocess

import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax.analysis.tables import as_table
from tests.analysis.made_up import (
    FIXTURE,
    make_efficiencies,
    make_results,
    read_columns,
)

NAMES = ["auto", r"custom:[a]_b&c|%$\x{}^~#<*>--"]


def summary_over(axes, status=0, trials=40, **arguments):
    shape = (*map(len, axes.values()), trials, 2)
    rate = 1e5 * (1 + 0.1 * np.sin(np.arange(np.prod(shape)).reshape(shape)))
    return mj.summarize(make_results(0.9 * rate, status, rate=rate, axes=axes), **arguments)


def cells(line, between):
    return [cell.strip() for cell in re.split(rf"(?<!\\){between}", line)]


def test_latex_has_rules_units_digits_and_escaped_text():
    summary = summary_over({"solver": NAMES})
    lines = as_table(summary, "latex", columns="sum_rate,feasible-share").splitlines()
    rules = [r"\begin{tabular}{lrr}", r"\toprule", r"\midrule", r"\bottomrule", r"\end{tabular}"]
    assert [line for line in lines[1:] if not line.endswith(r"\\")] == rules
    units, _, _, (name, rate, share) = (cells(line.removesuffix(r"\\"), "&") for line in lines[-6:-2])
    assert units == ["", "(kbit/s)", r"(\%)"] and share == r"$100.0\ [91.2, 100.0]$"
    mean, high = (float(summary[x][1]) / 1e3 for x in ("sum_rate", "sum_rate_high"))
    assert rate == rf"${mean:.1f} \pm {high - mean:.1f}$"
    assert name == (
        r"custom:{[}a]\_b\&c\textbar{}\%\$\textbackslash{}x\{\}\textasciicircum{}\textasciitilde{}\#"
        r"\textless{}{*}\textgreater{}-{}-"
    )


def test_markdown_keeps_a_users_name_in_its_cell():
    rows = [cells(line, r"\|") for line in as_table(summary_over({"solver": NAMES}), "markdown").splitlines()[2:]]
    assert len(rows) == 4 and len({len(row) for row in rows}) == 1
    assert re.sub(r"\\(.)", r"\1", rows[3][1]) == NAMES[1] and re.fullmatch(":-+ -+:", " ".join(rows[1][1:3]))


@pytest.mark.parametrize("control", ["\r", "\n", "\r\n", "\t", "\x0b", "\x00", "\x1b", "\x85", "\u2028"])
def test_a_control_character_in_a_name_splits_no_row_and_exposes_no_formula(tmp_path, control):
    names = [f"a{control}=1+1", f"{control}=2+2", '=3+3,"b"']
    results = make_efficiencies(np.ones((3, 2)), solver=names)
    summary, usual = (
        mj.summarize(x, {"solver": x.solver[0].item()}) for x in (results, results.assign_coords(solver=[*"abc"]))
    )
    for style in ("text", "markdown", "latex", "csv"):
        lines = as_table(summary, style).split("\n")
        assert len(lines) == len(as_table(usual, style).split("\n")) and all(map(str.isprintable, lines)), style
    (tmp_path / "summary.csv").write_text(as_table(summary, "csv"), newline="")
    figure = mj.plot(results, data=tmp_path / "plot.csv")
    assert all(label.get_text().isprintable() for label in figure.axes[0].get_xticklabels())
    for name in ("summary.csv", "plot.csv"):
        first, second, third = read_columns(tmp_path / name)["solver"]
        assert (first[0], first[-4:], second[0], third) == ("a", "=1+1", "\\", f"'{names[2]}")


@pytest.mark.parametrize(("axes", "beside"), [({"bound": ["none", "triangle"]}, True), ({"solver": NAMES}, False)])
def test_bounds_are_compared_by_design_and_delivered_values(axes, beside):
    summary = summary_over(axes, against={key: values[0] for key, values in axes.items()})
    main, differences = (x for x in as_table(summary, "markdown").splitlines() if "design EE" in x)
    assert re.search(r"design EE \(kbit/J\) \| +delivered EE \(kbit/J\)", main)
    assert ("delivered sum rate" in main) == ("delivered EE (%)" in differences) == beside


def test_a_large_sweep_fits_a_screen_and_hides_no_failure():
    status = np.zeros((19, 4, 40), int)
    status[1, 2, :10] = mj.Status.INFEASIBLE
    summary = summary_over({"antennas": list(range(20, 201, 10)), "uncertainty": [0, 0.01, 0.02, 0.05]}, status)
    lines = as_table(summary).splitlines()
    assert len(lines) <= 35 and max(map(len, lines)) <= 120
    assert "These are 20 of 76 points; all_rows=True shows every one. All are at least 75.0% feasible." in lines
    assert len(as_table(summary, all_rows=True).splitlines()) > 76 < len(as_table(summary, "latex").splitlines())


def test_a_point_on_few_trials_is_marked():
    status = [[0] * 40, [0] * 29 + [1] * 11]
    many, few = as_table(summary_over({"solver": NAMES}, status)).splitlines()[-2:]
    assert few.endswith("few trials") and not many.endswith("few trials")


@pytest.mark.parametrize("style", ["text", "latex"])
def test_every_variable_can_be_a_column(style):
    status = [[[0]] * 3, [[1]] * 3]
    summary = summary_over({"uncertainty": [0, 0.1], "antennas": [4, 8, 16]}, status, against={"antennas": 4})
    assert "nan" not in as_table(summary, style, columns=list(summary)).lower()
    assert "nan" not in as_table(summary.sel(antennas=8), style).lower()


def test_the_command_takes_columns_and_styles(command):
    _, text, _ = command("summary", FIXTURE, "--csv", "--columns", "jain_index,antennas", "--columns", "served_share")
    assert next(csv.reader(io.StringIO(text))) == ["antennas", "bound", "jain_index", "served_share"]
    assert r"\toprule" in command("summary", FIXTURE, "--latex", "--over", "common", "--against", "bound=none")[1]
    for column, message in (
        ("jain_idnex", "did you mean 'jain_index'"),
        ("sum_rate_difference", "name one with against"),
        ("admitted_share", "do not hold"),
    ):
        status, _, errors = command("summary", FIXTURE, "--markdown", "--columns", column)
        assert status == 2 and message in errors


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs TeX")
def test_every_default_table_compiles_and_fits_a_journals_column(tmp_path):
    long_name = "Weighted minimum mean square error with many random restarts"
    sweeps = [
        {"antennas": [20, 100, 1000], "uncertainty": [0, 0.005], "bound": ["none", "triangle"]},
        {"solver": ["auto", "custom:inverse_path_loss"], "max_power": [0.001, 10]},
        {"solver": [*NAMES, "custom:𝛼-fair, β ≥ 1"]},
        {"solver": ["auto", f"custom:{long_name}"]},
        {},
    ]
    tables = []
    for axes, trials in ((axes, trials) for axes in sweeps for trials in (20, 40)):
        status = np.arange(trials) % 7 == 0 if trials == 40 else 0
        against = {key: values[0] for key, values in list(axes.items())[-1:]}
        tables += as_table(summary_over(axes, status, trials, against=against), "latex").split("\n\n")
    boxes = "".join(f"\\sbox0{{{table}}}\\typeout{{width \\the\\wd0}}\\usebox0\n\n" for table in tables)
    (tmp_path / "t.tex").write_text(
        f"\\documentclass{{article}}\\usepackage{{booktabs}}\\begin{{document}}{boxes}\\end{{document}}", "utf-8"
    )
    done = subprocess.run(["pdflatex", "-interaction=nonstopmode", "t.tex"], cwd=tmp_path, capture_output=True)
    widths = list(map(float, re.findall(rb"width ([\d.]+)pt", done.stdout)))
    assert done.returncode == 0 and len(widths) == len(tables) and max(widths) <= 252, done.stdout
    assert all("EE" in table or "Best" in table for table in tables) and "Delivered" in tables[0]


def test_a_tiny_interval_adds_no_digits():
    summary = mj.summarize(make_efficiencies(90150.0329 + 1e-3 * np.sin(np.arange(40))))
    assert "$90.15$" in as_table(summary, "latex") and "90.150" not in as_table(summary)


def test_a_percentile_of_few_drops_has_no_lower_end():
    rate = np.repeat(np.linspace(16e3, 30e3, 20)[:, None], 2, 1)
    summary = mj.summarize(make_results(rate))
    assert np.isnan(summary.rate_5th_percentile_low)
    assert re.search(r"16\.70 \[\?, \d\d\.\d\d\]", as_table(summary, columns="rate_5th_percentile"))


def test_columns_keep_the_peak_that_was_asked_for(command):
    assert "The peak" in command("summary", FIXTURE, "--columns", "sum_rate", "--best", "antennas")[1]
    assert "The peak" not in command("summary", FIXTURE, "--columns", "sum_rate")[1]
