"""Each reader uses what its file says of itself."""

import h5py
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import mimo_jax as mj
from tests.cases import channels
from tests.files.files import MATLAB_FORMATS, cell, read, refusal, save, structs

G = np.array([[4, 0.1], [0.3, 5]])
BUDGET = "--noise 1 --max-power 1"
H = channels(1)[0]
FLAT = H.reshape(2, 4, 4)
ENGINES = pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])


@pytest.fixture
def gain_of_h():
    return mj.Problem.from_channels(H, noise=1, max_power=1).gain


@pytest.mark.parametrize("path", [*MATLAB_FORMATS, "v4.mat"])
@pytest.mark.parametrize("matrix", [G, scipy.sparse.csc_array(G)], ids=["full", "sparse"])
def test_matlabs_and_octaves_files_agree(path, matrix):
    save(path, {"G": matrix, "noise": 0.01, "weight": range(2, 4), "title": "run 7"})
    problem, notes = read(path, "--max-power 1")
    assert_array_equal(problem.gain, G)
    assert problem.noise.tolist() == [0.01, 0.01] and problem.weight.tolist() == [2, 3]
    assert "Not used: title." in notes


@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, scipy.sparse.coo_array])
def test_scipys_sparse_files(kind):
    scipy.sparse.save_npz("g.npz", kind([[4, 0.1], [0, 5]]))
    assert read("g.npz").problem.gain.tolist() == [[4, 0.1], [0, 5]]


@ENGINES
@pytest.mark.parametrize("dims", [("stream", "receiver"), ("tx", "rx"), ("Streams", "user"), ("stream", "other")])
def test_netcdf_axes_go_by_their_names(engine, dims):
    xr.Dataset({"G": (dims, G.T)}, {dim: [1, 2] for dim in dims}, {"noise": 0.5}).to_netcdf("g.nc", engine=engine)
    problem, notes = read("g.nc", "--max-power 1")
    assert_array_equal(problem.gain, G)
    assert problem.noise[0] == 0.5 and "G[stream, receiver]" in notes and "Not used" not in notes


@ENGINES
def test_names_settle_equally_long_axes(engine):
    gain, values = np.stack([G, 2 * G]), np.array([[1.0, 2], [3, 4]])
    data = xr.Dataset(
        {
            "gain": (("stream", "run", "receiver"), gain.transpose(2, 0, 1)),
            "noise": ("run", [1.0, 2]),
            "weight": (("receiver", "run"), values.T),
            "max_power": ("cell", [5.0, 6]),
        },
        {"cell": ["north", "south"] if engine == "h5netcdf" else [7, 7]},
    )
    data.to_netcdf("g.nc", engine=engine)
    problem = read("g.nc", "").problem
    assert_array_equal(problem.gain, gain)
    assert_array_equal(problem.weight, values)
    assert problem.noise.tolist() == [[1, 1], [2, 2]] and problem.max_power.tolist() == [[5, 6], [5, 6]]
    assert "contradicts" in refusal("g.nc", "--axes trial,receiver,stream")


@ENGINES
def test_netcdf_units_packing_and_missing_values(engine):
    decibels = np.array([[-80.25, -101], [-98, -84.5]])
    data = xr.Dataset(
        {
            "gain": (("receiver", "stream"), decibels, {"units": "dB", "circuit_power": 3}),
            "noise": ((), -90.0, {"units": "dBm"}),
            "max_power": ((), 200.0, {"units": "mW"}),
            "bandwidth": ((), 20.0, {"units": "MHz"}),
            "min_rate": ((), 0.5, {"units": "bit/s/Hz"}),
        }
    )
    packed = {"gain": {"dtype": "int16", "scale_factor": 0.25, "add_offset": -90, "_FillValue": -999}}
    data.to_netcdf("g.nc", engine=engine, encoding=packed)
    for flags in ("", "--db"):
        problem = read("g.nc", flags).problem
        assert_allclose(problem.gain, 10 ** (decibels / 10))
        found = [problem.noise[0], problem.max_power[0], problem.bandwidth, problem.min_rate[0], problem.circuit_power]
        assert_allclose(found, [1e-12, 0.2, 2e7, 1e7, 3])
    data.gain[1, 0] = np.nan
    data.to_netcdf("hole.nc", engine=engine, encoding=packed)
    assert "gain[1, 0] is marked as missing" in refusal("hole.nc", "")
    data.gain[1, 0] = data.gain[0, 1]
    data.noise.attrs["units"] = "dBm/Hz"
    data.to_netcdf("density.nc", engine=engine)
    assert_allclose(read("density.nc", "").problem.noise, 1e-12 * 2e7)


