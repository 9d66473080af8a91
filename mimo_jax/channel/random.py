"""Random numbers that are a pure function of (seed, trial, purpose, place).

They are not taken from `jax.random`, whose output depends on the caller's configuration and on the JAX version, and
whose float64 normals cost a CPU several times more. Any change here changes every trial, and must raise `DRAW_VERSION`.
"""

import dataclasses
import math
from collections.abc import Callable
from enum import IntEnum, auto
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, UInt32

from mimo_jax.backend.context import is_traced
from mimo_jax.backend.loops import repeat_while, while_in_blocks
from mimo_jax.backend.ops import circle, fusion_barrier, log, word_pair
from mimo_jax.backend.threefry import threefry

DRAW_VERSION = 1
_GAMMA_CANDIDATES = 6
"""Each is accepted with a chance above 95%, so six are enough."""
_MOST_REDRAWS = 100_000
"""Only there to end the loop in a scenario that leaves next to no acceptable draw."""

_Reals = Float[Array, "*shape"]
_Variates = Float[Array, " variate"]


class Purpose(IntEnum):
    """What random numbers are for. Each purpose has its own key, so drawing one never shifts another."""

    POSITION = auto()
    SHADOWING = auto()
    DIRECTIONS = auto()
    LENGTHS = auto()
    ERRORS = auto()
    ERROR_TAILS = auto()
    ESTIMATE_TAILS = auto()
    PILOT_NOISE = auto()
    LINE_OF_SIGHT = auto()
    K_FACTOR = auto()
    PHASE = auto()
    ARRAY_BASIS = auto()
    DIRECTIONS_OUTSIDE = auto()
    ERRORS_OUTSIDE = auto()
    PILOT_NOISE_OUTSIDE = auto()
    PILOT_DISTORTION = auto()


def derive_key(seed: int) -> np.ndarray:
    """Return the cipher's two key words, and a 1 that the compiler cannot see through."""
    return np.append(np.random.SeedSequence(seed).generate_state(2, np.uint32), np.uint32(1))


def _number_places(shape: tuple[int, ...], sizes: tuple | None) -> UInt32[Array, " place"]:
    """Number an array's entries in the order that they have in an array of the true `sizes`, which may be traced.

    Entries of padding repeat the numbers of others.
    """
    if sizes is None or not is_traced(sizes):
        return jnp.arange(math.prod(shape), dtype=jnp.uint32)
    places = jnp.zeros((), jnp.uint32)
    for length, size in zip(shape, sizes, strict=True):
        places = places[..., None] * jnp.asarray(size, jnp.uint32) + jnp.arange(length, dtype=jnp.uint32)
    return places.ravel()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stream:
    """One trial's random numbers. An array's entries keep their values when its first axis grows.

    Where a method takes `sizes`, those are the true sizes of an array that is padded to `shape`.
    """

    key: UInt32[Array, "3"]
    trial: UInt32[Array, ""]
    part: Any = 0
    """Tells apart repeated draws for one purpose: attempts, stations, fading realizations."""
    precision: str = dataclasses.field(default="float64", metadata={"static": True})
    """Of the numbers that are made from the random bits, which are the same in either."""

    def at(self, part: Any) -> "Stream":
        return dataclasses.replace(self, part=part)

    def _words(self, purpose: Purpose, places: Callable[[], Array], always: Any) -> tuple[Array, ...]:
        key = (self.key[0] + np.uint32(purpose), self.key[1] + jnp.asarray(self.part).astype(jnp.uint32))
        return word_pair(always, lambda: threefry(key, places(), self.trial))

    def _uniform(self, word: UInt32[Array, "*shape"]) -> _Reals:
        """Map a 32-bit word to the middle of its interval in (0, 1), so that the logarithm is finite."""
        return (word.astype(self.precision) + 0.5) * 2.0**-32

    def _exponential(self, word: UInt32[Array, "*shape"]) -> _Reals:
        """Return −ln of the word's uniform number. Near 1, float32 would round away what the logarithm is made of."""
        if self.precision == "float64":
            return -log(self._uniform(word))
        return jnp.where(word < np.uint32(2**31), -log(self._uniform(word)), -jnp.log1p(-self._uniform(~word)))

    def uniforms(self, purpose: Purpose, shape: tuple[int, ...], sizes: tuple | None = None) -> tuple[Array, ...]:
        """Draw two independent arrays of uniform numbers in (0, 1)."""
        words = self._words(purpose, lambda: _number_places(shape, sizes), self.key[2] > 0)
        return tuple(self._uniform(word).reshape(shape) for word in words)

    def normal_parts_at(self, purpose: Purpose, places: Callable[[], UInt32[Array, "..."]]) -> tuple[_Reals, _Reals]:
        """Draw the real and imaginary parts of CN(0, 1) numbers, as √(−ln u)·exp(2πiv) with uniform u and v.

        `places()` numbers them. Source: Box and Muller, "A note on the generation of random normal deviates" (1958).
        """

        def generate() -> tuple[Array, Array]:
            magnitude, phase = self._words(purpose, places, self.key[2] > 0)
            length = jnp.sqrt(self._exponential(magnitude))
            cos, sin = circle(self._uniform(phase))
            return length * cos, length * sin

        return fusion_barrier(self.key[2] > 0, generate)

    def normal_parts(
        self, purpose: Purpose, shape: tuple[int, ...], sizes: tuple | None = None
    ) -> tuple[_Reals, _Reals]:
        real, imaginary = self.normal_parts_at(purpose, lambda: _number_places(shape, sizes))
        return real.reshape(shape), imaginary.reshape(shape)

    def normal(self, purpose: Purpose, shape: tuple[int, ...]) -> Complex[Array, "..."]:
        return jax.lax.complex(*self.normal_parts(purpose, shape))

    def gamma(self, purpose: Purpose, order: _Variates, places: Any = None) -> _Variates:
        """Draw Gamma(order) for whole orders, and 0 for orders under 1, by Marsaglia and Tsang's method.

        Every order meets the same candidates, so all antenna counts share their randomness. All candidates fail with a
        chance under 2e-8 (at order 1; far less above), which yields order − 1/3. `places` numbers the variates, by
        default in their order.
        """
        mode, always = (jnp.maximum(order, 1) - 1 / 3).astype(self.precision), jnp.isfinite(order).all()
        # A variate has a place for each candidate's normal number, and after those for each one's exponential number.
        places = jnp.arange(len(order), dtype=jnp.uint32) if places is None else jnp.asarray(places, jnp.uint32)
        first = _GAMMA_CANDIDATES * (2 * places + np.array([[0], [1]], np.uint32))

        def attempt(last: _GammaState) -> _GammaState:
            magnitude, phase = self._words(purpose, lambda: first + last.candidate, always)
            squares = fusion_barrier(always, lambda: self._exponential(magnitude))
            normal = jnp.sqrt(2 * squares[0]) * circle(self._uniform(phase[0]))[0]
            accepted, cube = _judge_candidate(normal, squares[1], mode)
            return _GammaState(jnp.where(accepted & (last.cube < 0), cube, last.cube), last.candidate + 1)

        def is_unfinished(state: _GammaState) -> Bool[Array, ""]:
            return (state.cube < 0).any() & (state.candidate < _GAMMA_CANDIDATES)

        undrawn = _GammaState(jnp.where(order >= 1, -1, 0).astype(mode.dtype), jnp.uint32(0))
        return jnp.abs(repeat_while(is_unfinished, attempt, undrawn, _GAMMA_CANDIDATES).cube) * mode


