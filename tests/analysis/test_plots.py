"""Figures, against numbers worked out with NumPy from made-up trials."""

import copy
import pickle
import shutil
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import stats

import mimo_jax as mj
from tests.analysis.made_up import (
    FIXTURE,
    find_marks,
    make_efficiencies,
    make_every_status,
    make_results,
    read_columns,
    read_legend,
)

INFEASIBLE = mj.Status.INFEASIBLE


def noisy(means, trials=40):
    means = np.asarray(means, float)
    return means[..., None] * np.random.default_rng(0).uniform(0.9, 1.1, (*means.shape, trials))


def ink_under_legend(figure):
    """How many pixels of data lie where the legend is, found by drawing the figure without it."""
    axes, canvas = figure.axes[0], FigureCanvasAgg(figure)
    canvas.draw()
    figure.set_layout_engine("none")
    legend = axes.get_legend() or figure.legends[0]
    box = legend.get_window_extent()
    assert figure.bbox.padded(1).count_contains(box.get_points()) == 2
    legend.set_visible(False)
    axes.grid(False)
    canvas.draw()
    left, bottom, right, top = box.extents.round().astype(int)
    return (np.asarray(canvas.buffer_rgba())[::-1][bottom:top, left:right] < 250).sum()


@pytest.fixture(scope="module")
def old():
    with mj.load(FIXTURE) as results:
        return results.load()


@pytest.fixture(scope="module")
def grid():
    means = 1e3 * np.array([[[2, 5, 4], [3, 6, 8]], [[1, 2, 3], [4, 3, 2]]])
    return make_efficiencies(noisy(means), solver=["auto", "equal"], users=[2, 4], antennas=[10, 20, 40])


@pytest.mark.parametrize("kind", ["curve", "heatmap", "cdf", "convergence", "network"])
def test_every_kind_fits_a_journals_column(tmp_path, old, kind):
    figure = mj.plot(old, kind=kind, style="ieee", data=tmp_path / "data.csv")
    figure.savefig(tmp_path / "figure.pdf")
    assert b"Type3" not in (content := (tmp_path / "figure.pdf").read_bytes()) and b"STIX" in content
    assert b"/MediaBox [ 0 0 252 " in content and not figure.get_suptitle() and read_columns(tmp_path / "data.csv")
    texts = [text for text in figure.findobj(Text) if text.get_text() and text not in figure.axes[0].texts]
    assert {text.get_fontsize() for text in texts if not hasattr(text, "xy")} == {8}
    figure.draw_without_rendering()  # text has other widths in a PDF
    assert figure.bbox_inches.padded(0.01).count_contains(figure.get_tightbbox().get_points()) == 2
    styles = [(line.get_linestyle(), line.get_marker()) for line in figure.axes[0].lines]
    assert len(set(styles)) == len(styles)


@pytest.mark.parametrize("own_axes", [False, True])
def test_a_figure_is_saved_without_type_3_fonts_and_the_settings_are_kept(tmp_path, grid, own_axes, caplog):
    before = dict(matplotlib.rcParams)
    if own_axes:
        figure = mj.plot(grid.sel(users=2), tmp_path / "figure.eps", ax=Figure().subplots())
    else:
        figure = pickle.loads(pickle.dumps(copy.deepcopy(mj.plot(grid.sel(users=2)))))
        figure.savefig(tmp_path / "figure.eps")
    content = (tmp_path / "figure.eps").read_bytes()
    assert b"/FontType 42" in content and b"/FontType 3" not in content and "transparency" not in caplog.text
    assert dict(matplotlib.rcParams) == before and figure.axes[0].collections[0].get_alpha() < 1


def test_the_users_settings_come_first(grid):
    own = {"font.size": 14, "figure.figsize": (7, 5), "lines.linewidth": 3, "axes.prop_cycle": "cycler(color='rg')"}
    with matplotlib.rc_context(own):
        figure = mj.plot(grid.sel(users=2))
    axes = figure.axes[0]
    assert axes.xaxis.label.get_fontsize() == 14 and tuple(figure.get_size_inches()) == (7, 5)
    assert [(line.get_color(), line.get_linewidth()) for line in axes.lines[:2]] == [("r", 3), ("g", 3)]


