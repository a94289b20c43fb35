"""Released files open in a code whose names and fields have changed."""

import dataclasses
import sys
import types
from pathlib import Path

import jax
import numpy as np
import pytest

import xmcjax as xj
from xmcjax.io import schema
from xmcjax.io.saved import read_description
from xmcjax.learning import networks

FOLDER = Path(__file__).with_name("fits")
FOREST, GAPPED = FOLDER / "v1-sampler-forest.xmc", FOLDER / "v1-sampler-missing-rate.xmc"
# The oldest files of version 1 lack these fields, and get their defaults.
OPTIONAL = {"Network": {"weighted": False}, "Task": {"values": ()}}


def described(path):
    def complete(items):
        part = dict(items)
        fields = OPTIONAL.get(part["name"], {}) | part["fields"]
        if hasattr(index := fields.get("index"), "dtype") and part["name"] == "Labels":
            fields["index"] = repr(index)
        return part | {"fields": fields}

    return dataclasses.asdict(read_description(path), dict_factory=complete)


def register(monkeypatch, in_file, cls):
    monkeypatch.setitem(sys.modules, "elsewhere", types.SimpleNamespace(**{cls.__name__: cls}))
    monkeypatch.setitem(schema.CLASSES, in_file, f"elsewhere.{cls.__name__}")


def rewrite(monkeypatch, in_file, name, *, renamed=None, added=()):
    """Put another class in the place of the one that files call `in_file`."""
    fields = [field.name for field in dataclasses.fields(schema.class_named(in_file))]
    cls = dataclasses.make_dataclass(name, [*((renamed or {}).get(f, f) for f in fields), *added])
    register(monkeypatch, in_file, cls)
    return cls


def add_version(monkeypatch, migration):
    monkeypatch.setattr(schema, "FORMAT_VERSION", schema.FORMAT_VERSION + 1)
    monkeypatch.setitem(schema.MIGRATIONS, schema.FORMAT_VERSION, migration)


@pytest.fixture
def again(tmp_path):
    def save(fit):
        xj.save(tmp_path / "again.xmc", fit)
        return tmp_path / "again.xmc"

    return save


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.xmc")), ids=lambda path: path.stem)
def test_a_file_is_written_as_it_was_read(path, again):
    """This fails for a field that was added without a migration, even if it has a default."""
    np.testing.assert_equal(described(again(xj.load(path))), described(path))


def test_every_version_has_its_migration_and_every_class_one_name():
    assert sorted(schema.MIGRATIONS) == list(range(2, schema.FORMAT_VERSION + 1))
    for name, path in schema.CLASSES.items():
        cls = schema.class_named(name)
        # Saving looks only in modules that are loaded, as the defining one must be.
        assert (schema.name_of(cls), f"{cls.__module__}.{cls.__name__}") == (name, path)


def test_a_renamed_class_keeps_its_name_in_the_file(monkeypatch, again):
    renamed = rewrite(monkeypatch, "Ensemble", "Woodland")
    fit = xj.load(FOREST)
    assert type(fit.conditionals.heads) is renamed
    np.testing.assert_equal(described(again(fit)), described(FOREST))


def test_a_class_is_not_taken_for_another_of_its_name(monkeypatch, again):
    fit, trees = xj.load(FOREST), schema.class_named("Ensemble")
    namesake = dataclasses.make_dataclass(trees.__name__, ["num_members"])
    namesake.__module__ = trees.__module__
    both = fit.replace(focus_on=namesake(5))
    with pytest.raises(TypeError, match=f"cannot store a {trees.__name__}"):
        again(both)
    register(monkeypatch, "Namesake", namesake)
    loaded = xj.load(again(both))
    assert (loaded.focus_on, type(loaded.conditionals.heads)) == (namesake(5), trees)


def test_a_renamed_field_keeps_its_name_in_the_file(monkeypatch, again):
    rewrite(monkeypatch, "Gaps", "Gaps", renamed={"rate": "share"})
    with pytest.raises(ValueError, match=r"does not know.*rate"):
        xj.load(GAPPED)
    monkeypatch.setitem(schema.FIELDS, "Gaps", {"rate": "share"})
    fit = xj.load(GAPPED)
    assert fit.scope.gaps.share == 0.2
    np.testing.assert_equal(described(again(fit)), described(GAPPED))


def test_a_renamed_key_in_a_renamed_field_keeps_its_name_in_the_file(monkeypatch, again):
    path = FOLDER / "v1-chains.xmc"
    position = xj.load(path).states["position"]
    rewrite(monkeypatch, "ChainCheckpoint", "Resumption", renamed={"states": "last"})
    monkeypatch.setitem(
        schema.FIELDS, "ChainCheckpoint", schema.FIELDS["ChainCheckpoint"] | {"states": "last"}
    )
    monkeypatch.setitem(schema.FIELDS, "ChainCheckpoint.states", {"position": "theta"})
    checkpoint = xj.load(path)
    np.testing.assert_array_equal(checkpoint.last["theta"], position)
    np.testing.assert_equal(described(again(checkpoint)), described(path))


def test_a_file_goes_through_each_later_migration_once(monkeypatch, again):
    def add_count(part):
        if part.name == "Gaps":
            part.fields["count"] = int(part.fields["observed"].sum())

    def double_count(part):
        if part.name == "Gaps":
            part.fields["count"] *= 2

    rewrite(monkeypatch, "Gaps", "Gaps", added=["count"])
    add_version(monkeypatch, add_count)
    fit = xj.load(GAPPED)
    assert fit.scope.gaps.count == 12
    fit.scope.gaps.count = 5
    between = again(fit)
    add_version(monkeypatch, double_count)
    assert xj.load(GAPPED).scope.gaps.count == 24
    assert xj.load(between).scope.gaps.count == 10
    assert xj.load(again(fit)).scope.gaps.count == 5


def test_a_migration_meets_inner_parts_first_and_can_retire_their_class(monkeypatch):
    def flatten(part):
        if part.name == "Element":
            part.fields["bounds"] = part.fields["low"], part.fields["high"]
        if part.name == "Coding":
            part.fields["elements"] = tuple(e.fields["bounds"] for e in part.fields["elements"])

    monkeypatch.delitem(schema.CLASSES, "Element")
    add_version(monkeypatch, flatten)
    coding = xj.load(FOLDER / "v1-sampler-bounds.xmc").conditionals.design.coding
    assert coding.elements == ((0, None), (0, None), (None, 0), (0, 1))


def test_a_file_from_a_newer_version_is_refused(monkeypatch, again):
    fit, version = xj.load(GAPPED), schema.FORMAT_VERSION
    with monkeypatch.context() as patch:
        add_version(patch, lambda part: None)
        path = again(fit)
    with pytest.raises(ValueError, match=rf"version {version + 1}.*to version {version}. Upgrade"):
        xj.load(path)


def test_the_names_of_layers_do_not_follow_their_class(monkeypatch):
    monkeypatch.setattr(networks, "Affine", type("Layer", (networks.Affine,), {}))
    network = networks.Perceptron((2, 2), (0.0,))
    params = jax.eval_shape(network.init, jax.random.key(0), [np.zeros((1, 1), np.float32)])
    assert set(params["params"]) == {"Affine_0", "Affine_1", "output"}
