"""Figures, against numbers worked out with NumPy from made-up trials."""

import copy
import csv
import pickle
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import stats

import mimo_jax as mj
from mimo_jax.store.schema import PENDING

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format-1.h5"
INFEASIBLE = mj.Status.INFEASIBLE


def made_up(efficiency, status=0, **axes):
    dims = (*axes, "trial")
    status = np.broadcast_to(status, efficiency.shape)
    efficiency = np.where(np.isin(status, (1, 5)), np.nan, efficiency)
    data = {"energy_efficiency": (dims, efficiency), "sum_rate": (dims, 2 * efficiency), "status": (dims, status)}
    return xr.Dataset(data, axes, {"scenario": ""})


def noisy(means, trials=40):
    means = np.asarray(means, float)
    return means[..., None] * np.random.default_rng(0).uniform(0.9, 1.1, (*means.shape, trials))


def with_rates():
    """Two users a trial and a minimum rate of 14 kbit/s. Of the 8 users in trials with powers, 4 are under it."""
    codes = [mj.Status.FEASIBLE, mj.Status.VIOLATED, mj.Status.VIOLATED, mj.Status.RELAXED]
    status = [*codes, INFEASIBLE, mj.Status.INVALID, mj.Status.UNCONVERGED, PENDING]
    rate = 1e3 * np.array([[20, 30], [1, 2], [3, 40], [4, 50], *[[np.nan] * 2] * 3, [0, 0]])[:, None]
    per_user = {"true_rate": rate, "rate": np.maximum(rate, 2500), "power": rate / 5.4e4}
    results = made_up(rate.sum((1, 2)), status).assign({n: (("trial", "cell", "user"), x) for n, x in per_user.items()})
    return results.assign_attrs(scenario="cells = 1\nusers = 2")


def swept(key, values):
    """The trials of `with_rates` at each of a key's values."""
    scenario = "\n".join(f"{name} = {value}" for name, value in {"cells": 1, "users": 2, key: values}.items())
    return with_rates().expand_dims({key: values}).assign_attrs(scenario=scenario)


def legend_of(figure):
    return [text.get_text() for text in (figure.legends or [figure.axes[0].get_legend()])[0].get_texts()]


def marked(axes, marker):
    return np.concatenate(
        [line.get_xydata() for line in axes.lines if (line.get_label(), line.get_marker()) == ("_mark", marker)]
    )


def columns_of(path):
    headings, *rows = csv.reader(path.read_text().splitlines())
    assert len(set(headings)) == len(headings)
    return dict(zip(headings, zip(*rows, strict=True), strict=True))


def ink_under_legend(figure):
    """How many pixels of data lie where the legend is, found by drawing the figure without it."""
    axes, canvas = figure.axes[0], FigureCanvasAgg(figure)
    canvas.draw()
    figure.set_layout_engine("none")
    box = axes.get_legend().get_window_extent()
    assert figure.bbox.padded(1).count_contains(box.get_points()) == 2
    axes.get_legend().set_visible(False)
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
    return made_up(noisy(means), solver=["auto", "equal"], users=[2, 4], antennas=[10, 20, 40])


@pytest.mark.parametrize("kind", ["curve", "heatmap", "cdf", "convergence", "network"])
def test_every_kind_fits_a_journals_column(tmp_path, old, kind):
    figure = mj.plot(old, kind=kind, style="ieee", data=tmp_path / "data.csv")
    figure.savefig(tmp_path / "figure.pdf")
    assert b"Type3" not in (content := (tmp_path / "figure.pdf").read_bytes()) and b"STIX" in content
    assert b"/MediaBox [ 0 0 252 " in content and not figure.get_suptitle() and columns_of(tmp_path / "data.csv")
    texts = [text for text in figure.findobj(Text) if text.get_text() and text not in figure.axes[0].texts]
    assert {text.get_fontsize() for text in texts if not hasattr(text, "xy")} == {8}
    assert figure.bbox_inches.padded(0.01).count_contains(figure.get_tightbbox().get_points()) == 2
    styles = [(line.get_linestyle(), line.get_marker()) for line in figure.axes[0].lines]
    assert len(set(styles)) == len(styles)


