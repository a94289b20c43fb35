"""Steering XLA on a CPU: its options, and where it may fuse."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from xmcjax.runtime import devices
from xmcjax.runtime.arrays import is_tracing

T = TypeVar("T")


def _vector_width() -> int:
    """The CPU's own. With wider vectors, XLA computes `arctan(where(...))` wrongly."""
    try:
        return 512 if "avx512f" in Path("/proc/cpuinfo").read_text() else 256
    except OSError:
        return 256


# LLVM's higher levels unroll the loops of random generators, which takes up to ten times as long
# and gains nothing. XLA's older emitters would save a little more, but they can crash. YNNPACK
# runs a sum over a short last axis row by row, up to fifty times slower, so it gets only products.
_QUICK = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_prefer_vector_width": _vector_width(),
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# In a loop over small matrices, threads and YNNPACK's calls each cost more than the arithmetic.
_SERIAL = _QUICK | {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 256,
}


def quick_jit(*static_argnums: int, serial: bool = False) -> Callable[[Callable], Any]:
    """`jit` for programs that run for only a few seconds, so that compiling is half of their cost.

    `serial` suits a long loop of small steps, which then runs on one thread.
    Inside another transformation, or where XLA lacks these options, it is plain `jit`.
    """

    def decorate(function: Callable) -> Callable:
        plain = jax.jit(function, static_argnums=static_argnums)
        options = _SERIAL if serial else _QUICK
        quick = jax.jit(function, static_argnums=static_argnums, compiler_options=options)

        @functools.wraps(function)
        def wrapped(*args: Any) -> Any:
            steered = not is_tracing() and devices.on_cpu() and _is_known(serial)
            return (quick if steered else plain)(*args)

        wrapped.trace = plain.trace  # type: ignore[attr-defined]
        return wrapped

    return decorate


def unfused(function: Callable[[], T], number: jax.Array) -> T:
    """`function()`, in kernels of its own; or a filler, if `number`, a traced value, is NaN.

    On a CPU, XLA vectorises nothing that it fuses with a gather, a sum or a transposition. It drops
    `optimization_barrier` before it fuses, but it cannot fuse across a condition.
    """
    if not devices.on_cpu():
        return function()

    def missing() -> T:
        shapes = jax.eval_shape(function)
        return jax.tree.map(lambda like: jnp.full(like.shape, jnp.nan).astype(like.dtype), shapes)

    return jax.lax.cond(jnp.isnan(number), missing, function)


@functools.cache
def _is_known(serial: bool) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=_SERIAL if serial else _QUICK).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
