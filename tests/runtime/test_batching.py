import functools

import jax
import numpy as np
import pytest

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


@pytest.mark.parametrize(("numbers", "sizes"), [(0, [7]), (20, [3, 3, 3]), (1000, [1] * 7)])
def test_an_accelerator_takes_as_many_as_its_memory_holds(monkeypatch, numbers, sizes):
    seen, run_batch = [], batching._run_batch

    def noting(program, fixed, devices, each, shared):
        seen.append(len(each[1]))
        return run_batch(program, fixed, devices, each, shared)

    monkeypatch.setattr(batching, "_run_batch", noting)
    monkeypatch.setattr(batching, "device_memory", lambda: 1000)
    with off_cpu():
        assert powers(numbers=numbers) == EXPECTED
    assert seen == sizes


def test_a_mesh_that_finds_no_work_says_so():
    mesh = jax.make_mesh((1,), ("a",))
    with spreading(mesh, "it was idle"):
        assert powers() == EXPECTED
    with pytest.warns(UserWarning, match="since it was idle"), spreading(mesh, "it was idle"):
        pass
