"""The shapes in annotations are checked, and those of the channel code are true. Nothing here compiles."""

import jax
import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax.channel.cellular import config, trial
from mimo_jax.channel.random import Stream, derive_key
from mimo_jax.engine.study import read_study
from mimo_jax.phy.beamforming import LocalCSI, make_unit_beams
from mimo_jax.phy.uncertainty import InterferenceSet, assemble_gain, by_receiver
from tests import pinned
from tests.marks import slow_cases


@pytest.mark.parametrize(
    "call, parameter",
    [
        (lambda: by_receiver(np.ones((2, 2, 3))), "links"),
        (lambda: assemble_gain(np.ones((2, 2, 3, 3)), np.ones((2, 2, 3, 1)), InterferenceSet("all")), "interfering"),
        (lambda: make_unit_beams("mr", LocalCSI(np.ones((4, 2)), 0.0, np.ones((2, 2)))), "csi"),
    ],
    ids=["too few axes", "one name for two sizes", "inside a named tuple"],
)
def test_a_wrong_shape_is_refused(call, parameter):
    with pytest.raises(TypeError, match=f"parameter '{parameter}'"):
        call()


@pytest.mark.parametrize("name", pinned.DRAWS)
@pytest.mark.parametrize("backend", ["cpu", *slow_cases("gpu")], indirect=True)
def test_every_channel_model_has_the_shapes_that_it_states(name, backend):
    point = read_study(None, ({"users": 5, "antennas": 6} | pinned.DRAWS[name]).items())[0].scenario.point(())
    model = config.make_model(point)

    def gains(number, geometry, radio, scale):
        drop, fading = trial.draw_shared(Stream(derive_key(0), number), model, geometry)
        return trial.compute_gains(model, trial.draw_csi(model, radio, drop, fading), scale, scale, False)

    with jax.enable_x64(True):
        found = jax.eval_shape(
            gains, np.uint32(0), config.make_geometry(point), config.make_radio(point), np.float64(0.1)
        )
    assert found.gain.shape == found.truth.gain.shape == (5 * model.cells,) * 2


@pytest.mark.parametrize("precoder", ["mr", "zf", "rzf", "m-mmse"])
def test_problems_from_channels_have_the_shapes_that_they_state(precoder, backend):
    keys = {"noise": 1, "max_power": 1, "circuit_power": 1, "precoder": precoder, "regularization": 0.1}

    def gains(vectors):
        return (
            mj.Problem.from_channels(vectors, 0.01, **keys).gain,
            mj.Problem.from_realizations(vectors, vectors, **keys).gain,
        )

    with jax.enable_x64(True):
        each_draw, averaged = jax.eval_shape(gains, np.ones((7, 20, 2, 2, 3, 4), complex))
    assert (each_draw.shape, averaged.shape) == ((7, 20, 6, 6), (7, 6, 6))
