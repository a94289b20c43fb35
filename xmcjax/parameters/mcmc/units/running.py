"""One call of `xj.sample_posterior` for a panel with per-unit draws."""

import contextlib
import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.errors import holding_warnings
from xmcjax.core.matching import match_labels
from xmcjax.core.model import LEARNED, PerUnit, is_learned, own_model, per_unit_fields
from xmcjax.core.panels.panel import Panel, naming_unit, unit_models, with_unit_names
from xmcjax.core.panels.stack import check_data
from xmcjax.core.priors import field_shape
from xmcjax.core.shapes import state_spec
from xmcjax.methods.choosing import run_verb
from xmcjax.methods.protocol import POSTERIOR, Method
from xmcjax.parameters.learned import learn_observation, needs_learning
from xmcjax.parameters.mcmc.chains import STRIDE
from xmcjax.parameters.mcmc.checkpoint import ChainCheckpoint
from xmcjax.parameters.mcmc.drawing import draw_paths
from xmcjax.parameters.mcmc.likelihoods import as_likelihood
from xmcjax.parameters.mcmc.origin import Origin, refusal
from xmcjax.parameters.mcmc.posterior import Posterior, named_paths
from xmcjax.parameters.mcmc.recording import record, require_sequel, writer
from xmcjax.parameters.mcmc.running import PosteriorRun, check_route
from xmcjax.parameters.mcmc.units.chains import UnitChains, evaluate, fresh_seeds
from xmcjax.parameters.mcmc.units.hierarchy import Hierarchy, check_hierarchy
from xmcjax.parameters.mcmc.units.kernel import UnitState, UnitTarget, UnitTuning
from xmcjax.parameters.mcmc.units.warmup import plan_rounds, start_chains, warm_up, with_guides
from xmcjax.parameters.objective import require_varying
from xmcjax.parameters.panel import aligned, each_series, filled_rows, without_empty
from xmcjax.parameters.roles import axis_names, unit_axis_names
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.batching import Each, map_batched
from xmcjax.runtime.capacity import require_memory
from xmcjax.runtime.noise import numpy_generator
from xmcjax.runtime.progress import progress_bar
from xmcjax.runtime.pytrees import Aside, take
from xmcjax.xmc.method import XMC
from xmcjax.xmc.pipeline.panels import with_unit_inputs

_PATH_ELEMENTS, _MAX_DEFAULT_PATHS = 2**25, 400
_CLOUD, _WIDENING = 2048, 1.5  # of the parameters that a network is trained on
_PATHS_AT_ONCE = 2**18  # steps, over units and draws


@dataclasses.dataclass
class UnitRequest:
    """The checked options of the call."""

    method: Method | None
    num_samples: int
    max_samples: int
    num_chains: int
    num_warmup: int | None
    num_paths: int | None
    num_draws: int | None
    exact: bool | None
    num_refinements: int | None
    sampler: Any
    progress: bool | None


