"""`xmcjax models`, and the model that --model and --param name."""

import dataclasses
import importlib.util
import inspect
import json
import re
import sys
import textwrap
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import xmcjax as xj
from xmcjax.cli.outputs import check_not_read, watch_reading
from xmcjax.cli.settings import check_names, keywords_of, parse_pairs
from xmcjax.core.model import Model

_REQUIRED = inspect.Parameter.empty


def run(options: Namespace) -> None:
    """List the models with their parameters, or give one's whole description."""
    if options.model:
        source = _find(options.model)
        about = inspect.getdoc(type(source) if isinstance(source, Model) else source) or ""
        print(f"{options.model}\n\n{about}\n\n{_parameters(source)}")
        return
    for name, cls in _catalogue().items():
        about = " ".join((inspect.getdoc(cls) or "").partition("\n\n")[0].split())
        print(f"{name}\n{_wrap(about)}\n{_wrap(_parameters(cls))}")
    print("\n`xmcjax models NAME` gives the equations. --model also takes FILE.py:NAME.")


def given_parameters(options: Namespace) -> dict[str, Any]:
    """Those of --load-params, and over them those of --param."""
    stored = {}
    if options.load_params:
        try:
            stored = json.loads(Path(options.load_params).read_bytes())
        except ValueError:
            stored = None  # type: ignore[assignment]
        if not isinstance(stored, dict):
            raise ValueError(f'{options.load_params} is not JSON such as {{"phi": 0.9}}.')
    return stored | parse_pairs(options.param, "--param")


def build_model(options: Namespace) -> Model:
    """The model at its parameters."""
    if options.model is None:
        raise ValueError("Name a model with --model. `xmcjax models` lists them.")
    values = given_parameters(options)
    watch_reading(options)
    model = _build(_find(options.model), values, options)
    check_not_read(options)
    return model


def _build(source: Any, values: dict[str, Any], options: Namespace) -> Model:
    if inspect.isfunction(source) and getattr(options, "save_params", None):
        raise ValueError(
            f"--save-params keeps a model's fields, but {options.model} is a function, which "
            "would take them for its arguments. Name a model or its class, or use --out."
        )
    defaults = _defaults(source)
    check_names(values, list(defaults), options.model, "--param")
    if absent := [n for n, value in defaults.items() if value is _REQUIRED and n not in values]:
        raise ValueError(f"{options.model} needs --param {' '.join(f'{n}=...' for n in absent)}")
    for field in dataclasses.fields(source) if dataclasses.is_dataclass(source) else ():
        if field.name in values:
            values[field.name] = _field_value(field, values[field.name])
    if isinstance(source, Model):
        return source.replace(**values)
    if not isinstance(model := source(**values), Model):
        raise TypeError(f"{options.model} gives a {type(model).__name__}, not a model.")
    return model


def _field_value(field: dataclasses.Field, value: Any) -> Any:
    if not field.metadata.get("pytree_node", True):
        return tuple(value) if isinstance(value, list) else value  # static fields are hashed
    try:
        if not isinstance(value, dict):
            np.asarray(value, float)
    except (TypeError, ValueError):
        raise ValueError(
            f"--param {field.name} must be a number such as 0.9, or an array such as "
            f"[[1,0],[0,1]] with no spaces; got {value!r}."
        ) from None
    return value


def _catalogue() -> dict[str, type]:
    classes = [getattr(xj.models, name) for name in xj.models.__all__]  # type: ignore[attr-defined]
    classes += [xj.LinearGaussian, xj.SwitchingLinear]
    named = {re.sub("(?<=[a-z])(?=[A-Z])", "-", cls.__name__).lower(): cls for cls in classes}
    return dict(sorted(named.items()))


def _find(name: str) -> Any:
    """A ready-made class; or a class, a model or a function that returns one, from a file."""
    file, colon, attribute = name.rpartition(":")
    if colon and file.endswith(".py") and attribute:
        return _from_file(Path(file), attribute)
    if ".py" in name:
        raise ValueError(f"--model takes a file and a name in it, as in my.py:MyModel; got {name}.")
    catalogue = _catalogue()
    for known, cls in catalogue.items():
        if known.replace("-", "") == re.sub("[-_]", "", name).lower():
            return cls
    raise ValueError(f"There is no model {name!r}. Use {', '.join(catalogue)} or FILE.py:NAME.")


def _from_file(path: Path, name: str) -> Any:
    path.open("rb").close()  # a missing file gets Python's own error
    spec = importlib.util.spec_from_file_location(f"_xmcjax_model_{path.stem}", path.resolve())
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.resolve().parent))  # it may import its neighbours
    try:
        spec.loader.exec_module(module)
    finally:
        sys.path.remove(str(path.resolve().parent))
    source = getattr(module, name, None)
    if not (_is_model(source) or inspect.isfunction(source)):
        found = ", ".join(n for n, value in vars(module).items() if _is_model(value)) or "none"
        raise ValueError(f"{path} has no model {name}. Its models: {found}.")
    return source


def _is_model(value: Any) -> bool:
    return isinstance(value, Model) or (isinstance(value, type) and issubclass(value, Model))


def _defaults(source: Any) -> dict[str, Any]:
    if isinstance(source, Model):
        return {name: getattr(source, name) for name in keywords_of(type(source))}
    return keywords_of(source)


def _parameters(source: Any) -> str:
    def show(name: str, value: Any) -> str:
        if value is _REQUIRED:
            return name
        if isinstance(value, float):
            return f"[{name}={value:g}]"
        plain = isinstance(value, int | str | tuple | None)
        text = json.dumps(value, separators=(",", ":"), default=str).strip('"') if plain else "..."
        return f"[{name}={'none' if value is None else text}]"

    return "--param " + " ".join(show(*item) for item in _defaults(source).items())


def _wrap(text: str) -> str:
    return textwrap.fill(text, 100, initial_indent="    ", subsequent_indent="    ")