def test_a_curve_shows_the_means_and_a_users_words_as_they_are(tmp_path):
    results = make_efficiencies(
        np.arange(12.0).reshape(2, 3, 2) * 1e3, solver=["a", r"custom:$\frac$"], antennas=[30, 10, 20]
    )
    figure = mj.plot(results, tmp_path / "figure.png", title=r"$\nosuch$ and 5%")
    axes = figure.axes[0]
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[10, 2.5], [20, 4.5], [30, 0.5]])
    assert axes.get_ylabel() == "Energy efficiency (kbit/J)" and len(axes.collections) == 2
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(tmp_path / "figure.svg")
    drawn = (tmp_path / "figure.svg").read_text()
    assert r">solver = custom:$\frac$<" in drawn and r">$\nosuch$ and 5%<" in drawn


def test_keys_take_the_roles_that_they_are_given(grid):
    figure = mj.plot(grid, x="M", hue="users", dash="solver", labels={"equal": "Equal power", "users": "$K$"})
    lines = {line.get_label(): line for line in figure.axes[0].lines}
    ours, equal, more = (lines[f"$K$ = {k}"] for k in ("2, solver = auto", "2, Equal power", "4, solver = auto"))
    np.testing.assert_allclose(equal.get_ydata(), grid.energy_efficiency[1, 0].mean("trial") / 1e3)
    assert ours.get_color() == equal.get_color() != more.get_color()
    assert ours.get_linestyle() == more.get_linestyle() != equal.get_linestyle()
    given = Figure().subplots(2)
    assert mj.plot(grid, x="users", panel="solver", ax=given) is given[0].figure
    assert [axes.get_title() for axes in given] == ["solver = auto", "solver = equal"]
    np.testing.assert_allclose(given[1].lines[2].get_ydata(), grid.energy_efficiency[1, :, 2].mean("trial") / 1e3)


def test_an_axis_is_in_the_unit_that_its_label_names_also_in_a_second_call(grid):
    axes, one = Figure().subplots(), grid.sel(users=2, solver="auto")
    mj.plot(one, ax=axes, ylabel="EE [Mbit/Joule]", label="first", peak=False)
    mj.plot(one, ax=axes, ylabel="EE", label="second", peak=False)
    for line in axes.lines:
        np.testing.assert_allclose(line.get_ydata(), one.energy_efficiency.mean("trial") / 1e6)
    assert axes.get_ylabel() == "EE (Mbit/J)" and read_legend(axes.figure) == ["first", "second"]
    assert axes.lines[0].get_color() != axes.lines[1].get_color()
    power = mj.plot(make_every_status(), kind="cdf", y="power", xlabel="Power (dBm)").axes[0].lines[0].get_xdata()
    assert power[-1] == pytest.approx(10 * np.log10(50e3 / 54))


def test_points_of_few_trials_are_ringed_and_over_chooses_the_trials():
    efficiency, status = noisy([[1, 2], [3, 4]]), np.zeros((2, 2, 40), int)
    status[1, 1, :25] = INFEASIBLE
    results = make_efficiencies(efficiency, status, solver=["auto", "equal"], antennas=[10, 20])
    figure = mj.plot(results, style="ieee", over="feasible")
    np.testing.assert_allclose(find_marks(figure.axes[0], "o"), [[20, efficiency[1, 1, 25:].mean()]])
    assert "under 30 trials" in read_legend(figure) and "feasible trials: 15 to 40" in figure.get_label()
    common, every = (mj.plot(results, over=over).axes[0] for over in ("common", "all"))
    assert (
        common.lines[0].get_ydata()[1] == pytest.approx(efficiency[0, 1, 25:].mean())
        and len(find_marks(common, "o")) == 2
    )
    assert every.lines[1].get_ydata()[1] == pytest.approx(efficiency[1, 1, 25:].sum() / 40) and len(every.lines) == 2


def test_against_draws_paired_differences_and_data_holds_them(tmp_path, grid):
    results = grid.sel(users=4)
    ours, theirs = results.energy_efficiency.values
    figure = mj.plot(results, against={"solver": "equal"}, data=tmp_path / "data.csv")
    assert read_legend(figure) == ["solver = auto", "solver = equal (reference)"]
    table, name = read_columns(tmp_path / "data.csv"), "energy_efficiency_difference_kbit_per_J_solver_auto"
    gain = (ours - theirs) / 1e3
    low, high = stats.t.interval(0.95, 39, gain.mean(1), stats.sem(gain, 1))
    for column, expected in {
        "antennas": [10, 20, 40],
        name: gain.mean(1),
        f"{name}_low": low,
        f"{name}_high": high,
    }.items():
        np.testing.assert_allclose(np.array(table[column], float), expected)
    axes = mj.plot(results, against={"solver": "equal"}, percent=True).axes[0]
    np.testing.assert_allclose(axes.lines[0].get_ydata(), 100 * (ours.mean(1) / theirs.mean(1) - 1))
    gains = mj.plot(results.sel(antennas=20), kind="cdf", y="energy_efficiency", against={"solver": "equal"})
    np.testing.assert_allclose(gains.axes[0].lines[0].get_xdata()[[0, -1]], [gain[1].min(), gain[1].max()])