def sample_units(
    key: Array,
    model: Any,
    panel: Any,
    prior: Any,
    request: UnitRequest,
    earlier: ChainCheckpoint | None,
    saved: ChainCheckpoint | None,
    path: Any,
) -> tuple[Posterior, bool]:
    """The posterior, and whether its draws go on from those of the `earlier` run.

    They do not if the data have changed. `saved` is what the file at `path` holds.
    """
    own_names = [n for n in prior if isinstance(prior[n], PerUnit) or n in per_unit_fields(model)]
    if not isinstance(panel, Panel):
        raise ValueError(f"{own_names[0]} has a value for each unit, so y must be an xj.Panel.")
    model, y = with_unit_names(model, panel), aligned(without_empty(panel), request.method)
    if request.method is not None or request.exact is not False:
        # The method settles the precision, and little should come before a restart in float64.
        with (
            contextlib.suppress(ValueError),
            holding_warnings(),
        ):  # the whole panel is checked below
            first, one, _ = check_data(unit_models(model, y._names())[0], y._items()[0][1], prior)
            run_verb(POSTERIOR, request.method, first, [one], lambda _: None)
    checked, data, labels = check_data(model, y, prior)
    models, num_steps = unit_models(model, panel._names()), data.y.shape[1]
    shapes = {name: field_shape(checked, name) for name in own_names}
    starts = {
        name: np.stack([np.broadcast_to(getattr(own, name), shape) for own in models]) * 1.0
        for name, shape in shapes.items()
    }
    hierarchy, common, own = check_hierarchy(key, checked, starts, prior, num_steps)
    data = data.replace(inputs={n: a for n, a in data.inputs.items() if n not in prior})
    fields = [name for name in prior if name in vars(checked)]
    options = {
        n: v for n, v in vars(request).items() if not n.endswith(("samples", "chains", "progress"))
    }
    described = {"prior": hierarchy.probe}
    described |= {"set of units": repr(panel._names()), "order of the prior": ", ".join(prior)}
    origin = Origin.described(
        key, checked, data, fields, described, starts, earlier, request.num_chains, options
    ).holding(y, data, labels)
    if earlier is not None and earlier.origin is not None and not earlier.origin.ran_on(data):
        earlier = None  # no filter could go on for every unit's own parameters, so all starts anew
    if earlier is not None:
        origin = earlier.continued_by(origin, checked, whole_call=False)
        if saved is not None:
            require_sequel(path, saved, earlier)
    if saved is not None:
        origin = saved.continued_by(origin, checked, whole_call=True)
    begun, num_chains = saved or earlier, origin.num_chains
    what = f"{num_chains:,} chains of {request.num_samples:,} draws for {len(panel):,} units"
    require_memory(4 * num_chains * request.num_samples * own.size, what, "Lower num_samples.")

    fit_key, start_key, path_key = jax.random.split(key, 3)
    run = _UnitRun(checked, data, prior, request, hierarchy, filled_rows(panel), fit_key)
    target = run.make_target(
        np.asarray(
            jnp.hstack([jnp.tile(common[None, : hierarchy.num_shared], (len(own), 1)), own])
        ),
        begun,
    )
    if begun is None:
        rounds = plan_rounds(request.num_warmup, (len(common), run.rows.shape[1]), num_chains)
        with (
            run.clock("warm-up"),
            progress_bar(STRIDE * sum(rounds), "Warming up", request.progress) as bar,
        ):
            target = with_guides(target, run.rows)
            run.require_start(target, y._names())
            chains = start_chains(start_key, target, common, own, num_chains)
            refine = functools.partial(run.refine_chains, chains)
            warm_up(
                chains,
                rounds,
                request.num_warmup is None,
                run.num_refinements or 0,
                refine,
                bar.update,
            )
            chains.target = with_guides(chains.target, chains.tuning.centres)
            if chains.target.likelihood.guide is not None:
                chains.refresh(numpy_generator(path_key))
    else:
        tuning = UnitTuning(**begun.proposal)
        target = target.replace(likelihood=target.likelihood.replace(size=begun.num_draws))
        state = UnitState(*(begun.states[name] for name in UnitState._fields))
        chains = UnitChains(
            start_key, with_guides(target, tuning.centres), tuning, state, begun.calls
        )
    target, likelihood = chains.target, chains.target.likelihood

    def snapshot() -> ChainCheckpoint:
        states = chains.state._asdict() | {"position": chains.states.position}
        return ChainCheckpoint(
            states, chains.tuning._asdict(), likelihood.fitted, run.sampler, likelihood.size,
            chains.calls, "", run.learning_plan, origin=origin, method=likelihood.method.name,
        )  # fmt: skip

    if (num_paths := request.num_paths) is None:
        width = len(data.y) * num_steps * state_spec(checked, num_steps).size
        num_paths = min(_PATH_ELEMENTS // width + 1, _MAX_DEFAULT_PATHS)
    with run.clock("sampling"):
        sizes, done = (request.num_samples, request.max_samples, num_paths), saved and saved.draws
        draws = record(chains, *sizes, done, writer(path, snapshot), request.progress)  # type: ignore[arg-type]
        kept, num_samples = draws.pop("path_steps"), len(draws["position"])
        draws = jax.tree.map(lambda a: a.swapaxes(0, 1).reshape(-1, *a.shape[2:]), draws)
        values = jax.device_get(_values(hierarchy, draws["position"], len(panel)))
    params, paths = {name: values[name] for name in prior}, None
    index = (num_samples * np.arange(num_chains)[:, None] + kept[None]).ravel()
    by_unit = data.replace(by_unit=tuple(own_names))
    if len(index):
        chosen = {
            n: params[n][index][:, target.filled] if n in starts else params[n][index]
            for n in fields
        }
        path_key = jax.random.fold_in(path_key, chains.calls)
        states = run.unit_paths(
            path_key, target, by_unit, chosen, draws["position"][index], draws["path"]
        )
        paths = named_paths(states, y, data, labels, len(kept), is_learned(target.model))
    matched = match_labels(models[0], labels[0])[0]
    axes = {n: axis_names(matched, checked, n, labels[0].names, num_steps) for n in fields}
    axes |= {name: unit_axis_names(panel) + axes[name] for name in starts}
    aside = Aside(
        model=target.model, data=by_unit, labels=labels, method=likelihood.method,
        likelihood=likelihood, series=y._names(), units=panel._names(), filled=target.filled,
        axes=dict.fromkeys(prior) | axes,
    )  # fmt: skip
    posterior = Posterior(
        params, paths, index, draws["stats"], snapshot(), run.seconds, num_chains,
        likelihood.approximate or is_learned(target.model), likelihood.method.name, aside,
    )  # fmt: skip
    return posterior, earlier is not None


class _UnitRun(PosteriorRun):
    """What is fitted or learned for all units at once, and their paths."""

    def __init__(
        self, model: Any, data: Any, prior: Any, request: UnitRequest, hierarchy: Hierarchy,
        filled: np.ndarray, key: Array,
    ) -> None:  # fmt: skip
        method = request.method
        options: Any = (
            method if method and method.offers("fit_for_chain") else XMC(progress=request.progress)
        )
        super().__init__(
            model, data, prior, options, request.sampler, request.num_refinements, request.progress
        )
        self.request, self.hierarchy, self.filled, self.key = request, hierarchy, filled, key

    def make_target(self, rows: np.ndarray, earlier: ChainCheckpoint | None) -> UnitTarget:
        """`rows` are where the chains start."""
        request, method, self.rows = self.request, self.request.method, rows
        if method is None and (request.exact is False or request.num_refinements or self.sampler):
            method = self.options  # those options belong to XMC, and so ask for it
        if earlier is not None and earlier.fitted is not None:
            method, self.sampler = earlier.fitted, self.sampler or earlier.sampler

        def prepare(chosen: Method) -> tuple[UnitTarget, int]:
            model: Any = self.model
            refinements, self.learning_plan = 0, None
            if chosen.offers("fit_for_chain"):
                chosen = self._fit(self.key, chosen, request.exact, self._prior_draws())
                refinements = 1 + chosen.approximate
            elif (
                method is None
                and chosen.weighs_particles
                and not request.exact
                and needs_learning(model, self.data)
            ):
                plan = getattr(earlier, "learning_plan", None)
                model = self._learned(plan or self._plan(self._near_start()))
                refinements = int(
                    getattr(model, LEARNED)["densities"]["observation"].networks is not None
                )
            size = request.num_draws if method or chosen.offers("likelihood_and_path") else None
            for y in each_series(self.data):
                likelihood = as_likelihood(chosen, model, y, size)
            require_varying(chosen, model, [name for name in self.prior if name in vars(model)])
            return UnitTarget(
                model, self.data, self.filled, self.hierarchy, likelihood
            ), refinements

        _, (target, count) = run_verb(
            POSTERIOR, method, self.model, each_series(self.data), prepare
        )
        if earlier is not None and earlier.method != target.likelihood.method.name:
            raise refusal(f"method: {earlier.method}, not {target.likelihood.method.name}")
        names = [name for name in self.prior if name in vars(self.model)]
        check_route(target, names, request.exact, self.num_refinements, self.sampler)
        self.num_refinements = count if self.num_refinements is None else self.num_refinements
        return target

    def require_start(self, target: UnitTarget, names: list) -> None:
        """Raise the most exact error that can be found for a unit of zero density."""
        seeds = fresh_seeds(numpy_generator(self.key), (4, len(self.rows)))
        values = evaluate(target, np.tile(self.rows, (4, 1, 1)), seeds)[:, self.filled]
        if (sound := np.isfinite(values).any(axis=0)).all():
            return
        i = int(sound.argmin())
        fields = take(self.hierarchy.row_values(jnp.asarray(self.rows)), self.filled[i])
        with naming_unit(names[i]):
            own = self.data.model_of(target.model, i).replace(**fields)
            target.likelihood.replace(guide=None).estimate(
                self.key, own, self.data.each()[i]
            )  # it can name the cause
            raise ValueError(
                "The likelihood is zero or undefined at the model's own values, where the chains "
                "start. Start from values that are typical of the prior, under which y is possible."
            )

    def refine_chains(self, chains: UnitChains, rows: np.ndarray) -> None:
        """Fit their network anew around the rows `(draws, units, coordinates)`."""
        self.key, key = jax.random.split(self.key)
        rng, target = numpy_generator(key), chains.target
        with self.clock("fitting"):
            if self.learning_plan is not None:
                centres = rows.mean(axis=0, keepdims=True)
                plan = self._plan(centres + 2 * _WIDENING * (rows - centres))
                target = target.replace(model=self._learned(plan))
            else:
                draws = with_unit_inputs(self._pooled(rows), self.data)
                fitted = target.likelihood.fitted.refine(
                    key, self.model, draws, method=self.options
                )
                target = target.replace(likelihood=target.likelihood.replace(fitted=fitted))
        chains.target = target
        chains.refresh(rng)

    def unit_paths(
        self, key: Array, target: UnitTarget, data: Any, chosen: dict, positions: np.ndarray,
        seeds: np.ndarray,
    ) -> np.ndarray:  # fmt: skip
        """`(draws, units, T, ...)`. An estimate's own path is made again from its seed."""
        likelihood = target.likelihood
        if likelihood.size is not None:
            with self.clock("paths"):
                return np.array(
                    list(map_batched(_kept_paths, target, Each(positions), Each(seeds)))
                )
        if not likelihood.method.offers("draw") and self.sampler is None:
            pooled = {
                name: (a if name in data.by_unit else np.repeat(a[:, None], len(data.y), 1))
                for name, a in chosen.items()
            }
            self.fit_path_sampler(key, _some(key, pooled))
        with self.clock("paths"):
            count, size = len(positions), min(max(_PATHS_AT_ONCE // data.y[..., :1].size, 1), 8)
            batches = np.resize(np.arange(count), (-(-count // size), size))
            keys = Each(list(jax.random.split(key, len(batches))))
            given = keys, target.model, data, likelihood, self.sampler, Each(take(chosen, batches))
            return np.concatenate(list(map_batched(draw_paths, *given)))[:count]

    def _prior_draws(self) -> dict[str, np.ndarray]:
        draw = functools.partial(self.hierarchy.draw, num_units=len(self.rows))
        return _some(
            self.key, jax.device_get(jax.jit(jax.vmap(draw))(jax.random.split(self.key, _CLOUD)))
        )

    def _near_start(self) -> np.ndarray:
        offsets = numpy_generator(self.key).uniform(-2, 2, (_CLOUD // 8, *self.rows.shape))
        return self.rows[None] + offsets * np.maximum(np.abs(self.rows) / 3, 1)[None]

    def _pooled(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        values = jax.vmap(self.hierarchy.row_values)(jnp.asarray(rows))
        return _some(self.key, {n: np.asarray(a)[:, self.filled] for n, a in values.items()})

    def _plan(self, rows: np.ndarray) -> dict[str, Any]:
        """All that a learning depends on, in arrays, so that a checkpoint can repeat it."""
        seed = np.asarray(jax.random.bits(self.key, (2,), jnp.uint32))
        return {"seed": seed, "draws": self._pooled(rows)}

    def _learned(self, plan: dict[str, Any]) -> Any:
        self.learning_plan, draws = plan, plan["draws"]
        key = jax.random.wrap_key_data(jnp.asarray(plan["seed"]), impl="threefry2x32")
        centre = own_model(self.model).replace(
            **{n: np.median(a, axis=0) for n, a in draws.items()}
        )
        with self.clock("fitting"):
            return learn_observation(key, centre, self.data, draws)


def _some(key: Array, draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A sample of one unit's fields, from `(draws, units, ...)`."""
    flat = {name: a.reshape(-1, *a.shape[2:]) for name, a in draws.items()}
    return take(flat, numpy_generator(key).integers(len(next(iter(flat.values()))), size=_CLOUD))


@functools.partial(jax.jit, static_argnums=2)
def _values(prior: Hierarchy, positions: Array, num_units: int) -> dict[str, Array]:
    return jax.vmap(lambda position: prior.values(position, num_units))(positions)


@jax.jit
@full_precision
def _kept_paths(target: UnitTarget, position: Array, seeds: Array) -> Array:
    size = sum(int(np.prod(shape)) for _, shape in target.prior.shapes) * len(seeds)
    rows = target.rows(position, position[-size:].reshape(len(seeds), -1))

    def path(key: Array, model: Any, y: Array, guide: Any) -> Any:
        return target.likelihood.replace(guide=guide).estimate(key, model, y)[1]

    return target.data.joined(target.over_units(path, rows, seeds))