@pytest.mark.parametrize("own_axes", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_user_saves_without_type_3_fonts_and_keeps_the_settings(tmp_path, grid, own_axes, caplog):
    before = dict(matplotlib.rcParams)
    figure = mj.plot(grid.sel(users=2), ax=Figure().subplots() if own_axes else None)
    figure = pickle.loads(pickle.dumps(copy.deepcopy(figure)))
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
    results = made_up(np.arange(12.0).reshape(2, 3, 2) * 1e3, solver=["a", r"custom:$\frac$"], antennas=[30, 10, 20])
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
    assert axes.get_ylabel() == "EE (Mbit/J)" and legend_of(axes.figure) == ["first", "second"]
    assert axes.lines[0].get_color() != axes.lines[1].get_color()
    power = mj.plot(with_rates(), kind="cdf", y="power", xlabel="Power (dBm)").axes[0].lines[0].get_xdata()
    assert power[0] == pytest.approx(10 * np.log10(1e3 / 54))


def test_the_peak_is_that_of_the_line_that_is_drawn():
    """Half of the trials fail at M = 40, so the efficiency with failures as 0 peaks elsewhere."""
    antennas, status = np.array([10, 20, 40, 80]), np.zeros((4, 80), int)
    status[2, :40] = INFEASIBLE
    results = made_up(np.repeat(9 - np.log(antennas / 35)[:, None] ** 2, 80, 1), status, antennas=antennas)
    axes = mj.plot(results).axes[0]
    np.testing.assert_allclose(marked(axes, "*"), [[35, np.interp(35, *axes.lines[0].get_data())]])
    (peak,) = marked(mj.plot(results, y="energy_efficiency_all").axes[0], "*")
    assert peak[0] == pytest.approx(mj.summarize(results).best_antennas) and peak[0] < 25
    assert len(mj.plot(results.sel(antennas=[10, 20, 40])).axes[0].lines) == 1


def test_points_of_few_trials_are_ringed_and_over_chooses_the_trials():
    efficiency, status = noisy([[1, 2], [3, 4]]), np.zeros((2, 2, 40), int)
    status[1, 1, :25] = INFEASIBLE
    results = made_up(efficiency, status, solver=["auto", "equal"], antennas=[10, 20])
    figure = mj.plot(results, style="ieee")
    np.testing.assert_allclose(marked(figure.axes[0], "o"), [[20, efficiency[1, 1, 25:].mean()]])
    assert "under 30 trials" in legend_of(figure) and "38%" in figure.get_label()
    common, every = (mj.plot(results, over=over).axes[0] for over in ("common", "all"))
    assert (
        common.lines[0].get_ydata()[1] == pytest.approx(efficiency[0, 1, 25:].mean()) and len(marked(common, "o")) == 2
    )
    assert every.lines[1].get_ydata()[1] == pytest.approx(efficiency[1, 1, 25:].sum() / 40) and len(every.lines) == 2


def test_against_draws_paired_differences_and_data_holds_them(tmp_path, grid):
    results = grid.sel(users=4)
    ours, theirs = results.energy_efficiency.values
    figure = mj.plot(results, against={"solver": "equal"}, data=tmp_path / "data.csv")
    assert legend_of(figure) == ["solver = auto", "solver = equal (reference)"]
    table, name = columns_of(tmp_path / "data.csv"), "energy_efficiency_difference_kbit_per_J_solver_auto"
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
    assert legend_of(figure)[:2] == ["design", "delivered"]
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
    assert axes.get_xlabel() == "Users per cell, K" and marked(axes, "x").tolist() == [[4, 40]]


def test_a_heatmap_shows_the_grid_and_its_best_point(tmp_path):
    means = np.array([[1, 2, 3], [2, 3, 9], [4, 1, 1]])
    results = made_up(np.repeat(means[..., None], 30, 2), users=[2, 4, 8], antennas=[10, 40, 20])
    figure = mj.plot(results, kind="heatmap", data=tmp_path / "data.csv")
    axes, table = figure.axes[0], columns_of(tmp_path / "data.csv")
    np.testing.assert_allclose(axes.collections[0].get_array(), means[:, [0, 2, 1]])
    assert marked(axes, "*").tolist() == [[1, 1]] and legend_of(figure) == ["peak"]
    assert ("20", "4", "9") in zip(table["antennas"], table["users"], table["energy_efficiency_bit_per_J"], strict=True)
    turned = mj.plot(results.sel(users=[2, 4]), kind="heatmap", x="K", y="sum_rate", peak=True)
    np.testing.assert_allclose(turned.axes[0].collections[0].get_array(), 2 * means[:2, [0, 2, 1]].T)
    assert "edge" in legend_of(turned)[0]


def test_choices_on_the_x_axis_have_legible_labels_and_stay_text_in_the_data(tmp_path):
    names = ["=cmd(), or not", *(f"custom:a_long_name_{number}" for number in range(5))]
    figure = mj.plot(made_up(noisy(range(1, 7)), solver=names), style="ieee", data=tmp_path / "data.csv")
    axes = figure.axes[0]
    assert axes.lines[0].get_linestyle() == "None" and all(text.get_rotation() for text in axes.get_xticklabels())
    assert columns_of(tmp_path / "data.csv")["solver"] == (f"'{names[0]}", *names[1:])


@pytest.mark.parametrize("own_axes", [False, True])
@pytest.mark.parametrize("full", [False, True])
def test_a_legend_covers_no_data(full, own_axes):
    means = np.random.default_rng(1).uniform(1, 9, (4, 12)) if full else np.outer([9, 9.2, 9.4, 9.6], np.arange(1, 13))
    results = made_up(noisy(means), users=[1, 2, 3, 4], antennas=range(10, 22))
    figure = mj.plot(results, ax=Figure().subplots() if own_axes else None)
    assert figure.axes[0].get_legend().get_frame_on() != full and ink_under_legend(figure) == 0


def test_a_legend_gives_way_to_what_the_user_adds(tmp_path):
    figure = mj.plot(made_up(noisy([[1, 5, 9], [1, 4, 8]]), users=[1, 2], antennas=[10, 20, 30]))
    figure.axes[0].plot([10, 30], [9, 1])
    figure.savefig(tmp_path / "figure.svg")
    assert ink_under_legend(figure) == 0


def test_a_logarithmic_axis_says_what_it_cannot_show():
    results = made_up(noisy([0, 1, 100]), uncertainty=[0.01, 0.02, 0.04])
    with pytest.warns(mj.ModelWarning, match="1 point"):
        axes = mj.plot(results, logx=True, logy=True).axes[0]
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log") and axes.get_ylim()[0] > 0.1


def test_a_cdf_counts_every_trial_that_has_powers_and_says_how_many():
    assert mj.plot(with_rates().drop_vars("true_rate")).axes[0].get_xlabel() == "Design rate (kbit/s)"
    figure = mj.plot(with_rates(), kind="cdf")
    rates, levels = figure.axes[0].lines[0].get_data()
    np.testing.assert_allclose(rates, np.quantile([1, 2, 3, 4, 20, 30, 40, 50], levels))
    assert figure.get_suptitle().endswith(": 4 trials")
    for over, values in (("feasible", [20, 30]), ("all", [0, 0, 0, 0, 1, 2, 3, 4, 20, 30, 40, 50])):
        rates = mj.plot(with_rates(), kind="cdf", over=over).axes[0].lines[0].get_xdata()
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
    results = with_rates().assign_attrs(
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
        ("sum_rate", ["solver = auto (3 trials)", "solver = equal (1 to 2 trials)"]),
        ("energy_efficiency_all", ["solver = auto", "solver = equal"]),
    ],
)
def test_curves_say_how_many_trials_they_rest_on(y, labels):
    status = [[[0, 0, 0], [0, 0, 0]], [[6, 3, 3], [6, 6, 3]]]
    figure = mj.plot(made_up(np.ones((2, 2, 3)), status, solver=["auto", "equal"], antennas=[10, 20]), y=y)
    assert legend_of(figure) == labels
    assert figure.get_suptitle().endswith(": 3 trials") == (y == "energy_efficiency_all")