def test_bounds_are_compared_by_what_they_deliver_too(old):
    results = old.sel(antennas=64)
    figure = mj.plot(results, x="bound", style="ieee")
    delivered = results.energy_efficiency * results.true_rate.sum(["cell", "user"]) / results.sum_rate
    for line, expected in zip(figure.axes[0].lines, (results.energy_efficiency, delivered), strict=False):
        np.testing.assert_allclose(line.get_ydata(), expected.mean("trial") / 1e3)
    assert read_legend(figure)[:2] == ["design", "delivered"]
    assert "design value" in mj.plot(results, x="bound", delivered=False).axes[0].get_ylabel()


def test_any_variable_can_be_on_either_axis(grid):
    one = grid.sel(solver="auto")
    axes = mj.plot(one, x="sum_rate", hue="users").axes[0]
    np.testing.assert_allclose(
        axes.lines[1].get_xydata(), one.energy_efficiency[1].mean("trial").values[:, None] * [2e-3, 1e-3]
    )
    assert [text.get_text() for text in axes.texts] == ["M = 10", "M = 40"] and axes.get_xlabel() == "Sum rate (kbit/s)"
    axes = mj.plot(one, y="best_antennas").axes[0]
    np.testing.assert_allclose(axes.lines[0].get_ydata(), mj.summarize(one).best_antennas)
    assert axes.get_xlabel() == "Users per cell, K" and find_marks(axes, "x").tolist() == [[4, 40]]


def test_a_heatmap_shows_the_grid_and_its_best_point(tmp_path):
    means = np.array([[1, 2, 3], [2, 3, 9], [4, 1, 1]])
    results = make_efficiencies(np.repeat(means[..., None], 30, 2), users=[2, 4, 8], antennas=[10, 40, 20])
    figure = mj.plot(results, kind="heatmap", data=tmp_path / "data.csv")
    axes, table = figure.axes[0], read_columns(tmp_path / "data.csv")
    np.testing.assert_allclose(axes.collections[0].get_array(), means[:, [0, 2, 1]])
    assert find_marks(axes, "*").tolist() == [[1, 1]] and read_legend(figure) == ["peak"]
    assert ("20", "4", "9") in zip(table["antennas"], table["users"], table["energy_efficiency_bit_per_J"], strict=True)
    turned = mj.plot(results.sel(users=[2, 4]), kind="heatmap", x="K", y="sum_rate", peak=True)
    np.testing.assert_allclose(turned.axes[0].collections[0].get_array(), 2 * means[:2, [0, 2, 1]].T)
    assert "edge" in read_legend(turned)[0]


def test_choices_on_the_x_axis_have_legible_labels_and_stay_text_in_the_data(tmp_path):
    names = ["=cmd(), or not", *(f"custom:a_long_name_{number}" for number in range(5))]
    figure = mj.plot(make_efficiencies(noisy(range(1, 7)), solver=names), style="ieee", data=tmp_path / "data.csv")
    axes = figure.axes[0]
    assert axes.lines[0].get_linestyle() == "None" and all(text.get_rotation() for text in axes.get_xticklabels())
    assert read_columns(tmp_path / "data.csv")["solver"] == (f"'{names[0]}", *names[1:])


@pytest.mark.parametrize("own_axes", [False, True])
@pytest.mark.parametrize("full", [False, True])
def test_a_legend_covers_no_data(full, own_axes):
    means = (
        np.random.default_rng(1).uniform(1, 9, (4, 12)) ** 0.3 * [[1], [1.4], [2], [2.6]]
        if full
        else np.outer([9, 9.2, 9.4, 9.6], np.arange(1, 13))
    )
    results = make_efficiencies(noisy(means), users=[1, 2, 3, 4], antennas=range(10, 22))
    figure = mj.plot(results, ax=Figure().subplots() if own_axes else None)
    assert (figure.axes[0].get_legend() or figure.legends[0]).get_frame_on() != full and ink_under_legend(figure) == 0


def test_a_legend_gives_way_to_what_the_user_adds(tmp_path):
    figure = mj.plot(make_efficiencies(noisy([[1, 5, 9], [1, 4, 8]]), users=[1, 2], antennas=[10, 20, 30]))
    figure.axes[0].plot([10, 15], [9, 8])
    figure.savefig(tmp_path / "figure.svg")
    assert ink_under_legend(figure) == 0


