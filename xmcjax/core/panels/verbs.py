"""How a verb for one series takes a panel: unit by unit, with the results under their names."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np

from xmcjax.core.checks import check_key
from xmcjax.core.errors import HeldWarning, holding_warnings, release_warnings
from xmcjax.core.model import PerUnit
from xmcjax.core.panels.padding import Cut, padded_runs
from xmcjax.core.panels.panel import Panel, naming_unit, unit_models, unit_values
from xmcjax.core.panels.stack import check_data, log_likelihood_of
from xmcjax.runtime.noise import fold_in
from xmcjax.runtime.precision import match_data_precision

if TYPE_CHECKING:
    import pandas as pd

F = TypeVar("F", bound=Callable)
_NAMED = 5  # units that a warning names


class _ByUnit:
    """What the results for all units offer together."""

    @property
    def log_likelihood(self) -> Any:
        """That of the whole panel; None if the method gives none."""
        parts = [own.log_likelihood for _, own in self._pairs()]
        return None if any(part is None for part in parts) else sum(map(np.sum, parts))

    @property
    def table(self) -> "pd.DataFrame":
        """Their tables in one, with a first column `unit`."""
        return self._frames(lambda own: own.table).reset_index("unit").reset_index(drop=True)

    def to_frame(self, **options: Any) -> "pd.DataFrame":
        """Their frames in one, with a first index level `unit`."""
        return self._frames(lambda own: own.to_frame(**options))

    def summary(self) -> "pd.DataFrame":
        """Their summaries in one, with a first index level `unit`."""
        return self._frames(lambda own: own.summary())

    def tests(self, **options: Any) -> "pd.DataFrame":
        """The tests of their residuals in one frame, with a first index level `unit`."""
        return self._frames(lambda own: own.tests(**options))

    def __repr__(self) -> str:
        name, first = self._pairs()[0]
        return f"Results for {len(self._pairs())} units. That of {name!r}: {first!r}"

    def _pairs(self) -> list[tuple[Any, Any]]:
        return Panel(self)._items()  # type: ignore[arg-type]

    def _frames(self, frame_of: Callable[[Any], Any]) -> "pd.DataFrame":
        import pandas as pd

        names, results = zip(*self._pairs(), strict=True)
        keys = pd.Index(names, tupleize_cols=False)
        return pd.concat(map(frame_of, results), keys=keys, names=["unit"])


class UnitList(_ByUnit, list):
    """A verb's result for each series of a panel that is a list."""


class UnitDict(_ByUnit, dict):
    """A verb's result for each series of a panel that is a dict."""


jax.tree_util.register_pytree_node(
    UnitList, lambda own: (list(own), None), lambda _, a: UnitList(a)
)
jax.tree_util.register_pytree_node(
    UnitDict,
    lambda own: (list(own.values()), tuple(own)),
    lambda names, parts: UnitDict(zip(names, parts, strict=True)),
)


def by_unit(panel: Panel, results: Any) -> Any:
    """One result for each series, in a list or a dict as they are."""
    like = panel._like(results)
    return UnitDict(like) if isinstance(like, dict) else UnitList(like)


def takes_panel(verb: F, cut: Cut | None = None) -> F:
    """Let a verb's `y` be a panel, or an earlier result for one. Each unit gets a key of its own.

    An option that is `PerUnit`, or holds such values, or is a result for the panel, is divided too.
    With `cut`, series of many lengths share a few compiled programs.
    """
    signature = inspect.signature(verb)
    position = list(signature.parameters).index("y")

    @functools.wraps(verb)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        y = args[position] if position < len(args) else kwargs.get("y")
        if not isinstance(y, Panel | _ByUnit):
            return verb(*args, **kwargs)
        panel = y if isinstance(y, Panel) else Panel(y)  # type: ignore[arg-type]
        given, names = signature.bind(*args, **kwargs).arguments, panel._names()
        own = {option: _divided(option, value, names) for option, value in given.items()}
        own |= {
            "y": [one for _, one in panel._items()],
            "model": unit_models(given["model"], names),
        }
        if "key" in given:
            check_key(given["key"])
            own["key"] = [fold_in(given["key"], i) for i in range(len(names))]
        results, warned = [], {}
        runs: Any = padded_runs(verb, cut, panel, given) if cut else [verb] * len(names)
        for i, (name, run) in enumerate(zip(names, runs, strict=True)):
            with naming_unit(name), holding_warnings() as warned[name]:
                results.append(run(**{option: values[i] for option, values in own.items()}))
        release_by_unit(warned)
        return by_unit(panel, results)

    return wrapped  # type: ignore[return-value]


def pads_panel(cut: Cut) -> Callable[[F], F]:
    """`takes_panel`, for a verb that would compile anew for each length."""
    return functools.partial(takes_panel, cut=cut)


def adds_over_panel(log_likelihood: F) -> F:
    """Let a method's `log_likelihood` take a panel, and give the sum over its units."""

    @functools.wraps(log_likelihood)
    def wrapped(self: Any, key: Any, model: Any, y: Any) -> Any:
        if not isinstance(y, Panel):
            return log_likelihood(self, key, model, y)
        match_data_precision(self.keeps_digits)
        checked, data, _ = check_data(model, Panel(y._like(self.align(s) for _, s in y._items())))
        if key is None:  # the method itself says whether it needs one
            log_likelihood(self, key, checked, data.y[data.lengths.argmax()])
            key = jax.random.key(0)
        return log_likelihood_of(self, key, checked, data)

    return wrapped  # type: ignore[return-value]


def release_by_unit(warned: Mapping[Any, list[HeldWarning]]) -> None:
    """Issue each warning once, with the units that gave it."""
    units: dict[HeldWarning, list] = {}
    for name, held in warned.items():
        for warning in dict.fromkeys(held):
            units.setdefault(warning, []).append(name)
    for warning, names in units.items():
        shown = ", ".join(map(repr, names[:_NAMED]))
        more = f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)
        message = f"In series {shown}{more} of the panel: {warning.message}"
        release_warnings([warning._replace(message=message)])


def _divided(option: str, value: Any, names: list) -> list:
    """An option's value for each unit."""
    if isinstance(value, PerUnit):
        return unit_values(option, value, names)
    if isinstance(value, _ByUnit):  # a unit may be new since then
        return list(map(dict(value._pairs()).get, names))
    if hasattr(value, "_of_units"):
        return value._of_units(names)
    if type(value) is dict and any(isinstance(own, PerUnit) for own in value.values()):
        parts = {name: _divided(f"{option}[{name!r}]", own, names) for name, own in value.items()}
        return [{name: own[i] for name, own in parts.items()} for i in range(len(names))]
    return [value] * len(names)
