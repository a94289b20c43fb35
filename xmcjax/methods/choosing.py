"""The one chooser: which method runs a verb, and which others a message may recommend."""

import contextlib
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from jax import Array

import xmcjax
from xmcjax.core import errors
from xmcjax.core.errors import HeldWarning, MethodFailedError, UnsupportedModelError
from xmcjax.methods.accuracy import MAX_ERROR, target_error
from xmcjax.methods.attempts import Attempt, Request
from xmcjax.methods.listing import METHODS
from xmcjax.methods.protocol import Method, Verb, as_method, require_service, serves
from xmcjax.runtime.arrays import is_concrete, is_tracing
from xmcjax.runtime.precision import match_data_precision

T = TypeVar("T")
_LOG = logging.getLogger("xmcjax")

_TOLERANCE = 1.5  # a measured error is rough too, so one within this factor of the target will do
_CLEAR_GAIN = 0.8  # forecasts are rough, so an offer must be below this share of the best error


def run_verb(
    verb: Verb, method: Any, model: Any, series: Sequence[Array], run: Callable[[Method], T]
) -> tuple[Method, T]:
    """`run(method)` for the user's method; or for the first default that passes its own check.

    `series` holds y, or all the series of a panel with the longest first.
    """
    if method is None:
        return _Chooser(verb, model, series, math.inf).run(lambda own, _: Attempt(run(own)))
    method = as_method(method)
    with advising(verb, model, series[0], method.name):
        require_service(method, verb)
        match_data_precision(method.keeps_digits)
        return method, run(method)


def run_draws(
    key: Array,
    verb: Verb,
    method: Any,
    model: Any,
    y: Array,
    request: Request,
    attempt: Callable[[Method, Request], Attempt[T]],
) -> tuple[Method, T]:
    """As `run_verb`, but a default must also have an error that is small beside the draws' noise.

    Under `jit` or `vmap` no error can be measured, so the first default that takes the model runs.
    """
    if method is not None or is_tracing():
        return run_verb(verb, method, model, [y], lambda own: attempt(own, request).value)  # type: ignore[arg-type, return-value]
    target = target_error(request.num_draws)
    return _Chooser(verb, model, [y], _TOLERANCE * target).run(
        lambda own, earlier: attempt(own, request._replace(target=target, earlier=earlier))
    )


def listed_methods(verb: Verb) -> Iterator[Method]:
    """Those of `xj.METHODS` that offer what the verb needs, each imported when its turn comes."""
    for entry in METHODS:
        method = getattr(xmcjax, entry)() if isinstance(entry, str) else as_method(entry)
        if serves(method, verb) and verb not in method.unsuited_to:
            yield method


def advising(verb: Verb, model: Any, y: Array, name: str) -> contextlib.AbstractContextManager:
    """A context in which a failure of the method `name` recommends those that take the model."""

    def advice() -> str:
        others = [m.name for m in listed_methods(verb) if m.name != name and _takes(m, model, y)]
        shown = [f"xj.{other}()" if other in METHODS else other for other in others]
        return f"Other methods take this model: {', '.join(shown)}." if shown else ""

    return errors.with_advice(advice)


def _takes(method: Method, model: Any, y: Array) -> bool:
    try:
        method.check(model, y)
    except (ValueError, MemoryError):
        return False
    return True


class _MethodTrial(NamedTuple):
    """One method's attempt, and the warnings that stand if its result is used."""

    method: Method
    attempt: Attempt
    warnings: list[HeldWarning]

    @property
    def passed(self) -> bool:
        return not any(held.is_failed_check for held in self.warnings)

    @property
    def error(self) -> float:
        """By which trials are ranked. One that passes its check ranks before all that fail."""
        error = self.attempt.error if is_concrete(self.attempt.error) else None
        if error is None or math.isnan(error):
            return MAX_ERROR if self.passed else math.inf
        return float(error) + (0.0 if self.passed else MAX_ERROR)