DEFAULT_FILLS = {
    "i1": -127,
    "u1": 255,
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.9692099683868690e36,
    "f8": 9.9692099683868690e36,
}


@pytest.mark.parametrize(
    ("engine", "kind"),
    [("h5netcdf", kind) for kind in DEFAULT_FILLS] + [("scipy", x) for x in ("i1", "i2", "i4", "f4")],
)
def test_what_netcdf_leaves_unwritten_is_missing(engine, kind):
    packed = np.array([[90, 1], [DEFAULT_FILLS[kind], 80]], kind)
    data = xr.Dataset({"gain": (("rx", "tx"), packed, {"units": "dB", "scale_factor": 1e-20, "add_offset": -80})})
    data.to_netcdf("g.nc", engine=engine, encoding={"gain": {"_FillValue": None}})
    assert "gain[1, 0] is marked as missing" in refusal("g.nc")


def test_a_short_integer_is_data_where_netcdf_does_not_say_otherwise():
    decibels = np.int8([[-80, -127], [-98, -84]])
    save("g.h5", {"gain_dB": decibels})
    xr.Dataset({"gain_dB": (("rx", "tx"), decibels, {"_FillValue": np.int8(-128)})}).to_netcdf("g.nc", engine="scipy")
    for path in ("g.h5", "g.nc"):
        assert_allclose(read(path).problem.gain, 10 ** (decibels / 10))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("axes", ["trial,receiver,stream", "receiver,trial,stream", "stream,receiver,trial"])
def test_uncompressed_arrays_are_read_in_parts(monkeypatch, order, axes):
    monkeypatch.setattr("mimo_jax.files.formats.numpy_files.WHOLE_BYTES", 0)
    monkeypatch.setattr("mimo_jax.sources.file.trials.CHUNK_BYTES", 2000)
    gain = np.random.default_rng(0).uniform(0, 0.1, (7, 3, 3)) + np.eye(3)
    names = axes.split(",")
    stored = np.asarray(gain.transpose([["trial", "receiver", "stream"].index(name) for name in names]), ">f8", order)
    np.save("g.npy", stored)
    np.savez("g.npz", first=np.ones(3), G=stored)
    data = xr.Dataset({"G": (names, stored.astype(float)), "log": (names[0], np.arange(len(stored), dtype="i2"))})
    data.to_netcdf("g.nc", engine="scipy", unlimited_dims=names[:1] if order == "F" else None)
    for path in ("g.npy", "g.npz", "g.nc"):
        assert_array_equal(read(path, f"--axes {axes} {BUDGET}").problem.gain, gain)


@ENGINES
def test_labels_in_two_orders_are_refused(engine):
    xr.Dataset({"gain": (("rx", "tx"), G)}, {"rx": ["a", "b"], "tx": ["b", "a"]}).to_netcdf("g.nc", engine=engine)
    assert "different orders" in refusal("g.nc")


