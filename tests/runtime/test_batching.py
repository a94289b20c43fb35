import functools

import jax
import numpy as np
import pytest

from tests.compiling import compilations
from tests.lowering import off_cpu
from xmcjax.runtime import batching
from xmcjax.runtime.batching import Each, map_batched, spreading


@functools.partial(jax.jit, static_argnums=0)
def power(exponent, base, shift, parts):
    return base**exponent + shift + parts["a"]


def powers(**options):
    given = 2, Each(np.arange(7.0)), 0.5, Each([{"a": 10.0 * i} for i in range(7)])
    return list(map_batched(power, *given, static=(0,), **options))


EXPECTED = [i**2 + 0.5 + 10 * i for i in range(7)]


def test_a_cpu_and_a_trace_give_each_piece_in_order():
    assert powers() == EXPECTED
    assert jax.jit(powers)() == EXPECTED


@pytest.mark.parametrize(
    ("numbers", "width", "sizes"),
    [(0, None, [7]), (20, None, [3, 3, 3]), (1000, None, [1] * 7), (0, 8, [8]), (15, 8, [4, 4])],
)
def test_an_accelerator_takes_as_many_as_its_memory_holds(monkeypatch, numbers, width, sizes):
    seen, run_batch = [], batching._run_batch

    def noting(program, fixed, devices, each, shared):
        seen.append(len(each[1]))
        return run_batch(program, fixed, devices, each, shared)

    monkeypatch.setattr(batching, "_run_batch", noting)
    monkeypatch.setattr(batching, "device_memory", lambda: 1000)
    with off_cpu():
        assert powers(numbers=numbers, width=width) == EXPECTED
    assert seen == sizes


def test_rows_that_stay_on_the_device_are_cut_by_one_program():
    def rows(count):
        return list(map_batched(power, 2, Each(np.arange(count)), 0, {"a": 0}, **options))

    options = {"static": (0,), "fetch": False, "width": 8}
    with off_cpu():
        assert rows(2) == [0, 1]
        with compilations() as names:
            assert rows(20) == [i**2 for i in range(20)]
    assert not [name for name in names if "take" in name or "batch" in name]


def test_a_mesh_that_finds_no_work_says_so():
    mesh = jax.make_mesh((1,), ("a",))
    with spreading(mesh, "it was idle"):
        assert powers() == EXPECTED
    with pytest.warns(UserWarning, match="since it was idle"), spreading(mesh, "it was idle"):
        pass
