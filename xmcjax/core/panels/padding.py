"""A verb on series of many lengths, with a few compiled programs for them all."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from xmcjax.core.errors import holding_warnings, release_warnings
from xmcjax.core.panels.panel import Panel
from xmcjax.core.panels.stack import check_data
from xmcjax.runtime.arrays import is_concrete, is_tracing
from xmcjax.runtime.devices import widest_floats
from xmcjax.runtime.precision import has_more_digits

_FEW_LENGTHS = 4  # for which each series is run as it is

# `cut(result, length, labels)` makes the result for a series of one that had gaps after it.
Cut = Callable[[Any, int, Any], Any]


def padded_runs(verb: Callable, cut: Cut, panel: Panel, given: dict) -> Iterator[Callable]:
    """For each unit, `verb` as it is to be called: with gaps after y, up to its group's length.

    They change nothing before them. But a model may overflow in them or refuse them, and then the
    series itself serves.
    """
    stack, lengths = None, {np.shape(series)[:1] for _, series in panel._items()}
    # A fitted method or a posterior knows each series as it is.
    plain = given.get("method") is None or jax.tree_util.all_leaves([given["method"]])
    if len(lengths) > _FEW_LENGTHS and plain and given.get("posterior") is None:
        precision = widest_floats() if has_more_digits(panel) else contextlib.nullcontext()
        if not is_tracing() and is_concrete(given["model"]):
            with contextlib.suppress(ValueError), precision, holding_warnings() as held:
                model, stack, labels = check_data(given["model"], panel)
    if stack is None:
        yield from [verb] * len(panel)
        return
    release_warnings(held)

    def run(i: int, padded: Any, /, **own: Any) -> Any:
        with contextlib.suppress(ValueError), holding_warnings() as held:
            result = verb(**own | {"model": stack.model_of(model, i), "y": padded})
            if not held:
                return cut(result, int(stack.lengths[i]), labels[i])
        return verb(**own)  # which also gives each warning its dates

    yield from (functools.partial(run, i, y) for i, y in enumerate(stack.each()))


def first_steps(draws: Any, length: int) -> Any:
    """Of draws `(draws, T, ...)`, or a dict of such. The host cuts them, and compiles nothing."""
    if isinstance(draws, dict):
        return {name: first_steps(part, length) for name, part in draws.items()}
    cut = np.asarray(draws)[:, :length]
    return jax.device_put(cut) if isinstance(draws, jax.Array) else cut
