"""Which fields of a model have a row for each step, and how far its laws read them."""

from collections.abc import Mapping
from typing import Any

from xmcjax.core.matching import field_values, may_be_input
from xmcjax.core.model import TimeVarying, own_model
from xmcjax.core.shapes import trace


def is_marked(model: Any, name: str) -> bool:
    return isinstance(getattr(model, name), TimeVarying)


def with_inputs(model: Any, rows: Mapping[str, Any]) -> Any:
    """With other rows for some inputs, which stay marked if they were."""
    fields = {name: TimeVarying(a) if is_marked(model, name) else a for name, a in rows.items()}
    return model.replace(**fields) if fields else model


def input_lengths(model: Any, num_steps: int) -> dict[str, int]:
    """Of the fields that vary in time, and of the plain arrays that are long enough to."""
    lengths = {}
    for name, field in vars(model).items():
        if isinstance(field, TimeVarying):
            lengths[name] = len(field.values)
        elif may_be_input(model, name) and getattr(field, "shape", ())[:1] >= (num_steps - 1,):
            lengths[name] = len(field)
    return lengths


def reads_ahead(model: Any, name: str, num_steps: int) -> bool:
    """Whether so many steps need more rows of an input than their own."""
    return not rows_suffice(model, name, num_steps, num_steps)


def rows_suffice(model: Any, name: str, num_rows: int, num_steps: int) -> bool:
    """Whether a checked model's laws can run so many steps on the first rows of a field."""
    rows = field_values(getattr(model, name))[:num_rows]
    try:
        trace(with_inputs(own_model(model), {name: rows}), num_steps)
    except (ValueError, TypeError):
        return False
    return True
