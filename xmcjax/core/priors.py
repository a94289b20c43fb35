"""Priors on a model's fields."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from xmcjax.core.checks import check_model, describe
from xmcjax.core.model import Model
from xmcjax.runtime.arrays import is_concrete

_FAR = 12.0  # on the unconstrained scale: near enough to a support's ends to find them


def check_prior(key: Array, model: Model, prior: Any, num_steps: int) -> dict[str, Any]:
    """The prior as one NumPyro distribution a field, each of its field's shape."""
    model, laws = check_model(model, num_steps), {}
    for name, law in _entries(prior).items():
        shape = field_shape(model, name)
        check_law(name, law)
        if law.shape() != shape:
            batch = shape[: len(shape) - law.event_dim]
            try:
                expanded = law.expand(batch)
            except ValueError:
                expanded = law
            if expanded.shape() != shape:
                raise ValueError(
                    f"The prior of {name} has shape {law.shape()}, but the field has shape "
                    f"{shape}. Give a distribution of that shape, or one for a single element."
                )
            law = expanded
        check_support(key, model, name, law)
        laws[name] = law
    return laws


def check_law(name: str, law: Any) -> Any:
    """The law, if it is a proper and continuous NumPyro distribution."""
    if not isinstance(law, dist.Distribution):
        raise TypeError(
            f"The prior of {name} is a {type(law).__name__}. Give a NumPyro distribution, such "
            "as numpyro.distributions.Normal(0, 1)."
        )
    if isinstance(law, dist.ImproperUniform):
        raise ValueError(f"The prior of {name} is improper. Give one that can be drawn from.")
    _check_parameters(name, law)
    if law.support.is_discrete:
        raise ValueError(f"The prior of {name} is discrete. Give a continuous distribution.")
    return law


def check_draws(model: Model, draws: Any) -> dict[str, np.ndarray]:
    """Parameter draws as one array `(n, *field_shape)` a field."""
    arrays = {name: np.asarray(values, float) for name, values in _entries(draws).items()}
    for name, values in arrays.items():
        shape = (len(np.atleast_1d(next(iter(arrays.values())))), *field_shape(model, name))
        if values.shape != shape or shape[0] < 10:
            raise ValueError(
                f"The draws of {name} have shape {values.shape}. Give every field the same number "
                f"of draws, at least 10, on a first axis before the field's shape {shape[1:]}."
            )
        constraint = model.constraints.get(name, dist.constraints.real)
        if not (np.isfinite(values).all() and np.all(constraint(values))):
            raise ValueError(
                f"{type(model).__name__}.{name} must be {describe(constraint)}, but some of its "
                "draws are not. Leave those out."
            )
    return arrays


def field_shape(model: Model, name: str) -> tuple[int, ...]:
    """The shape of a field that holds real numbers; any other name is refused."""
    numeric = [
        field.name
        for field in dataclasses.fields(model)
        if field.metadata.get("pytree_node", True)
        and isinstance(getattr(model, field.name), float | np.ndarray | np.floating | jax.Array)
    ]
    if name not in numeric:
        raise ValueError(
            f"{type(model).__name__} has no real-valued field {name!r} to put a prior on. Choose "
            f"from: {', '.join(numeric) or 'none; declare its parameters as float fields'}."
        )
    return np.shape(getattr(model, name))


def is_left_to_validate(constraint: Any) -> bool:
    """Whether a constraint admits any value, since the model's `validate` checks that field."""
    return getattr(constraint, "left_to_validate", False)


def parts_of(prior: Any) -> Iterator[Any]:
    """A distribution, and those and the transforms that it is built from."""
    if isinstance(prior, list | tuple):
        for item in prior:
            yield from parts_of(item)
    elif isinstance(prior, dist.Distribution | dist.transforms.Transform):
        yield prior
        yield from parts_of([value for _, value in sorted(vars(prior).items())])


