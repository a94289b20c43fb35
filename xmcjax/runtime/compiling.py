"""`jit` for programs that run for only a few seconds, so that compiling is half of their cost."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from xmcjax.runtime import devices
from xmcjax.runtime.arrays import is_tracing

# LLVM's higher levels unroll the loops of random generators, which takes up to ten times as long
# and gains nothing. XLA's older emitters would save a little more, but they can crash.
_QUICK = {"xla_backend_optimization_level": 1, "xla_cpu_parallel_codegen_split_count": 1}


def quick_jit(*static_argnums: int) -> Callable[[Callable], Any]:
    """Inside another transformation, or where XLA lacks these options, it is plain `jit`."""

    def decorate(function: Callable) -> Callable:
        plain = jax.jit(function, static_argnums=static_argnums)
        quick = jax.jit(function, static_argnums=static_argnums, compiler_options=_QUICK)

        @functools.wraps(function)
        def wrapped(*args: Any) -> Any:
            outermost = not is_tracing()
            return (quick if outermost and devices.on_cpu() and _is_known() else plain)(*args)

        wrapped.trace = plain.trace  # type: ignore[attr-defined]
        return wrapped

    return decorate


@functools.cache
def _is_known() -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=_QUICK).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
