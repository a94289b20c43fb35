"""The errors and the warning that callers may want to catch."""

import collections
import contextlib
import contextvars
import functools
import inspect
import itertools
import logging
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")
_GIVEN: contextvars.ContextVar[set[str] | None] = contextvars.ContextVar("given", default=None)
# A program that has failed may run on and raise again, so each exception travels under its own tag.
_CARRIED: collections.deque[tuple[str, BaseException]] = collections.deque(maxlen=64)
_TAGS = itertools.count()
_CARRIER = "The simulator of an xj.External raised"
_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


class UnsupportedModelError(ValueError):
    """The model lacks something that the method needs, such as a density."""


class MethodFailedError(ValueError):
    """A method that takes the model could not handle this series. Another method may."""


class ReliabilityWarning(UserWarning):
    """A result was computed, but there is a sign that it cannot be trusted."""


class HeldWarning(NamedTuple):
    """A warning that `holding_warnings` kept back."""

    message: str
    once: bool = False
    is_failed_check: bool = False


_HELD = contextvars.ContextVar[list[HeldWarning] | None]("held", default=None)
_ADVICE = contextvars.ContextVar[Callable[[], str]]("advice", default=str)


def warn(message: str, *, once: bool = False) -> None:
    """Issue a `ReliabilityWarning` that points at the caller's line outside this package.

    `once` suits a check that one call of the user's reaches several times; see `one_call`.
    """
    if (held := _HELD.get()) is not None:
        return held.append(HeldWarning(message, once))
    if once and (given := _GIVEN.get()) is not None:
        if message in given:
            return
        given.add(message)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ReliabilityWarning, stacklevel=level)


def fail_check(message: str) -> None:
    """Warn that a method's check of its own result has failed, where another method may do better.

    If the method was a default, the chooser tries the next one instead of warning. Otherwise the
    warning names the other methods that take the model, so `message` should name none.
    """
    if (held := _HELD.get()) is not None:
        return held.append(HeldWarning(message, is_failed_check=True))
    warn(f"{message} {_ADVICE.get()()}".strip())


@contextlib.contextmanager
def holding_warnings() -> Iterator[list[HeldWarning]]:
    """Collect this thread's warnings in a list, since their result may yet be discarded."""
    held: list[HeldWarning] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def release_warnings(held: list[HeldWarning]) -> None:
    """Issue the warnings that were kept back, since their result is used after all."""
    for message, once, is_failed_check in held:
        if is_failed_check:
            fail_check(message)
        else:
            warn(message, once=once)


@contextlib.contextmanager
def with_advice(advice: Callable[[], str]) -> Iterator[None]:
    """Add the sentence `advice()` to every refusal, failure and failed check of a method."""
    outermost = _ADVICE.get() is str
    token = _ADVICE.set(advice if outermost else _ADVICE.get())
    try:
        yield
    except (UnsupportedModelError, MethodFailedError) as error:
        if outermost:
            error.args = (f"{error} {advice()}".strip(),)
        raise
    finally:
        _ADVICE.reset(token)


def one_call(function: Callable[P, R]) -> Callable[P, R]:
    """Marks a verb. It runs `in_needed_precision`, and raises what `carrying_errors` carried.

    A warning with `once` is not repeated within it. Python's own record of warnings would not do,
    since that is lost at each change of its filters, which imports make.
    """
    from xmcjax.runtime.precision import in_needed_precision  # reading a file loads no JAX

    run = in_needed_precision(function)

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        given = _GIVEN.get()
        token = _GIVEN.set(set() if given is None else given)
        try:
            return run(*args, **kwargs)
        except Exception as error:
            text = str(error)
            carried = [original for tag, original in list(_CARRIED) if tag in text]
            if not carried:
                raise
        finally:
            _GIVEN.reset(token)
        _CARRIED.clear()
        raise carried[0]

    return wrapped


@contextlib.contextmanager
def carrying_errors() -> Iterator[None]:
    """For the user's code inside a compiled program, of whose exception JAX keeps only the text.

    The verb that ran the program raises the exception itself.
    """
    try:
        yield
    except BaseException as error:
        tag = f"{_CARRIER} error {next(_TAGS)}:"
        _CARRIED.append((tag, error))
        logging.getLogger("jax._src.callback").addFilter(_is_not_carried)
        raise RuntimeError(f"{tag} {error!r}") from error


def _is_not_carried(record: logging.LogRecord) -> bool:
    """JAX would print the traceback a second time."""
    return not (record.exc_info and _CARRIER in str(record.exc_info[1]))
