"""Which of a model's fields its transition reads, and which its observation reads."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr

from xmcjax.core.model import (
    StateSpaceModel,
    TimeVarying,
    draw_observation,
    draw_transition,
    own_model,
)
from xmcjax.core.shapes import inspect_laws


class FieldsRead(NamedTuple):
    """The names of the fields on which each law depends."""

    transition: frozenset[str]
    observation: frozenset[str]


def fields_read(model: StateSpaceModel, num_steps: int) -> FieldsRead:
    """For a checked model. It is found from the traced laws, so no value need be concrete."""
    return inspect_laws(_fields_read, own_model(model), num_steps)


def _fields_read(model: Any, x: Array) -> FieldsRead:
    fields = {n: field for n, field in vars(model).items() if hasattr(field, "shape")}
    fields |= {n: field for n, field in vars(model).items() if isinstance(field, TimeVarying)}

    def read_by(draw: Callable, *more: Any) -> frozenset[str]:
        def law(fields: dict, key: Array, x: Array, t: Array) -> Array:
            return draw(key, model.replace(**fields), x, t, *more)

        program = jax.make_jaxpr(law)(fields, jax.random.key(0), x, jnp.asarray(0)).jaxpr
        used = dce_jaxpr(program, [True] * len(program.outvars))[1]
        return frozenset(
            name for name, is_used in zip(sorted(fields), used, strict=False) if is_used
        )

    return FieldsRead(read_by(draw_transition, None), read_by(draw_observation))