class _Chooser:
    """Tries the listed methods in turn, until one passes its check and reaches the target."""

    def __init__(self, verb: Verb, model: Any, series: Sequence[Array], target: float) -> None:
        self.verb, self.model, self.series, self.target = verb, model, series, target
        self.results: list[_MethodTrial] = []
        self.offers: list[_MethodTrial] = []
        self.failures: list[Exception] = []
        self.refusal = UnsupportedModelError(f"No method in xj.METHODS has {verb.purpose}.")

    def run(self, attempt: Callable[[Method, Any], Attempt]) -> tuple[Method, Any]:
        """`attempt(method, earlier)` runs one method, given the best sample of those before it."""
        for listed in listed_methods(self.verb):
            self._take_offers(listed.worth_trying_above)
            if self._best_error() <= listed.worth_trying_above:
                continue
            if listed.worth_trying_above and not self.verb.falls_back and self._has_failed():
                continue
            self._try(listed, attempt)
            self._take_offers(self.target)
            if any(trial.passed and trial.error <= self.target for trial in self.results):
                break
        self._take_offers(math.inf)
        return self._conclude()

    def _try(self, listed: Method, attempt: Callable[[Method, Any], Attempt]) -> None:
        with self._moving_on(listed), errors.holding_warnings() as held:
            try:
                method = listed.as_default(self.verb, self.model, self.series)
            except UnsupportedModelError as refusal:
                _LOG.debug("%s does not apply: %s", listed.name, refusal)
                self.refusal = refusal
                return
            match_data_precision(method.keeps_digits)
            self._record(_MethodTrial(method, attempt(method, self._best_sample()), held))

    def _has_failed(self) -> bool:
        """Whether some method took the model and ran, without passing its check."""
        return bool(self.results) or any(isinstance(f, MethodFailedError) for f in self.failures)

    def _best_error(self) -> float:
        return min((trial.error for trial in self.results), default=math.inf)

    def _best_sample(self) -> Any:
        samples = [t.attempt.sample for t in self.results + self.offers if t.attempt.sample]
        return min(samples, key=lambda sample: sample.error, default=None)

    def _record(self, trial: _MethodTrial) -> None:
        """This runs while the trial's warnings are still being collected."""
        is_offer = trial.attempt.finish is not None
        if not is_offer and trial.passed and trial.error > MAX_ERROR:
            errors.fail_check(
                f"The draws by {trial.method.name} are off by about {trial.error:.2f} posterior "
                "standard deviations, so they are unreliable."
            )
        (self.offers if is_offer else self.results).append(trial)
        outcome = "forecasts" if is_offer else "reached" if trial.passed else "failed its check at"
        _LOG.debug("%s %s an error of %s", trial.method.name, outcome, trial.attempt.error)

    def _take_offers(self, limit: float) -> None:
        """Finish the offers that forecast an error within `limit`, and clearly the least so far."""
        for offer in sorted(self.offers, key=lambda trial: trial.error):
            if offer.error <= min(limit, _CLEAR_GAIN * self._best_error()):
                self.offers = [other for other in self.offers if other is not offer]
                with self._moving_on(offer.method), errors.holding_warnings() as held:
                    assert offer.attempt.finish is not None
                    self._record(_MethodTrial(offer.method, offer.attempt.finish(), held))

    @contextlib.contextmanager
    def _moving_on(self, method: Method) -> Iterator[None]:
        """Any other exception is the fault of the input, and would stop every method."""
        try:
            yield
        except (MethodFailedError, UnsupportedModelError, MemoryError) as failure:
            _LOG.debug("%s failed: %s", method.name, failure)
            self.failures.append(failure)

    def _conclude(self) -> tuple[Method, Any]:
        if not self.results:  # the last refusal is that of the method that asks least
            raise self.failures[0] if self.failures else self.refusal
        best = min(self.results, key=lambda trial: trial.error)
        if self.failures and not any(t.passed or t.attempt.error for t in self.results):
            raise self.failures[0]  # it names a cause, and nothing speaks for the result
        _LOG.info("The method is %s.", best.method.name)
        with errors.with_advice(lambda: "No other method did better."):
            errors.release_warnings(best.warnings)
        return best.method, best.attempt.value
