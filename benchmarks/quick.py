"""Compiling quickly, for runs that only check results."""

import os


def compile_quickly():
    """Spare a CPU's compiler its costliest passes. Call it before JAX computes anything."""
    flags = "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", flags)
