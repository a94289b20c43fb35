"""What the verbs may ask of a method. They ask nothing else, and never its class."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
from jax import Array

from xmcjax.core.errors import UnsupportedModelError
from xmcjax.core.model import StateSpaceModel
from xmcjax.core.paths import Paths
from xmcjax.core.values.labels import Labels
from xmcjax.methods.attempts import Attempt, Request, draw_unweighted, pool_runs
from xmcjax.methods.online import OnlineFilter
from xmcjax.methods.path_move import FreshDraw, PathMove


class Verb(NamedTuple):
    """What a verb needs of a method.

    Attributes:
        members: of `Method`, of which a method must offer at least one.
        purpose: what they give, in words.
        varies: whether the model's parameters will change while the method runs.
        learns: whether the verb can learn a density for an observation that has none.
        falls_back: whether a method that is tried only above some error may replace one that has
            failed. It may not where its own result is coarser, and has no check.
    """

    members: tuple[str, ...]
    purpose: str
    varies: bool = False
    learns: bool = False
    falls_back: bool = True


SMOOTH = Verb(("draw",), "draws of paths")
FORECAST = Verb(("draw", "draw_with_observations"), "draws of the last state")
IMPUTE = Verb(("draw", "draw_with_observations"), "draws of the gaps")
FILTER = Verb(("online_filter",), "filter", learns=True)
RESIDUALS = Verb(("one_step",), "law of y[t] given the past", learns=True, falls_back=False)
ESTIMATE = Verb(
    ("estimate", "log_likelihood"), "differentiable likelihood", varies=True, falls_back=False
)
PATH_KERNEL = Verb(("path_move",), "exact update of a path", varies=True)
POSTERIOR = Verb(
    ("log_likelihood", "likelihood_and_path", "fit_for_chain"),
    "likelihood for a chain",
    varies=True,
    learns=True,
)


class OneStep(NamedTuple):
    """What a filter makes of each observation, given those before it."""

    values: Array  # the quantile residuals, (T, columns)
    log_terms: Array  # log p(y[t] | y[:t])
    ess: Array  # of each step's weights; infinite where there are none
    beyond: Array | None = None  # whether a value lay outside all its simulations, as `values`
    diffuse: Array | None = None  # the values that are NaN because the start is still diffuse
    joint: bool = False  # whether a column is judged given the earlier ones, whatever the laws
    approximate: bool = False


class ChainSizes(NamedTuple):
    """How many draws or particles one estimate of the likelihood may have in a chain."""

    first: int  # with which the warm-up starts
    least: int
    cheap: int  # up to which they cost little beside the work that they share
    most: int
    cheap_variance: float  # of the log estimate, which is worth having while they are cheap
    chosen: int | None = None  # by the user, so that it is not tuned
    serial: bool = False  # whether a CPU runs several estimates faster in turn than under vmap


class Method:
    """The base class of every method: a frozen dataclass of options.

    A subclass overrides what it can compute, and is then offered to the verbs that need it. `draw`
    and `log_likelihood` are enough for most. Unless a member says otherwise, it gets a checked
    model, and y as floats `(T, *observation_shape)` with NaN in the gaps.

    Attributes:
        exact: whether its draws follow p(x | y) exactly, and independently.
        keeps_digits: whether a verb runs in float64 for it, unless y is in float32.
        worth_trying_above: as a default, it is tried only while the error of every earlier
            method is above this one.
        unsuited_to: verbs for which it is neither chosen nor recommended, though it could run.
        simulates: whether it runs the model's simulators, and so keeps the user's precision. The
            other methods estimate parameters in float64.
        is_smooth: whether its `log_likelihood` is smooth in the model for a fixed key. If not,
            `xj.estimate` searches by iterated filtering.
        weighs_particles: whether it needs no density but the observation's. As a default it then
            takes a model without one too, under a verb that can learn it.
        terms_approximation: what `log_terms` rests on, if it is not the method's own likelihood.
    """

    exact: ClassVar[bool] = False
    keeps_digits: ClassVar[bool] = False
    worth_trying_above: ClassVar[float] = 0.0
    unsuited_to: ClassVar[tuple[Verb, ...]] = ()
    simulates: ClassVar[bool] = False
    is_smooth: ClassVar[bool] = True
    weighs_particles: ClassVar[bool] = False
    terms_approximation: ClassVar[str] = ""

    @property
    def name(self) -> str:
        """By which results and messages know it."""
        return type(self).__name__

    @property
    def approximate(self) -> bool:
        """Whether its likelihood has an error that no number of draws removes."""
        return False

    @property
    def needs_key(self) -> bool:
        """Whether a NumPyro model must fix the random numbers of `log_likelihood`."""
        return False

    @property
    def for_one_series(self) -> bool:
        """Whether it was fitted for one series, and serves no other."""
        return False

    @property
    def devices(self) -> Any:
        """The mesh over which its draws are spread, if there is one."""
        return None

    def offers(self, member: str) -> bool:
        """Whether it has its own version of this member."""
        own = getattr(type(self), member) is not getattr(Method, member)
        return own or (member == "path_move" and self.exact and self.offers("draw"))

    # Which models it takes

    def check(self, model: Any, y: Array) -> None:
        """Raise `xj.UnsupportedModelError`, naming what the model lacks, unless it is taken."""

    def as_default(self, verb: Verb, model: Any, series: Sequence[Array]) -> "Method":
        """The method to run where the user names none; or `xj.UnsupportedModelError`.

        A default may ask more of a model than `check` does. `series` are all those of a panel,
        with the longest first.
        """
        for y in series:
            self.check(model, y)
        return self

    def align(self, y: Any) -> Any:
        """The user's series, not yet checked, with its columns in the order that a fit expects."""
        return y

    # Paths

    def draw(self, key: Array, model: Any, y: Array, num_draws: int) -> Paths:
        """Paths from p(x | y), which may have weights, with their `error` if that is known."""
        raise NotImplementedError

    def attempt_draws(self, key: Array, model: Any, y: Array, request: Request) -> Attempt[Paths]:
        """Paths of equal weight, with a measured error if the request has a target.

        Unless `draw` knows its error, this version measures it from independent runs.
        """

        def draw(key: Array, num_draws: int) -> Paths:
            return draw_unweighted(key, self.draw, model, y, num_draws)

        if request.target is not None and not self.exact:
            return pool_runs(key, draw, request)
        paths = draw(key, request.num_draws)
        return Attempt.of(paths.replace(error=0.0) if self.exact else paths)

    def draw_with_observations(
        self, key: Array, model: Any, y: Array, params: dict, num_draws: int, horizon: int
    ) -> tuple[Array, Array]:
        """States and observations over the `horizon` after y; if that is 0, over y and its gaps.

        `params` holds each draw's own values of some fields. The verbs use this for an exact
        method, and for a model that is not Markov. Otherwise they simulate y from the paths.
        """
        raise NotImplementedError

    def path_move(self, model: Any, y: Array, block_size: int, num_tries: int) -> PathMove:
        """A Markov step that leaves p(x | y) invariant. That of an exact method is a fresh draw."""
        self.check(model, y)
        return FreshDraw(self)

    # Filtering

    def online_filter(self, key: Array, model: Any, y: Array, levels: tuple) -> OnlineFilter:
        """A filter that is set up for y, and reports the quantiles at these levels."""
        raise NotImplementedError

    def forecasts_online(self, model: Any) -> bool:
        """Whether the state of its `online_filter` gives forecasts of y."""
        return isinstance(model, StateSpaceModel)

    def one_step(self, key: Array, model: Any, y: Array, labels: Labels) -> OneStep:
        """Each observation against its prediction. `labels` name the steps in a message."""
        raise NotImplementedError

    # Likelihoods

    def log_likelihood(self, key: Any, model: Any, y: Any) -> Array:
        """log p(y), or the log of an unbiased estimate. `xj.estimate` differentiates it."""
        raise NotImplementedError

    def log_likelihood_se(self, key: Array, model: Any, y: Array) -> float | None:
        """The Monte Carlo standard error of `log_likelihood`, if it has one."""
        return None

    def log_terms(self, key: Any, model: Any, y: Any) -> Array:
        """log p(y[t] | y[:t]) for each t."""
        raise NotImplementedError

    def chain_sizes(self, model: Any, y: Array) -> ChainSizes | None:
        """The sizes of `likelihood_and_path`; or None, if a chain is to use `log_likelihood`."""
        return None

    def likelihood_and_path(
        self, key: Array, model: Any, y: Array, size: int, guide: Any
    ) -> tuple[Array, Array]:
        """The log of an unbiased estimate of p(y), and a path that is properly weighted by it."""
        raise NotImplementedError

    def guide(self, model: Any, y: Array) -> Any:
        """Work at central parameters, from which `likelihood_and_path` starts at nearby ones."""
        return None

    # Searches for parameters

    def estimate(
        self,
        key: Array,
        model: Any,
        y: Any,
        free: Any,
        max_iterations: int | None,
        progress: bool | None,
    ) -> Any:
        """A search of its own, in place of the maximisation of `log_likelihood`."""
        raise NotImplementedError

    def unit_surface(
        self, key: Array, units: Any, max_iterations: int | None, progress: bool | None
    ) -> tuple[Any, Any, list[float]]:
        """For free `xj.PerUnit` fields: the units' likelihoods, a point near the top, and a trace.

        A method that has a search of its own needs this. Newton's method then finishes it.
        """
        raise NotImplementedError

    def profile_heights(
        self,
        key: Array,
        model: Any,
        y: Any,
        free: Any,
        starts: Any,
        held: int,
        sds: Any,
        tick: Callable[[], Any],
    ) -> Any:
        """From each of `starts`, the greatest log-likelihood with the coordinate `held` fixed."""
        raise NotImplementedError

    # Methods that are fitted before they are used

    def fit_ahead(
        self,
        key: Array,
        model: Any,
        *,
        y: Any = None,
        num_steps: int | None = None,
        mesh: Any = None,
        measure_error: bool = True,
    ) -> "Method":
        """The fitted method, for the user's series `y` or for any of `num_steps` steps.

        A caller that measures the error itself passes `measure_error=False`.
        """
        return self

    def fit_for_chain(
        self,
        key: Array,
        model: Any,
        y: Array,
        prior: Any,
        exact: bool | None,
        progress: bool | None,
    ) -> "Method":
        """The fitted method that gives a chain its likelihood, for all parameters of the prior."""
        return self

    def refine(self, key: Array, model: Any, draws: dict, *, method: Any = None) -> "Method":
        """The fitted method, trained further on parameters around `draws`."""
        raise NotImplementedError

    def trained_on(self, model: Any) -> Any:
        """Whether the model's parameters are among those that it was fitted for. It is traced."""
        return True

    def check_varying(self, model: Any, names: Iterable[str]) -> None:
        """Raise `ValueError` unless it was fitted for this model, at any values of these fields."""

    def calibration_cases(
        self, keys: Any, model: Any, num_steps: int | None, num_series: int, num_draws: int
    ) -> tuple[Any, Callable[[Array, int], Array]]:
        """True states `(T, elements, series)` that suit the fit, and `draw(key, i)` for each."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class _Wrapped(Method):
    """Any object with a `draw` or a `log_likelihood`, which needs no base class."""

    inner: Any = dataclasses.field(compare=False)
    identity: Hashable  # by which compiled programs know it

    @property
    def name(self) -> str:
        return type(self.inner).__name__

    @property
    def approximate(self) -> bool:
        return getattr(self.inner, "approximate", False)

    def offers(self, member: str) -> bool:
        return member in ("draw", "log_likelihood") and hasattr(self.inner, member)

    def draw(self, key: Array, model: Any, y: Array, num_draws: int) -> Paths:
        return self.inner.draw(key, model, y, num_draws)

    def log_likelihood(self, key: Any, model: Any, y: Any) -> Array:
        return self.inner.log_likelihood(key, model, y)


def as_method(given: Any) -> Method:
    """What the user passed as `method=`, or a `TypeError`."""
    if isinstance(given, Method):
        return given
    if isinstance(given, type):
        raise TypeError(f"Pass a method object, {given.__name__}(), not its class.")
    if not (hasattr(given, "draw") or hasattr(given, "log_likelihood")):
        raise TypeError(f"method must be a method object, such as xj.Kalman(); got {given!r}.")
    return _Wrapped(given, given if is_value(given) else object())


def serves(method: Method, verb: Verb) -> bool:
    """Whether the method offers what the verb needs."""
    return any(map(method.offers, verb.members))


def require_service(method: Method, verb: Verb) -> None:
    """Refuse a method that offers nothing that the verb can use."""
    if not serves(method, verb):
        raise UnsupportedModelError(f"{method.name} has no {verb.purpose}.")


def is_value(method: Any) -> bool:
    """Whether it is immutable and compared by its options, so that calls can share a program."""
    return dataclasses.is_dataclass(method) and isinstance(method, Hashable)


def split_for_jit(method: Method) -> tuple[Any, Any]:
    """`(method, None)` if it is to be a static argument, and `(None, method)` if it has arrays."""
    return (method, None) if jax.tree_util.all_leaves([method]) else (None, method)