def test_hdf5_labels_and_attributes(gain_of_h):
    with h5py.File("g.h5", "w") as file:
        file["A"], file["B"], file["H"] = G.T, G.T, H.T
        file["A"].dims[0].label, file["A"].dims[1].label = "stream", "receiver"
        file["B"].attrs.update(axes="stream, receiver", units="furlong")
        file["H"].attrs["dims"] = ["antenna", "user", "cell", "bs"]
    assert_array_equal(read("g.h5", f"--variable A {BUDGET}").problem.gain, G)
    assert "B is in 'furlong'" in refusal("g.h5", f"--variable B {BUDGET}")
    assert_array_equal(read("g.h5", f"--variable B --values gains {BUDGET}").problem.gain, G)
    assert_allclose(read("g.h5", f"--variable H {BUDGET}").problem.gain, gain_of_h)


def test_only_the_attributes_and_groups_of_the_main_array_count():
    with h5py.File("g.h5", "w") as file:
        file["a/G"], file["a/noise"], file["b/noise"], file["b/log"] = G, 2.0, 3.0, np.ones(5)
        file["a/G"].attrs.update(bandwidth=7, gain=12, missing_value="N/A")
        file["b/log"].attrs.update(bandwidth=8, weight=9, scale_factor="odd")
        file["b"].attrs["weight"] = 4
    problem, notes = read("g.h5", "--max-power 1")
    assert_array_equal(problem.gain, G)
    assert (problem.noise[0], problem.bandwidth, problem.weight[0]) == (2, 7, 1)
    assert "Not used: a/G/gain, b/weight, b/noise, b/log." in notes


def test_soft_links():
    with h5py.File("g.h5", "w") as file:
        file["runs/7/G"], file["runs/7/sigma"] = G, 0.25
        file["latest"], file["runs/7/up"] = h5py.SoftLink("/runs/7"), h5py.SoftLink("/")
        file["noise"], file["weight"] = h5py.SoftLink("/latest/sigma"), h5py.SoftLink("/gone")
    for flags in ("", "--variable /latest/G", "--variable G"):
        problem, notes = read("g.h5", f"--max-power 1 --weight 1 {flags}")
        assert_array_equal(problem.gain, G)
        assert problem.noise[0] == 0.25 and "Not used: weight (--weight is given)." in notes
    assert "weight is a link to /gone" in refusal("g.h5")


@pytest.mark.parametrize("path", MATLAB_FORMATS)
def test_cell_arrays_and_struct_arrays_of_gains(path):
    gains = [k * G for k in range(1, 13)]
    save(path, {"G": cell(gains)})
    assert_array_equal(read(path).problem.gain, gains)
    save(path, {"G": cell(list(G.T.flat), (2, 2))})
    assert_array_equal(read(path).problem.gain, G)
    save(path, {"drop": structs(gain=gains[:2], noise=[1.0, 2.0])})
    problem, notes = read(path, "--max-power 1")
    assert_array_equal(problem.gain, gains[:2])
    assert "as in --axes trial,receiver,stream" in refusal(path, "--axes receiver,stream,trial")
    assert problem.noise.tolist() == [[1, 1], [2, 2]] and "drop(trial).gain(receiver, stream)" in notes
    save(path, {"G": cell([G, G * [[1, 1], [np.nan, 1]]])})
    assert "MATLAB's G{2}(2, 1)" in refusal(path)
    save(path, {"G": cell([G, np.eye(3)]), "K": 2.0})
    assert "(2, 2) in element 1 but (3, 3) in element 2" in refusal(path)


@pytest.mark.parametrize("path", MATLAB_FORMATS)
def test_cell_arrays_of_channels(path, gain_of_h):
    save(path, {"H": cell([H[bs, home].T for home in range(2) for bs in range(2)], (2, 2))})
    assert "indices of H{:, :} come first" in refusal(path)
    assert "as in --axes bs,cell,antenna,user" in refusal(path, "--axes antenna,user,bs,cell")
    assert_allclose(read(path, f"--axes bs,cell,antenna,user {BUDGET}").problem.gain, gain_of_h)
    users = [
        [{"channel": h[None], "loc": np.ones(3), "paths": np.ones(k + 1)} for k, h in enumerate(bs)] for bs in FLAT
    ]
    save(path, {"data": cell([{"user": cell(served)} for served in users])})
    for flags in ("", "--variable data{bs}.user{k}.channel", "--variable channel"):
        problem, notes = read(path, f"--axes bs,user,antenna --cell 1,1,2,2 {BUDGET} {flags}")
        assert_allclose(problem.gain, gain_of_h)
        assert "data{bs}.user{user}.channel(1, antenna)" in notes and "data.user.loc, data.user.paths" in notes