def _entries(prior: Any) -> Mapping[str, Any]:
    if not isinstance(prior, Mapping) or not prior:
        raise TypeError(
            'prior must map fields to distributions, such as {"sigma": dist.HalfNormal(1.0)}; got '
            f"{prior!r}."
        )
    return prior


def _check_parameters(name: str, law: dist.Distribution) -> None:
    """NumPyro checks these only in some releases, and only if it is asked to."""
    if not is_concrete(law):
        return
    with jax.ensure_compile_time_eval(), jax.numpy_rank_promotion("allow"):
        for part in parts_of(law):
            if fault := _fault(part):
                raise ValueError(
                    f"The prior of {name}, a {type(law).__name__}, is no distribution: {fault}. "
                    "Correct its parameters."
                )


def _fault(part: Any) -> str | None:
    """What is out of range in one distribution or transform, if anything."""
    if isinstance(part, dist.transforms.AffineTransform):
        if np.isfinite(part.loc).all() and np.all(np.isfinite(part.scale) & (part.scale != 0)):
            return None
        return "an AffineTransform needs a finite loc, and a finite scale other than 0"
    low, high = (vars(part).get(end) for end in ("low", "high"))
    if low is not None and high is not None and not np.all(np.less(low, high)):
        return f"low must be below high; got {low} and {high}"
    for argument, constraint in getattr(part, "arg_constraints", {}).items():
        is_cut = argument in ("low", "high") and "Truncated" in type(part).__name__
        if is_cut or vars(part).get(argument) is None:  # it may be infinite, or is derived
            continue
        value = np.asarray(vars(part)[argument])
        shown = f"; got {value.item():g}" if value.size == 1 else ""
        if argument == "scale_tril" and np.isnan(value).any():  # the factor of a matrix with none
            return "its matrix must be positive definite"
        if argument != "logits" and not np.isfinite(value).all():
            return f"{argument} must be finite{shown}"
        if not dist.constraints.is_dependent(constraint) and not np.all(constraint(value)):
            return f"{argument} must be {describe(constraint)}{shown}"
    return None


def check_support(
    key: Array, model: Model, name: str, law: dist.Distribution, *, by_draws: bool = True
) -> None:
    """Refuse a law that reaches beyond the range of its field.

    Unless `by_draws`, the ends of its support decide where they can, and nothing is compiled.
    """
    if (constraint := model.constraints.get(name)) is None:
        return
    if is_left_to_validate(constraint):
        for value in np.asarray(law.sample(key, (32,))):
            try:
                model.replace(**{name: value}).validate()
            except ValueError as error:
                raise ValueError(
                    f"The prior of {name} gives values out of range: {error}"
                ) from None
        return
    # A transformed law may declare a wider support than it has, so its base's ends are mapped.
    base, transforms = law, list[Any]()
    while isinstance(base, dist.TransformedDistribution | dist.ExpandedDistribution):
        base, transforms = base.base_dist, [*getattr(base, "transforms", []), *transforms]
    has_ends = not base.support.event_dim and not constraint.event_dim
    with jax.numpy_rank_promotion("allow"):  # NumPyro's own code promotes ranks
        values = [law.sample(key, (256,))] if by_draws or not has_ends else []
    if has_ends:
        ends = jnp.stack([jnp.full(base.shape(), end) for end in (-_FAR, _FAR)])
        with jax.numpy_rank_promotion("allow"):
            ends = dist.transforms.ComposeTransform([dist.biject_to(base.support), *transforms])(
                ends
            )
        values.append(ends)
    low, high = (getattr(constraint, end, None) for end in ("lower_bound", "upper_bound"))
    for part in map(np.asarray, values):
        # Rounding may put a value on an open bound.
        allowed = (
            constraint(part)
            if constraint.event_dim
            else (
                constraint(part)
                | (part == low)
                | (part == high)
                | (np.isinf(part) & (high is None))
            )
        )
        if not np.all(allowed):
            raise ValueError(
                f"{type(model).__name__}.{name} must be {describe(constraint)}, but its prior, "
                f"{type(law).__name__}, reaches beyond that. Truncate or transform the prior."
            )