class _GammaState(NamedTuple):
    cube: _Variates
    """The accepted candidate, and −1 until there is one."""
    candidate: UInt32[Array, ""]


def _judge_candidate(
    normal: _Variates, exponential: _Variates, mode: _Variates | float
) -> tuple[Bool[Array, " variate"], _Variates]:
    """Return whether a candidate for a Gamma variate is accepted, and the candidate v.

    With d = `mode` = order − 1/3, x = normal/√(9d) and v = (1 + x)³, d·v is accepted if v > 0 and −exponential <
    normal²/2 + d·(1 − v + ln v). Source: Marsaglia and Tsang, "A simple method for generating gamma variables" (2000).
    """
    x = normal / jnp.sqrt(9 * mode)
    cube = (1 + x) ** 3
    if x.dtype == jnp.float64:
        return cube > jnp.exp(cube - 1 - (exponential + normal**2 / 2) / mode), cube
    # The same test with the terms that cancel taken out, or float32 would accept other candidates. Under
    # |x| = 0.1 the series is exact to about float32's rounding.
    series = x**4 * (1 / 4 - x * (1 / 5 - x * (1 / 6 - x * (1 / 7 - x * (1 / 8 - x / 9)))))
    remainder = jnp.where(jnp.abs(x) < 0.1, series, x - x**2 / 2 + x**3 / 3 - jnp.log1p(x))
    return exponential > 3 * mode * remainder, cube


class _RejectionState(NamedTuple):
    values: Array
    """NaN until accepted."""
    accepted: Array
    attempts: Int[Array, ""]


def sample_by_rejection(attempt: Callable[[Array], tuple[Array, Array]]) -> Array:
    """Draw each entry again until it is accepted.

    Args:
        attempt: Takes the attempt's number, and returns values and a mask of the acceptable ones.

    Returns:
        Each entry's first acceptable value. An entry that has none is NaN, which makes its trial `INVALID`.
    """
    attempt = jax.jit(attempt)  # traced once, for its shapes and its body

    def again(state: _RejectionState) -> _RejectionState:
        values, accepted = attempt(state.attempts)
        kept = jnp.where(accepted & ~state.accepted, values, state.values)
        return _RejectionState(kept, state.accepted | accepted, state.attempts + 1)

    def is_unfinished(state: _RejectionState) -> Bool[Array, ""]:
        return ~state.accepted.all() & (state.attempts < _MOST_REDRAWS)

    values, accepted = jax.eval_shape(attempt, jnp.int32(0))
    state = _RejectionState(jnp.full(values.shape, jnp.nan), jnp.zeros(accepted.shape, bool), jnp.int32(0))
    return while_in_blocks(is_unfinished, again, state, block=8).values
