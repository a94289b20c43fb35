"""What a saved file calls each class and field, and how an older file becomes today's.

The strings here are in users' files. Moving or renaming something in the code changes only the
other side of a table, and needs no new version.
"""

import dataclasses
import importlib
import sys
from collections.abc import Callable
from typing import Any


@dataclasses.dataclass
class Part:
    """An object as a file describes it, under the file's names.

    A field holds a plain value, a NumPy array, a `Part`, or a tuple or dict of those.
    """

    name: str
    fields: dict[str, Any]


def _to_version_2(part: Part) -> None:
    """Samplers may be fitted near y, and estimate their error."""
    added: dict[str, dict[str, Any]] = {
        "Design": {"near": False},
        "Report": {"error": None, "source": "the model's simulations", "approximate": False},
        "Sampler": {"paths": None},
    }
    part.fields |= added.get(part.name, {})


def _to_version_3(part: Part) -> None:
    """Fits know the labels of their series, and what shorter series look like."""
    added: dict[str, dict[str, Any]] = {
        "Scope": {"columns": (), "first_date": None},
        "Typical": {"shorter": ()},
    }
    part.fields |= added.get(part.name, {})


def _to_version_4(part: Part) -> None:
    """Fits know the names in a dict state. Chains may learn a density, and keep their draws."""
    added = {"Scope": ("state",), "ChainCheckpoint": ("recipe", "draws")}
    part.fields |= dict.fromkeys(added.get(part.name, ()))


def _to_version_5(part: Part) -> None:
    """Fits know the laws of their model, and chains know the call that made them."""
    added = {"Identity": ("laws", "environment", "num_steps"), "ChainCheckpoint": ("origin",)}
    part.fields |= dict.fromkeys(added.get(part.name, ()))


def _to_version_6(part: Part) -> None:
    """Fits know which elements of the state are angles."""
    if part.name == "Scope":
        part.fields["angles"] = None


def _to_version_7(part: Part) -> None:
    """Chains know their series and method, and may have been updated for new data."""
    added = {"Origin": ("series", "labels", "members"), "ChainCheckpoint": ("method", "population")}
    part.fields |= dict.fromkeys(added.get(part.name, ()))


def _to_version_8(part: Part) -> None:
    """A particle filter may have blocks, and an ensemble's tapers may hold what it chose itself."""
    if part.name == "ParticleFilter":
        part.fields["blocks"] = None


FORMAT_VERSION = 8

# MIGRATIONS[n] edits a part of version n - 1, in place, into one of version n. It is called on
# every part of the file, the inner ones first.
MIGRATIONS: dict[int, Callable[[Part], None]] = {
    2: _to_version_2,
    3: _to_version_3,
    4: _to_version_4,
    5: _to_version_5,
    6: _to_version_6,
    7: _to_version_7,
    8: _to_version_8,
}

