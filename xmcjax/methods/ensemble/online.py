"""The ensemble Kalman filter, one row at a time."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from xmcjax.core.angles import turned_to
from xmcjax.core.shapes import angles, state_spec
from xmcjax.core.values.labels import Labels
from xmcjax.methods.ensemble.forward import (
    EnsembleDiagnostics,
    EnsembleOptions,
    EnsembleRun,
    Note,
    Remedies,
    as_state,
    ensemble_model,
)
from xmcjax.methods.ensemble.health import check_run
from xmcjax.methods.ensemble.inflation import Inflation
from xmcjax.methods.ensemble.limits import Limits
from xmcjax.methods.ensemble.serial import Rounds
from xmcjax.methods.ensemble.settings import EnsembleSettings
from xmcjax.methods.online import OnlineFilter, Stepper, Steps
from xmcjax.methods.particle.feynman_kac import Updated, propagate, update
from xmcjax.methods.particle.forward import summarise
from xmcjax.methods.particle.online import weighted_quantiles
from xmcjax.methods.resampling import shuffled_indices


class EnsembleFilter(OnlineFilter):
    """The options are those of `xj.Ensemble`. The state holds the members `(elements, N)`."""

    num_members: int = struct.field(pytree_node=False)
    linear: bool = struct.field(pytree_node=False)
    iterations: int = struct.field(pytree_node=False)
    inflation: Array
    tapers: Any  # as given; or what the ensemble chose for itself, as a dict that a file can hold

    approximate: ClassVar[bool] = True

    @classmethod
    def of(cls, settings: EnsembleSettings, dtype: Any, levels: tuple, mesh: Any) -> Self:
        inflation, tapers, chosen, neighbours = settings.for_filter()
        if chosen is not None and (chosen.factor > 1 or chosen.adaptive or settings.is_serial):
            own = vars(tapers) if settings.is_serial else {"tapers": tapers}
            inflating = {
                "factor": np.asarray(chosen.factor, dtype),
                "adaptive": np.asarray(chosen.adaptive),
            }
            tapers = own | inflating | {"neighbours": neighbours}  # type: ignore[assignment]
        sizes = settings.num_members, settings.linear, settings.iterations
        return cls(*sizes, jnp.asarray(inflation, dtype), tapers, levels=levels, mesh=mesh)

    @property
    def remedies(self) -> Remedies:
        if not isinstance(own := self.tapers, dict):
            return Remedies(self.inflation, own)
        tapers = own["tapers"]
        if "columns" in own:
            tapers = Rounds(own["columns"], tapers, own["count"])
        chosen = Inflation(own["factor"], own["adaptive"])
        return Remedies(self.inflation, tapers, chosen, own["neighbours"])

    def start(self, model: Any, y: Array) -> dict:
        x = np.zeros((state_spec(model, len(y)).size, self.num_members), y.dtype)
        limits = Limits(x[:, 0], x[:, 0], x[:, 0] > 0)  # type: ignore[arg-type]
        return {"x": x, "log_weights": x[0]} | limits._asdict()

    def stepper(self, key: Array, model: Any, y: Array, first: Array) -> Stepper:
        size, circular, rows = self.num_members, angles(model, 1).state, y.reshape(len(y), -1)
        options = EnsembleOptions(size, self.linear, 0, False, self.iterations, self.devices)
        filtering, begin = ensemble_model(model, 1, rows, options, self.remedies, first)

        def step(key: Array, state: dict, t: Array) -> tuple[dict, Steps]:
            move_keys, keys = jax.random.split(key, (2, 4))

            def move() -> tuple:
                note = Note(None, Limits(*(state[name] for name in Limits._fields)), None, None)
                last = Updated((state["x"],), state["log_weights"], jnp.zeros(()), note)
                given = move_keys, rows[t - 1 - first], t - 1
                return propagate(move_keys[0], filtering, last, given, not self.linear)[0]

            members, log_weights = jax.lax.cond(t == 0, lambda: begin(move_keys[0]), move)
            now = update(filtering, members, log_weights, (keys, rows[t - first], t))
            x, note = now.particles[0], now.note
            if isinstance(self.remedies.tapers, Rounds):  # in linear memory, and on one turn
                mean, spread = x.mean(axis=1), {"variance": x.var(axis=1, ddof=1)}
            else:
                mean, cov, _ = summarise(x.T, now.log_weights, circular)
                spread = {"cov": cov * size / (size - 1)}
            report = spread | {
                "mean": turned_to(mean, 0.0, circular),
                "quantiles": weighted_quantiles(x.T, now.log_weights, self.levels, circular),
                "log_term": note.log_fit,
            }
            state = {"x": x, "log_weights": now.log_weights} | note.limits._asdict()
            return state, report | note.signs._asdict()

        return step

    def check(self, model: Any, steps: Steps, labels: Labels, first_new: int) -> None:
        signs = EnsembleDiagnostics(*(steps[name] for name in EnsembleDiagnostics._fields))
        spread = steps["variance"] if "variance" in steps else steps["cov"].diagonal(0, 1, 2)
        run = EnsembleRun(steps["mean"], spread, None, None, None, None, None, signs)  # type: ignore[arg-type]
        check_run(run, type(model).__name__, labels)

    def draw(self, key: Array, model: Any, state: dict, count: int) -> Array:
        spec, chosen = state_spec(model, 1), shuffled_indices(key, state["log_weights"], count)
        return as_state(spec, state["x"].T[chosen]).reshape(count, *spec.shape).astype(spec.dtype)

    def state_size(self, state: dict) -> int:
        return len(state["x"])
