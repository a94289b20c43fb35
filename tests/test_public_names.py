"""The public names are a promise: `signatures.txt` pins them, and the manual lists them.

After a deliberate change, rewrite the file: python tests/test_public_names.py
"""

import dataclasses
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import xmcjax as xj
from xmcjax.xmc.approximations.conditionals import Steps

ROOT, PINNED = Path(__file__).parents[1], Path(__file__).with_name("signatures.txt")
# Results that users get, but do not construct. Their methods and fields are promised too.
INTERNAL = "FilteredStates.steps", "FilteredStates.source", "FilteredStates.memory"
RESULTS = (
    "tasks.comparing.Comparison tasks.summary.Summary parameters.bootstrap.Bootstrap "
    "parameters.results.Estimate parameters.mcmc.posterior.Posterior "
    "methods.kalman.moments.Filtered methods.kalman.moments.Smoothed "
    "methods.kalman.moments.ForecastMoments methods.grid.marginals.GridMarginals "
    "methods.switching.results.SmoothedRegimes methods.spdk.method.Approximation "
    "methods.particle.marginals.ParticleMarginals tasks.calibration.Calibration "
    "xmc.likelihood.likelihood.Likelihood xmc.report.Report "
    "methods.switching.results.RegimeMoments parameters.mcmc.joint.JointKernel "
    "parameters.mcmc.joint.JointState parameters.mcmc.joint.JointInfo "
    "parameters.mcmc.path.PathKernel methods.path_move.PathInfo "
    "tasks.filtered.FilteredStates tasks.backtesting.Backtest tasks.news.impacts.News "
    "parameters.profiles.result.Profile tasks.studying.Study tasks.results.Forecast "
    "tasks.results.Imputation tasks.residuals.Residuals methods.ensemble.method.EnsembleMarginals "
)
# Their fields are what they are made of, and may change.
FITS = ("Sampler", "Predictor", "Likelihood", "JointKernel", "PathKernel")
# Members by which the library's parts read each other.
HOOKS = (
    "check_predictor",
    "check_sampler",
    "evaluate",
    "factor_form",
    "fit",
    "keep_fallback",
    "for_likelihood",
    "for_predictor",
    "labels",
    "predictor_window",
    "refuse_start",
    "run",
    "sampler_window",
    "setting_pairs",
    "has_intercepts",
    "noiseless_form",
    "parts",
    "signal_at",
    "step_shapes",
    "system",
    "validate_form",
    "varying",
)
# Members that a protocol describes once, for all the classes that have them.
PROTOCOLS = (
    *("initial", "transition", "observation", "simulate_path", "validate", "response"),
    *("linear_form", "signal_form", "switching_form", "intercepts"),
    *("regress", "suggest", "choose", "part"),
    *(name for name in vars(xj.Method) if name not in ("log_likelihood", "refine")),
)


def exports(module=xj, prefix=""):
    for name in sorted(module.__all__):
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from exports(value, f"{name}.")
        else:
            yield prefix + name, value


def signature(function):
    """Names, kinds and defaults, without the annotations, which differ between versions."""
    parameters = [
        p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()
    ]
    return re.sub(r" at 0x\w+", "", str(inspect.Signature(parameters)))


def is_for_the_verbs(cls, member):
    """`xj.Method` shows its members once. A method shows only those that users call themselves."""
    if cls is xj.Method or not issubclass(cls, xj.Method) or member not in vars(xj.Method):
        return False
    is_own = getattr(cls, member) is not getattr(xj.Method, member)
    return not (is_own and member in ("draw", "log_likelihood", "refine"))


def members(name, cls):
    fields = set(getattr(cls, "_fields", ()))
    if dataclasses.is_dataclass(cls):
        fields = {field.name for field in dataclasses.fields(cls)}
    for member in sorted(set(dir(cls)) | fields):
        owner = next((base for base in cls.__mro__ if member in vars(base)), cls)
        if (
            member.startswith("_")
            or member in ("replace", *HOOKS)
            or "xmcjax" not in owner.__module__
            or is_for_the_verbs(cls, member)
            or f"{name}.{member}" in INTERNAL
        ):
            continue
        if member in fields:
            yield from [f"{name}.{member}"] * (cls.__name__ not in FITS or member == "report")
        elif inspect.isroutine(value := getattr(cls, member)):
            yield f"{name}.{member}{signature(value)}"
        elif isinstance(value, property):
            yield f"{name}.{member}"


def results():
    for place in RESULTS.split():
        module, _, name = place.rpartition(".")
        yield name, getattr(importlib.import_module(f"xmcjax.{module}"), name)


def call_of(name, value):
    """The signature, if users call it."""
    built = not issubclass(value, Exception) if inspect.isclass(value) else callable(value)
    return signature(value) if built and name not in FITS else ""


def describe():
    for name, value in exports():
        yield name + call_of(name, value)
        if inspect.isclass(value):
            yield from members(name, value)
    for name, cls in results():
        yield from members(name, cls)
    # What `Sampler.conditionals_at` gives.
    yield from (f"Steps.{f.__name__}{signature(f)}" for f in (Steps.draw, Steps.log_prob))


def test_the_signatures_are_those_that_are_pinned():
    assert list(describe()) == PINNED.read_text("utf-8").splitlines()


def test_the_manual_lists_every_name():
    page = (ROOT / "docs" / "reference" / "index.md").read_text("utf-8")
    listed = re.findall(r"`([\w.]+)[^`]*`", "".join(re.findall(r"^\| `.*? \|", page, re.M)))
    assert sorted(listed) == sorted(name for name, _ in exports())


def test_every_function_documents_its_arguments_and_its_result():
    functions = {n: v for n, v in exports() if callable(v) and not inspect.isclass(v)}
    for name, cls in [pair for pair in [*exports(), *results()] if inspect.isclass(pair[1])]:
        for line in members(name, cls) if cls is not xj.Method else ():
            if "(" in line and (member := line.split("(")[0].split(".")[-1]) not in PROTOCOLS:
                functions[f"{name}.{member}"] = getattr(cls, member)
    assert {"smooth", "random.gamma", "Paths.mean", "Estimate.profile"} < functions.keys()
    for name, function in functions.items():
        before, _, result = (inspect.getdoc(function) or "").partition("\nReturns:\n")
        entries = re.findall(r"^    (\w[\w, ]*): ", before.partition("\nArgs:\n")[2], re.M)
        described = {word for entry in entries for word in entry.split(", ")}
        assert result and described == inspect.signature(function).parameters.keys() - {"self"}, (
            name
        )


def test_the_import_is_light_and_needs_no_extra():
    script = """
import sys, xmcjax as xj
assert "jax" not in sys.modules
sys.modules.update(dict.fromkeys("arviz cma lightgbm optuna sklearn skops statsmodels".split()))
for module in (xj, xj.models, xj.estimators, xj.mcmc):
    [getattr(module, name) for name in module.__all__]
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


if __name__ == "__main__":
    PINNED.write_text("\n".join(describe()) + "\n", "utf-8")