def test_a_cdf_goes_by_no_key_that_was_dropped():
    results = swept("min_rate", [5e3, 14e3])
    kept, dropped = (mj.plot(results.sel(min_rate=14e3, drop=drop), kind="cdf").axes[0] for drop in (False, True))
    assert kept.lines[1].get_xdata()[0] == 14 and len(dropped.lines) == 1
    with pytest.raises(mj.InputError, match="lost their value of users"):
        mj.plot(swept("users", [1, 2]).sel(users=2, drop=True), kind="cdf")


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
    assert [*columns_of(Path("d.csv"))][:2] == ["antennas", "energy_efficiency_difference_percent_bound_triangle"]
    status, _, errors = command("plot", FIXTURE, "--y", "sum_rate_difference", "-o", "f.svg")
    assert status == 2 and "--against KEY=VALUE" in errors


@pytest.mark.slow
def test_schemes_and_solutions_are_drawn_by_their_own_names_and_values():
    results = mj.sweep(schemes={"A": "equal", "_b $x$": {"bound": "none"}}, trials=64, progress=False)
    figure = mj.plot(results, kind="cdf", style="ieee")
    assert legend_of(figure)[:2] == ["A", r"_b \$x\$"]
    solution = mj.solve(mj.draw(trials=64))
    values, levels = mj.plot(solution, y="sinr_db").axes[0].lines[0].get_data()
    np.testing.assert_allclose(values, np.nanquantile(10 * np.log10(solution.sinr), levels))
    with pytest.raises(mj.InputError, match="no true channel"):
        mj.plot(solution, y="spectral_efficiency")