# The file's name for each class, and where it is defined. Nothing else is ever constructed.
# These are paths so that a file imports only what it holds.
CLASSES = {
    "ChainCheckpoint": "xmcjax.parameters.mcmc.checkpoint.ChainCheckpoint",
    "Channels": "xmcjax.xmc.features.univariate.Univariate",
    "Clones": "xmcjax.xmc.estimators.scikit.Clones",
    "Coding": "xmcjax.learning.coding.Coding",
    "Conditionals": "xmcjax.xmc.approximations.conditionals.Conditionals",
    "Density": "xmcjax.xmc.likelihood.density.ObservationDensity",
    "Design": "xmcjax.xmc.features.covariates.Design",
    "Element": "xmcjax.learning.coding.Element",
    "Ensemble": "xmcjax.xmc.approximations.trees.Trees",
    "EnsembleFilter": "xmcjax.methods.ensemble.online.EnsembleFilter",
    "Experts": "xmcjax.learning.experts.ExpertMixture",
    "FilterMemory": "xmcjax.tasks.filtered.FilterMemory",
    "FilteredStates": "xmcjax.tasks.filtered.FilteredStates",
    "Frame": "xmcjax.xmc.features.linear_start.LinearStart",
    "Gaps": "xmcjax.xmc.features.gaps.Gaps",
    "GridFilter": "xmcjax.methods.grid.online.GridFilter",
    "Head": "xmcjax.xmc.approximations.heads.Head",
    "Identity": "xmcjax.xmc.pipeline.identity.Identity",
    "KalmanFilter": "xmcjax.methods.kalman.online.KalmanFilter",
    "Labels": "xmcjax.core.values.labels.Labels",
    "LawDensity": "xmcjax.densities.density.Density",
    "Layout": "xmcjax.core.values.layout.Layout",
    "Leaves": "xmcjax.xmc.estimators.forest.Leaves",
    "Likelihood": "xmcjax.xmc.likelihood.likelihood.Likelihood",
    "Memory": "xmcjax.xmc.features.encoder.Encoder",
    "Network": "xmcjax.xmc.approximations.network.Network",
    "Neural": "xmcjax.xmc.estimators.neural.Neural",
    "Origin": "xmcjax.parameters.mcmc.origin.Origin",
    "ParticleFilter": "xmcjax.methods.particle.online.ParticleFilter",
    "Planes": "xmcjax.xmc.estimators.linear.Planes",
    "Population": "xmcjax.parameters.mcmc.population.ParameterPopulation",
    "Predictor": "xmcjax.xmc.prediction.predictor.Predictor",
    "PredictorFilter": "xmcjax.xmc.prediction.online.PredictorFilter",
    "Recurrent": "xmcjax.xmc.estimators.recurrent.Recurrent",
    "RegimeFilter": "xmcjax.methods.switching.online.RegimeFilter",
    "Region": "xmcjax.xmc.simulation.region.Region",
    "Regression": "xmcjax.learning.regression.Regression",
    "Regressions": "xmcjax.xmc.approximations.regressions.Regressions",
    "Report": "xmcjax.xmc.report.Report",
    "Sampler": "xmcjax.xmc.sampling.sampler.Sampler",
    "Scaler": "xmcjax.learning.regression.Scaler",
    "Scaling": "xmcjax.xmc.approximations.regressions.Scaling",
    "Scope": "xmcjax.xmc.pipeline.scope.Scope",
    "Sums": "xmcjax.xmc.estimators.boosting.Sums",
    "Tables": "xmcjax.xmc.approximations.tables.Tables",
    "Task": "xmcjax.xmc.approximations.task.Task",
    "Timing": "xmcjax.xmc.features.timing.Timing",
    "Typical": "xmcjax.xmc.pipeline.predictive_range.PredictiveRange",
    "Units": "xmcjax.xmc.simulation.region.LocationScaleFit",
    "Update": "xmcjax.xmc.features.covariates.Update",
}

# The fields that the code calls otherwise, as {class in the file: {in the file: in the code}}.
# Under "Class.field" stand the keys of a dict in that field, as in "ChainCheckpoint.states".
FIELDS: dict[str, dict[str, str]] = {
    "ChainCheckpoint": {"recipe": "learning_plan"},
    "Conditionals": {
        "frames": "starts",
        "frame_index": "start_index",
        "filter_frames": "filter_starts",
        "memory": "encoder",
    },
    "Frame": {"surprise": "innovation", "surprise_range": "innovation_range"},
    "Leaves": {"ensemble": "trees"},
    "Memory": {"clock": "time_embedding"},
    "Network": {"channels": "univariate", "memory": "encoder"},
    "Scope": {"typical": "predictive_range"},
    "Sums": {"ensemble": "trees"},
}

# What `xj.save` takes.
FITS = ("Sampler", "Predictor", "Likelihood", "FilteredStates", "ChainCheckpoint")


def class_named(name: str) -> type:
    """The class that files call `name`."""
    module, _, attribute = CLASSES[name].rpartition(".")
    return getattr(importlib.import_module(module), attribute)


def name_of(cls: type) -> str | None:
    """What files call this very class, if it can be saved."""
    for name, path in CLASSES.items():
        module, _, attribute = path.rpartition(".")
        if getattr(sys.modules.get(module), attribute, None) is cls:
            return name
    return None