def test_a_logarithmic_axis_says_what_it_cannot_show():
    results = make_efficiencies(noisy([0, 1, 100]), uncertainty=[0.01, 0.02, 0.04])
    with pytest.warns(mj.ModelWarning, match="1 point"):
        axes = mj.plot(results, logx=True, logy=True).axes[0]
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log") and axes.get_ylim()[0] > 0.1


def test_a_cdf_counts_every_valid_trial_and_says_how_many_are_feasible():
    assert mj.plot(make_every_status().drop_vars("true_rate")).axes[0].get_xlabel() == "Design rate (kbit/s)"
    every = [0, 0, 0, 0, 1, 2, 3, 4, 20, 30, 40, 50]
    for over, values in ((None, every), ("feasible", [20, 30]), ("all", every)):
        figure = mj.plot(make_every_status(), kind="cdf", over=over)
        rates, levels = figure.axes[0].lines[0].get_data()
        assert f": {len(values) // 2} trial" in figure.get_suptitle() and read_legend(figure)[0] == "14.3% feasible"
        np.testing.assert_allclose(rates, np.quantile(values, levels))


def test_a_cdf_of_the_sinr_is_that_of_the_saved_gains(old):
    results = old.sel(antennas=64, bound="triangle").dropna("trial", subset=["sum_rate"])
    power, gain = results.power.values.reshape(results.sizes["trial"], -1), results.gain.values
    signal = np.einsum("tii,ti->ti", gain, power)
    rest = np.einsum("tij,tj->ti", gain, power) - signal + results.self_interference.values * power
    sinr = 10 * np.log10(signal / (rest + float(results.problem_noise)))
    values, levels = mj.plot(results, kind="cdf", y="design_sinr_db").axes[0].lines[0].get_data()
    np.testing.assert_allclose(values, np.quantile(sinr, levels), atol=1e-6)


def test_a_cdf_takes_the_spectral_efficiency_and_the_users_own_variables():
    results = make_every_status().assign_attrs(
        scenario="cells = 1\nusers = 2\nbandwidth = 1e4\ncoherence_block = 4\nsnr_gap = 0.5"
    )
    results["delay"] = ("trial", [1, 2, 3, np.inf, 4, np.nan, np.nan, 0], {"units": "ms", "long_name": "Delay"})
    efficiency, sinr, delay = (
        mj.plot(results, kind="cdf", y=y).axes[0] for y in ("spectral_efficiency", "sinr", "delay")
    )
    assert efficiency.lines[0].get_xdata()[-1] == 5 and efficiency.get_xlabel().endswith("(bit/s/Hz)")
    assert sinr.lines[0].get_xdata()[-1] == pytest.approx(10 * np.log10(2 * (2**10 - 1)))
    values, levels = delay.lines[0].get_data()
    assert delay.get_xlabel() == "Delay (ms)" and levels[np.isfinite(values)][[0, -1]] == pytest.approx([0, 0.8])


@pytest.mark.parametrize(
    ("y", "labels"),
    [
        ("transmit_power", ["solver = auto (3 trials)", "solver = equal (1 to 2 trials)"]),
        ("energy_efficiency", ["solver = auto", "solver = equal"]),
    ],
)
def test_curves_say_how_many_trials_they_rest_on(y, labels):
    status = [[[0, 0, 0], [0, 0, 0]], [[6, 3, 3], [6, 6, 3]]]
    axes = {"solver": ["auto", "equal"], "antennas": [10, 20]}
    figure = mj.plot(make_results(np.ones((2, 2, 3, 1)), status, axes=axes), y=y)
    assert read_legend(figure) == labels
    assert figure.get_suptitle().endswith(": 3 trials") == (y == "energy_efficiency")


