"""What can be proved about an accelerator without one: that a program lowers for it, and how."""

import contextlib
import functools
import re
import sys
from unittest import mock

import jax
import pytest

from xmcjax.runtime import devices
from xmcjax.runtime.arrays import is_tracing

PLATFORMS = ("cuda", "tpu")
needs_cpu = pytest.mark.skipif(jax.default_backend() != "cpu", reason="tests what a CPU does")
_HOST = r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)"


@contextlib.contextmanager
def off_cpu():
    """Make the choices that the library makes for an accelerator."""
    # JAX's caches of traces do not know of the patch, unless a setting that they watch changes too.
    with mock.patch.object(devices, "platform", lambda: "gpu"), _FRESH_TRACES(True):
        yield


_FRESH_TRACES = jax.make_user_context(False)


def lower(function, *args):
    """The StableHLO of `function` for each platform, as an accelerator would get it."""
    # With flat arguments and results, `jax.export` need not know the library's pytrees.
    leaves, structure = jax.tree.flatten(args)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*structure.unflatten(leaves))))
    with off_cpu():
        exported = {p: jax.export.export(flat, platforms=[p])(*leaves) for p in PLATFORMS}
    return {platform: program.mlir_module() for platform, program in exported.items()}


def assert_lowers(function, *args, full_precision=True):
    """`function` lowers for CUDA and TPU with no host callback and no float64.

    The arguments are pytrees of arrays. With `full_precision`, every matrix product must ask for
    it. Returns each platform's program.
    """
    programs = lower(function, *args)  # `jax.export` itself refuses most callbacks
    _assert_sound(programs, full_precision)
    return programs


def _assert_sound(programs, full_precision=True):
    for platform, program in programs.items():
        lines = [line.strip() for line in program.splitlines() if not line.startswith("#loc")]
        faults = {
            "calls the host": _HOST,
            "uses float64": r"[<x]f64>",
        }
        if full_precision:
            product = r"stablehlo\.(dot_general|convolution)"
            faults["multiplies at reduced precision"] = product + r"(?!.*HIGHEST.*HIGHEST)"
        for fault, pattern in faults.items():
            found = [line for line in lines if re.search(pattern, line)]
            assert not found, f"On {platform} it {fault}, in {len(found)} places: {found[0][:300]}"


def assert_call_lowers(monkeypatch, module, name, run, **options):
    """`assert_lowers` for the jitted `module.name`, with the arguments that `run()` first gives it.

    Returns the shapes of its results.
    """
    program = getattr(module, name)

    def catch(*arguments):
        raise _Caught(program.trace(*arguments))

    with off_cpu():
        with monkeypatch.context() as patch, pytest.raises(_Caught) as caught:
            patch.setattr(module, name, catch)
            run()
        (traced,) = caught.value.args
        texts = {p: traced.lower(lowering_platforms=(p,)).as_text() for p in PLATFORMS}
    _assert_sound(texts, **options)
    return traced.out_info


def assert_all_programs_lower(monkeypatch, run):
    """Run on the CPU by the accelerator's branches, and lower each of the library's programs.

    Returns the result of `run()`, and the programs' names. JAX's own record of what it compiles
    shows that none was missed.
    """
    traced, compiled = {}, set()

    def recording(program):
        @functools.wraps(program)
        def wrapped(*args, **kwargs):
            if not is_tracing():
                own = program.trace(*args, **kwargs)
                traced[id(own.jaxpr)] = own
            return program(*args, **kwargs)

        wrapped.trace = program.trace
        return wrapped

    def listen(event, _, fun_name="", **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            compiled.add(fun_name.removeprefix("jit(").removesuffix(")"))

    owners = [module for name, module in sys.modules.items() if name.startswith("xmcjax.")]
    members = [member for module in owners for member in vars(module).values()]
    owners += {m for m in members if isinstance(m, type) and m.__module__.startswith("xmcjax.")}
    programs = [(o, n, p) for o in owners for n, p in vars(o).items() if _is_program(p)]
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        with off_cpu(), monkeypatch.context() as patch:
            for owner, name, program in programs:
                patch.setattr(owner, name, recording(program))
            result = run()
            for own in traced.values():
                texts = {p: own.lower(lowering_platforms=(p,)).as_text() for p in PLATFORMS}
                _assert_sound(texts)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    names = {own.fun_name for own in traced.values()}
    functions = {name for owner in owners for name in vars(owner)}
    assert (compiled & functions) - names - {*dir(jax.numpy), *dir(jax.lax)} == set()
    return result, names


def _is_program(member):
    return callable(member) and hasattr(member, "__wrapped__") and hasattr(member, "trace")


class _Caught(Exception):
    pass


def assert_stays_on_device(function, *args):
    """`function` is one program that neither fetches its values nor calls back. This one compiles.

    A CPU fetches without a transfer, so no guard would see that. A traced value cannot be fetched.
    """
    args = jax.device_put(args)
    lowered = jax.jit(function).lower(*args)
    assert not re.search(_HOST, lowered.as_text()), "It calls the host."
    return jax.block_until_ready(lowered.compile()(*args))
