"""From NAME=VALUE arguments to the keywords of a model or a method."""

import dataclasses
import inspect
import json
import types
import typing
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax

import xmcjax as xj
from xmcjax.cli.parser import METHODS

_WORDS = {"true": True, "false": False, "none": None}
_KINDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number such as 0.5 or 2e9",
    types.NoneType: "none",
}


def parse_pairs(pairs: Sequence[str], flag: str) -> dict[str, Any]:
    """Numbers, lists, true, false and none; anything else stays text."""
    values: dict[str, Any] = {}
    for pair in pairs:
        name, equals, text = (part.strip() for part in pair.partition("="))
        if not (name and equals and text):
            raise ValueError(f"{flag} takes NAME=VALUE with no space around =; got {pair!r}.")
        if (name := name.replace("-", "_")) in values:
            raise ValueError(f"{flag} gives {name} twice. Keep one.")
        values[name] = _value(text)
    return values


def _value(text: str) -> Any:
    for parse in (json.loads, float):
        try:
            return parse(text)
        except ValueError:
            continue
    return _WORDS.get(text.lower(), text)


def keywords_of(function: Callable) -> dict[str, Any]:
    """Each keyword's default; `inspect.Parameter.empty` if it has none."""
    parameters = inspect.signature(function).parameters.values()
    return {
        p.name: p.default for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    }


def check_names(given: Mapping[str, Any], known: Sequence[str], owner: str, flag: str) -> None:
    for name in given:
        if name not in known:
            choices = f"It takes {', '.join(known)}." if known else "It takes none."
            raise ValueError(f"{owner} has no {flag} {name}. {choices}")


def _check_kind(name: str, value: Any, annotation: Any) -> None:
    """Refuse what is no flag or number where only those serve: as a flag, any text is true."""
    union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    kinds = typing.get_args(annotation) if union else (annotation,)
    if set(kinds) <= set(_KINDS):
        number = type(value) in (int, float) and (int in kinds or float in kinds)
        if not (number or type(value) in kinds or (bool in kinds and value in (0, 1))):
            wanted = " or ".join(_KINDS[kind] for kind in kinds)
            raise ValueError(f"--option {name} must be {wanted}; got {value!r}.")


def build_method(options: Namespace) -> Any:
    """The method object that --method and --option name; None leaves the choice to the verb."""
    if options.method is None:
        if options.option:
            raise ValueError("--option belongs to a method. Name it with --method.")
        return None
    cls = getattr(xj, METHODS[options.method])
    known = [field.name for field in dataclasses.fields(cls)]
    values, parameters = parse_pairs(options.option, "--option"), inspect.signature(cls).parameters
    check_names(
        values,
        [n for n in known if n not in ("progress", "mesh")],
        f"--method {options.method}",
        "--option",
    )
    for option, value in values.items():
        _check_kind(option, value, parameters[option].annotation)
    if "estimator" in values:
        names = {name.lower(): name for name in xj.estimators.__all__}
        if (name := names.get(str(values["estimator"]).lower())) is None:
            raise ValueError(f"estimator must be one of {', '.join(names)}.")
        values["estimator"] = getattr(xj.estimators, name)()
    if "progress" in known:
        values["progress"] = show_progress(options)
    return cls(**values)


def precision(options: Namespace) -> Any:
    """The context in which a command computes."""
    return jax.enable_x64(options.float64 or jax.enable_x64.value)


def show_progress(options: Namespace) -> bool | None:
    """A bar in a terminal only, since it would clutter a log."""
    return False if options.quiet else None