def test_a_cdf_goes_by_no_key_that_was_dropped():
    results = make_every_status(min_rate=[5e3, 14e3])
    kept, dropped = (mj.plot(results.sel(min_rate=14e3, drop=drop), kind="cdf").axes[0] for drop in (False, True))
    assert kept.lines[1].get_xdata()[0] == 14 and len(dropped.lines) == 1
    with pytest.raises(mj.InputError, match="lost their value of users"):
        mj.plot(make_every_status(users=[1, 2]).sel(users=2, drop=True), kind="cdf")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"hue": "bound"}, "bound is not swept"),
        ({"hue": "users", "dash": "K"}, "only one place"),
        ({"x": "users", "hue": "users"}, "only one place"),
        ({"y": "sum_rat"}, "did you mean 'sum_rate'"),
        ({"y": "worst_energy_efficiency"}, 'save="worst_rate"'),
        ({"y": "sum_rate_difference"}, "against"),
        ({"y": "best_antennas", "x": "antennas"}, "over all values of antennas"),
        ({"y": "best_uncertainty"}, "uncertainty to be swept"),
        ({"y": "feasible_share", "delivered": True}, "no delivered value"),
        ({"x": "solver", "logx": True}, "not numbers"),
        ({"x": "solver", "peak": True}, "values are numbers"),
        ({"percent": True}, "needs against"),
        ({"over": "some"}, "unknown value of over"),
        ({"style": "acm"}, "unknown style"),
        ({"labels": {"equl": "Equal"}}, "cannot relabel 'equl'"),
        ({"size": (3, 0)}, "in inches"),
        ({"xlim": 3}, "two finite numbers"),
        ({"ax": "left"}, "Matplotlib axes"),
        ({"panel": "users", "ax": Figure().subplots()}, "2 panel"),
        ({"data": "numbers.txt"}, "must end in .csv"),
        ({"kind": "cdf"}, "per_user=True"),
        ({"kind": "heatmap", "hue": "users"}, "no hue"),
        ({"kind": "heatmap", "x": "users", "y": "users"}, "two swept keys"),
    ],
)
def test_what_cannot_be_drawn_gets_a_message_and_no_file(tmp_path, grid, arguments, message):
    with pytest.raises(mj.InputError, match=message):
        mj.plot(grid, tmp_path / "figure.png", **arguments)
    assert not list(tmp_path.iterdir())


def test_the_command_takes_the_same_choices(command):
    words = "--at antennas=16,64 --against bound=none --percent --no-delivered --over common --style ieee --ylim -50,5"
    status, _, errors = command(
        "plot", FIXTURE, *words.split(), "--label", "triangle", "Robust", "--data", "d.csv", "-o", "f.svg"
    )
    assert status == 0 and "For your caption" in errors and "Robust" in Path("f.svg").read_text(), errors
    assert [*read_columns(Path("d.csv"))][:2] == ["antennas", "energy_efficiency_difference_percent_bound_triangle"]
    status, _, errors = command("plot", FIXTURE, "--y", "sum_rate_difference", "-o", "g.svg")
    assert status == 2 and "--against KEY=VALUE" in errors


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("-o new.png --data mine.csv", "mine.csv already exists"),
        ("-o mine.svg --data new.csv", "mine.svg already exists"),
        ("--data new.csv", "results.png already exists"),
        ("-o new.png --data input.csv --force", "also an input"),
        ("-o mine.svg --data figure.csv --force", "are one file"),
        ("-o new.png --data nowhere/new.csv", "no folder"),
    ],
)
def test_the_command_checks_every_output_before_it_writes_any(command, words, message):
    shutil.copy(FIXTURE, "results.h5")
    for name in ("mine.csv", "mine.svg", "results.png"):
        Path(name).write_text("mine")
    Path("input.csv").hardlink_to("results.h5")
    Path("figure.csv").symlink_to("mine.svg")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, _, errors = command("plot", "results.h5", *words.split())
    assert status == 2 and message in errors and {path: path.read_bytes() for path in Path().iterdir()} == before


def test_numbers_are_overwritten_only_by_force(command, old):
    Path("mine.csv").write_text("mine")
    with pytest.raises(mj.InputError, match="force=True"):
        mj.plot(old, data="mine.csv")
    Path("mine.svg").write_text("mine")
    assert command("plot", FIXTURE, "-o", "mine.svg", "--data", "mine.csv", "--force")[0] == 0
    assert "antennas" in read_columns("mine.csv") and "<svg" in Path("mine.svg").read_text()


def test_schemes_and_solutions_are_drawn_by_their_own_names_and_values():
    gain = np.random.default_rng(0).exponential(size=(8, 2, 2))
    problem = mj.Problem(gain=gain, noise=0.1, max_power=1, circuit_power=1)
    results = mj.sweep(problem, schemes={"A": "equal", "_b $x$": "equal"}, progress=False)
    assert read_legend(mj.plot(results, kind="cdf", style="ieee"))[:2] == ["A", r"_b \$x\$"]
    solution = mj.solve(problem, solver="equal")
    values, levels = mj.plot(solution, y="sinr_db").axes[0].lines[0].get_data()
    np.testing.assert_allclose(values, np.nanquantile(10 * np.log10(solution.sinr), levels))
    assert "delivered" not in mj.as_table(mj.summarize(solution))
    with pytest.raises(mj.InputError, match="no true channel"):
        mj.plot(solution, y="spectral_efficiency")
