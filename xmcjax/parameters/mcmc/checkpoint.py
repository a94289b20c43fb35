"""All that a run needs to go on, in arrays that `xj.save` can store."""

import dataclasses
import hashlib
from typing import Any

import jax
import numpy as np
from flax import struct
from jax import Array

from xmcjax.core.model import is_learned, own_model
from xmcjax.core.panels.stack import Stack
from xmcjax.parameters.mcmc.chains import Chains
from xmcjax.parameters.mcmc.joint import JointKernel, JointState
from xmcjax.parameters.mcmc.origin import Origin, refusal
from xmcjax.parameters.mcmc.population import ParameterPopulation
from xmcjax.parameters.mcmc.proposal import Proposal
from xmcjax.runtime.precision import keep_float32, require_float64
from xmcjax.runtime.pytrees import ordered_leaves
from xmcjax.runtime.records import Record

DEFAULT_CHAINS = 8


class ChainCheckpoint(Record):
    """The chains' last states and their tuned kernel, for `xj.sample_posterior(resume=)`.

    Attributes:
        fitted: the sampler or likelihood that the chains used, if it was a fitted one.
        sampler: the one that drew the paths under a fitted likelihood.
        num_draws: the importance draws or particles of one estimate.
        learning_plan: the key and the parameters at which the observation's density was
            learned, if the chains learned one.
        draws: those made so far, in the file of `checkpoint=` alone.
        origin: the model, series, prior and options of the run.
        method: the name of the one that gave the likelihood.
        population: what the next update goes on from, if the posterior has been updated.
    """

    states: dict[str, Any]
    proposal: dict[str, Any]
    fitted: Any
    sampler: Any
    num_draws: int | None = struct.field(pytree_node=False)
    calls: int = struct.field(pytree_node=False)
    digest: str = struct.field(pytree_node=False)
    learning_plan: dict[str, Any] | None = None
    draws: dict[str, Any] | None = None
    origin: Origin | None = None
    method: str | None = struct.field(pytree_node=False, default=None)
    population: ParameterPopulation | None = None

    @classmethod
    def of(
        cls,
        chains: Chains,
        sampler: Any,
        learning_plan: dict | None,
        origin: Origin,
        population: ParameterPopulation | None,
    ) -> "ChainCheckpoint":
        kernel, likelihood = chains.kernel, chains.kernel.likelihood
        states = jax.device_get(chains.states._asdict())
        proposal = dataclasses.asdict(kernel.proposal)
        return cls(
            states,
            proposal,
            likelihood.fitted,
            sampler,
            likelihood.size,
            chains.calls,
            _digest(kernel),
            learning_plan,
            origin=origin,
            method=likelihood.method.name,
            population=population,
        )

    def match_precision(self) -> None:
        """Go on in the precision of these chains, unless the user has enabled float64."""
        if self.states["position"].dtype == np.float64:
            require_float64()
        keep_float32()

    def continued_by(self, origin: Origin, model: Any, *, whole_call: bool) -> Origin:
        """`origin` with these chains' number, unless `Origin.require_same` refuses its call."""
        if self.origin is not None:
            self.origin.require_same(origin, model, whole_call=whole_call)
        count, asked = len(self.states["position"]), origin.num_chains
        if asked != count and (whole_call or asked != DEFAULT_CHAINS):
            raise refusal(f"num_chains: {count}, not {asked}")
        return origin.replace(num_chains=count)

    def chains(self, key: Array, kernel: JointKernel) -> Chains:
        """The chains again. The count of calls goes on, so the same key gives new numbers."""
        if _digest(kernel) != self.digest:
            raise refusal("y, prior, method, precision or fixed field of the model")
        likelihood = kernel.likelihood.replace(size=self.num_draws)
        kernel = kernel.replace(likelihood=likelihood)._proposing(Proposal(**self.proposal))
        return Chains(key, kernel, JointState(**self.states), self.calls)

    def __repr__(self) -> str:
        return f"ChainCheckpoint(of {len(self.states['position'])} chains)"


def _digest(kernel: JointKernel) -> str:
    """A hash of the chains' target. Saved files hold its value, so it must not change."""
    space, method = kernel.space, kernel.likelihood.method
    fixed = dataclasses.replace(own_model(kernel.model), **dict.fromkeys(space.names))
    parts = [*space.bases, *(t for chain in space.transforms for t in chain)]
    classes = [type(kernel.model).__name__, method.name, *(type(part).__name__ for part in parts)]
    names = classes, space.names, kernel.likelihood.approximate
    digest = hashlib.sha256(repr(names).encode())
    for leaf in ordered_leaves((kernel.y, fixed, space)):
        digest.update(np.nan_to_num(np.asarray(leaf, float), nan=np.inf).tobytes())
    digest.update((str(Stack.of(kernel.y).y.dtype) + "learned" * is_learned(kernel.model)).encode())
    return digest.hexdigest()
