"""The base class of every dataclass that is a pytree."""

import dataclasses
from typing import Any, Self

import jax
from flax import serialization, struct


class Record(struct.PyTreeNode):
    """As flax's `PyTreeNode`, but `jit` tells its subclasses apart.

    JAX 0.10 holds two classes of `register_dataclass` equal if they have as many leaves and the
    same static values. Only their hashes differ, so now and then `jit` would run the program of
    one model for another. Classes of `register_pytree_with_keys` are compared by identity.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        dataclasses.dataclass(**{"frozen": True} | options)(cls)
        cls._flax_dataclass = True  # type: ignore[attr-defined]  # so that flax leaves it as it is
        super().__init_subclass__()
        _register(cls)

    def replace(self, **updates: Any) -> Self:
        """A copy with new values of these fields."""
        return dataclasses.replace(self, **updates)


def _register(cls: Any) -> None:
    fields = [field for field in dataclasses.fields(cls) if field.init]
    leaves = [field.name for field in fields if field.metadata.get("pytree_node", True)]
    static = [field.name for field in fields if field.name not in leaves]
    names, keys = leaves + static, [jax.tree_util.GetAttrKey(name) for name in leaves]
    # The revision of a model's laws is no field, but `jit` must tell one revision from another.
    static += ["_revision"] * hasattr(cls, "_revision")

    def flatten(node: Any) -> tuple[list, tuple]:
        return [getattr(node, n) for n in leaves], tuple([getattr(node, n) for n in static])

    def flatten_with_keys(node: Any) -> tuple[list, tuple]:
        children, fixed = flatten(node)
        return list(zip(keys, children, strict=True)), fixed

    def unflatten(fixed: Any, children: Any) -> Any:
        return cls(**dict(zip(names, (*children, *fixed), strict=False)))

    def to_state(node: Any) -> dict[str, Any]:
        return serialization.to_state_dict({name: getattr(node, name) for name in leaves})

    def from_state(node: Any, state: dict[str, Any]) -> Any:
        own = {name: getattr(node, name) for name in leaves}
        return node.replace(**serialization.from_state_dict(own, state))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    serialization.register_serialization_state(cls, to_state, from_state)
