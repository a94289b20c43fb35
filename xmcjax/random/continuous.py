"""Gamma draws by Marsaglia and Tsang (2000), and Student's t from them."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.random.masses import polynomial
from xmcjax.random.rejection import SPARE, as_floats, broadcast, in_lanes, until_accepted
from xmcjax.runtime import noise
from xmcjax.runtime.arrays import float_dtype
from xmcjax.runtime.noise import Lanes


def gamma(key: Array, a: Any, shape: Sequence[int] | None = None, dtype: Any = None) -> Array:
    """Draw from the gamma law with a rate of 1. The draws are differentiable in `a`.

    Args:
        key: a JAX random key.
        a: the positive shape parameter.
        shape: of the result; by default that of `a`.
        dtype: a type of floats; by default the widest that is enabled.

    Returns:
        The draws. For a tiny `a` many lie below the least float, and are 0.
    """
    (a,) = broadcast("gamma", shape, a)
    return _gamma(key, a.astype(float_dtype())).astype(_float_type(dtype))


def t(key: Array, df: Any, shape: Sequence[int] | None = None, dtype: Any = None) -> Array:
    """Draw from Student's t law. The draws are differentiable in `df`.

    Args:
        key: a JAX random key.
        df: the positive degrees of freedom; infinity gives the normal law.
        shape, dtype: as in `gamma`.

    Returns:
        The draws.
    """
    (df,) = broadcast("t", shape or None, df)
    return _t(key, df.astype(float_dtype())).astype(_float_type(dtype))


def normal(key: Array, shape: Sequence[int] = (), dtype: Any = None) -> Array:
    """Draw from the standard normal law.

    Args:
        key: a JAX random key.
        shape, dtype: as in `gamma`.

    Returns:
        The draws.
    """
    shape = (shape,) if isinstance(shape, int) else tuple(shape)
    return noise.normal(key, shape).astype(_float_type(dtype))


def split(key: Array, num: int = 2) -> tuple[Array, ...]:
    """Independent keys for the few draws of one step of a simulator, sooner than JAX's.

    Args:
        key: a JAX random key.
        num: how many.

    Returns:
        The keys, as a tuple.
    """
    # Keys need only differ, since every draw then takes all 20 rounds. These 8 mix every bit.
    return tuple(noise.fold_in(key, i, 8) for i in range(num))


def log_gamma(key: Array, a: Array) -> Array:
    """The logs of gamma draws, which do not underflow; for ratios of them."""
    main, log_rest = _parts(key, a.astype(float_dtype()))
    return jnp.log(main) + log_rest


@jax.jit
def _gamma(key: Array, a: Array) -> Array:
    main, log_rest = _parts(key, a)
    return main * jnp.exp(log_rest)


@jax.jit
def _t(key: Array, df: Array) -> Array:
    half = jnp.where(df == jnp.inf, 1.0, df / 2)
    main, log_rest = _parts(key, half)
    scale = jnp.where(df == jnp.inf, 1.0, jnp.sqrt(half / main) * jnp.exp(-log_rest / 2))
    return noise.normal_score(_spare(key, df.shape)[1]) * scale


@jax.jit
def _parts(key: Array, a: Array) -> tuple[Array, Array]:
    """A draw is main × exp(rest): one of shape a + 1, times u^(1/a), if a is below 1."""
    raised, valid = jnp.where(a < 1, a + 1, a), a > 0
    main, log_u = (
        _reparameterised(key, jnp.where(valid, raised, 1.0)),
        jnp.log(_spare(key, a.shape)[0]),
    )
    return jnp.where(a >= 0, main, jnp.nan), jnp.where(a < 1, log_u / jnp.abs(a), 0.0)


@in_lanes
def _squeeze(lanes: Lanes, a: Array) -> Array:
    """For a shape of at least 1."""

    def propose(u: Array, v: Array, d: Array, c: Array) -> Array:
        w = c * noise.normal_score(u)
        accepted = (w > -1) & (jnp.log(v) < 3 * d * _log_remainder(w))
        return jnp.where(accepted, d * (1 + w) ** 3, jnp.nan)

    d = a - 1 / 3
    drawn = until_accepted(lanes, propose, a < jnp.inf, d, jax.lax.rsqrt(9 * d))
    return jnp.where(a < jnp.inf, drawn, a)


def _spare(key: Array, shape: tuple[int, ...]) -> list[Array]:
    return [u.reshape(shape) for u in Lanes.of(key, math.prod(shape)).uniform_pair(SPARE)]


def _log_remainder(w: Array) -> Array:
    """log(1 + w) less three terms of its series. The usual test loses it to rounding."""
    orders = range(9 if w.dtype == jnp.float32 else 19, 3, -1)
    series = polynomial([1 / n for n in orders], -w)
    direct = jnp.log1p(w) - w * (1 - w * (1 / 2 - w / 3))
    return jnp.where(jnp.abs(w) < 0.1, -(w**4) * series, direct)


@jax.custom_jvp
def _reparameterised(key: Array, a: Array) -> Array:
    return _squeeze(key, *as_floats(a))


@_reparameterised.defjvp
def _differentiate(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """A draw moves with `a` so as to keep its quantile (Figurnov, Mohamed and Mnih, 2018)."""
    draw = _reparameterised(*primals)
    return draw, jax.lax.random_gamma_grad(primals[1], draw) * tangents[1]


def _float_type(dtype: Any) -> Any:
    dtype = jax.dtypes.canonicalize_dtype(float if dtype is None else dtype)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise ValueError(f"dtype must be a type of floats; got {dtype}.")
    return dtype
