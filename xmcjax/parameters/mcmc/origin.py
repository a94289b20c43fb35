"""The call that started a run of chains, so that no other call goes on from it."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from flax import struct
from jax import Array

from xmcjax.core.model import LEARNED, Model
from xmcjax.core.panels.panel import Panel
from xmcjax.core.panels.stack import Stack
from xmcjax.core.priors import check_prior, parts_of
from xmcjax.core.values.labels import Labels
from xmcjax.core.values.times import as_times
from xmcjax.parameters.panel import longest
from xmcjax.runtime.digest import digest
from xmcjax.runtime.pytrees import ordered_leaves
from xmcjax.runtime.records import Record
from xmcjax.xmc.pipeline.identity import Identity, identify

_WITHOUT_EFFECT = "progress", "checkpoint", "mesh"  # a method's options that change no draw
_UPDATE = "To update it for new data, pass resume=xj.load(file), and a new file as checkpoint=. "
AFRESH = "To start afresh, leave out resume=, and give checkpoint= a new file."


class Origin(Record):
    """The arguments of one call of `xj.sample_posterior`, as hashes or as text.

    Attributes:
        free: the fields that have a prior.
        target: what defines the posterior, besides the model.
        start: what else decides where the chains begin.
        options: those that shape the chains.
        series, labels: the values of y, or of each series of a panel, and their dates and columns.
            They are None in a file of a format that did not record them.
        members: the names of a panel's series.
    """

    model: Identity
    free: tuple[str, ...] = struct.field(pytree_node=False)
    target: tuple[tuple[str, str], ...] = struct.field(pytree_node=False)
    start: tuple[tuple[str, str], ...] = struct.field(pytree_node=False)
    options: tuple[tuple[str, str], ...] = struct.field(pytree_node=False)
    num_chains: int = struct.field(pytree_node=False)
    series: tuple[np.ndarray, ...] | None = None
    labels: tuple[Labels, ...] | None = struct.field(pytree_node=False, default=None)
    members: tuple[str, ...] | None = struct.field(pytree_node=False, default=None)

    @classmethod
    def of(
        cls,
        key: Array,
        model: Model,
        data: Any,
        prior: Mapping[str, Any],
        resumed: Any,
        num_chains: int,
        **options: Any,
    ) -> "Origin":
        """For a checked model and data. `resumed` is the checkpoint of `resume=`, or None."""
        prior, hashes = check_prior(key, model, prior, len(longest(data))), {}
        for name, law in prior.items():
            families = (type(part).__name__ for part in parts_of(law))
            hashes[f"prior for {name}"] = _hash(law, " ".join(families))
        return cls.described(key, model, data, [*prior], hashes, {}, resumed, num_chains, options)

    @classmethod
    def described(
        cls, key: Array, model: Model, data: Any, free: list[str], prior: dict[str, str],
        starts: Mapping[str, Any], resumed: Any, num_chains: int, options: Mapping[str, Any],
    ) -> "Origin":  # fmt: skip
        """With the `prior` as text. `starts` has the fields that differ between a panel's units."""
        target = {"precision": str(Stack.of(data).y.dtype), "y": _hash(data)}
        target |= {"set of fields with a prior": ", ".join(sorted(free))} | prior
        target["set of learned densities"] = _hash(getattr(model, LEARNED, None))
        start = {"key": _hash(jax.random.key_data(key))}
        start |= {
            f"starting value of {name}": _hash(starts.get(name, getattr(model, name)))
            for name in free
        }
        if resumed is not None:
            start["resume="] = _hash(resumed.states["position"])
        described = tuple((name, describe(value)) for name, value in options.items())
        return cls(
            identify(model, len(longest(data))), tuple(free), tuple(target.items()),
            tuple(start.items()), described, num_chains,
        )  # fmt: skip

    def holding(self, y: Any, data: Any, labels: list[Labels]) -> "Origin":
        """With the series, by which a later call sees what is new. `y` is the user's."""
        stack = Stack.of(data)
        series = tuple(np.array(own[:n]) for own, n in zip(stack.y, stack.lengths, strict=True))
        # A file can hold any dates, but not every index.
        kept = (Labels(as_times(own.index), own.names) for own in labels)
        members = tuple(str(name) for name, _ in y._items()) if isinstance(y, Panel) else None
        return self.replace(series=series, labels=tuple(kept), members=members)

    def ran_on(self, data: Any) -> bool:
        """Whether this is the checked series or `Stack` of that call."""
        return dict(self.target)["y"] == _hash(data)

    def require_same_prior(self, other: "Origin") -> None:
        """Refuse the call `other` if its posterior differs in more than the model and y."""
        target = dict(self.target)
        for name, value in other.target:
            if name != "y" and value != target.get(name):
                raise refusal(name)

    def require_same(self, other: "Origin", model: Model, *, whole_call: bool) -> None:
        """Refuse the call `other`, of this checked model, unless it has the same posterior.

        With `whole_call` it must also make the same draws, as it would then be given the file's.
        """
        start, options = dict(self.start), dict(self.options)
        self.require_same_prior(other)
        if dict(self.target)["y"] != dict(other.target)["y"]:
            raise refusal("y", _UPDATE if whole_call else "")
        if found := self.model.difference(model, self.free, "in that run"):
            raise refusal(f"model. {found}")
        for name, value in other.start if whole_call else ():
            if value != start.get(name):
                raise refusal(name)
        for name, value in other.options:
            before = options.get(name, value)
            # `resume=` keeps the tuning, so only the method's own options could mislead.
            same_method = name == "method" and value.split("(")[0] == before.split("(")[0]
            if value != before and (whole_call or same_method):
                raise refusal(f"{name}: {before}, not {value}")


def refusal(what: str, mend: str = "") -> ValueError:
    return ValueError(
        f"The run to resume had another {what}. Call as before to go on from it. {mend}{AFRESH}"
    )


def _hash(tree: Any, description: str = "") -> str:
    leaves = (np.asarray(leaf, float) for leaf in ordered_leaves(tree))
    # NaN has many bit patterns, and zero has two.
    arrays = {str(i): np.where(np.isnan(a), np.nan, a + 0.0) for i, a in enumerate(leaves)}
    return digest(description, arrays)


def describe(option: Any) -> str:
    """An option as it would be typed. Defaults are left out, since a release may add some."""
    name = type(option).__name__
    if hasattr(option, "report"):  # a fit
        return f"{name}(with losses that hash to {_hash(option.report.validation_losses)[:8]})"
    if not dataclasses.is_dataclass(option):
        return str(option) if option is None or np.isscalar(option) else f"{name}()"
    fields = (f for f in dataclasses.fields(option) if f.name not in _WITHOUT_EFFECT)
    texts = ((f.name, repr(getattr(option, f.name)), repr(f.default)) for f in fields)
    given = ", ".join(f"{field}={text}" for field, text, default in texts if text != default)
    return re.sub(r" at 0x\w+", "", f"{name}({given})")