@pytest.mark.parametrize(
    ("names", "flags"),
    [
        ("H_re H_im", ""),
        ("Hreal Himag", ""),
        ("real imag", ""),
        ("Hr Hi", ""),
        ("reH imH", ""),
        ("A B", "--variable A,B"),
    ],
)
def test_real_and_imaginary_parts(names, flags, gain_of_h):
    save("h.npz", dict(zip(names.split(), (H.real, H.imag), strict=True)))
    problem, notes = read("h.npz", f"--axes bs,cell,user,antenna {BUDGET} {flags}")
    assert_allclose(problem.gain, gain_of_h)
    assert " + i·".join(names.split()) in notes and "Not used" not in notes


def test_axes_of_length_1_need_no_name(gain_of_h):
    save("h.npz", {"H": FLAT.swapaxes(0, 1)[None, :, None, :, :, None, None], "G": G[None, :, None]})
    flags = f"--variable H --cell 0,0,1,1 {BUDGET}"
    assert_allclose(read("h.npz", f"--axes user,bs,antenna {flags}").problem.gain, gain_of_h)
    assert "name only the 3 that are longer" in refusal("h.npz", f"--axes trial,user,bs,antenna {flags}")
    assert_array_equal(read("h.npz", f"--variable G --axes stream,receiver {BUDGET}").problem.gain, G.T)
    assert_array_equal(read("h.npz", f"--variable G --axes trial,receiver,stream {BUDGET}").problem.gain, [G])
    assert "names 2 axes" in refusal("h.npz", f"--axes user,antenna {flags}")


@pytest.mark.parametrize("path", ["a.npz", "a.h5", *MATLAB_FORMATS])
def test_variables_that_are_not_used_are_listed_and_can_be_named(path):
    others = {
        "min_rates": [0.1, 0.2],
        "weights": [1.0, 2],
        "Pmax": 3.0,
        "sigma2_dBm": 0.0,
        "serving": [1.0, 1],
        "K": 2.0,
    }
    save(path, {"gain": G, "noise": 5.0} | others)
    assert "--max-power Pmax" in refusal(path, "")
    notes = read(path, "--max-power 1").notes
    for name, field in (("min_rates", "min_rate"), ("weights", "weight"), ("sigma2_dBm", "noise")):
        assert f"{name} (if it is {field}, give --{field.replace('_', '-')} {name})" in notes
    assert "Pmax (--max-power is given)" in notes and " K" in notes and "serving" in notes
    problem, notes = read(
        path, "--max-power Pmax --weight weights --min-rate min_rates --noise sigma2_dBm --cell serving"
    )
    assert_allclose([problem.min_rate, problem.weight, problem.noise], [[0.1, 0.2], [1, 2], [1e-3, 1e-3]])
    assert problem.max_power.tolist() == [3] and "Not used: noise (--noise is given), K." in notes
    assert "--max-power: unknown variable 'Pmx'; did you mean 'Pmax'?" in refusal(path, "--max-power Pmx")


@pytest.mark.parametrize("path", MATLAB_FORMATS[:2])
def test_a_mat_file_cut_anywhere_is_refused(path):
    save(path, {"s": {"G": cell([G, G]), "name": "x"}})
    with open(path, "r+b") as file:
        for size in range(file.seek(0, 2) - 1, 128, -3):
            file.truncate(size)
            assert "truncated" in refusal(path)
