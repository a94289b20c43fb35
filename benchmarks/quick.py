"""Compiling quickly, for runs that only check results."""

import importlib.metadata
import os


def compile_quickly():
    """Spare a CPU's compiler its costliest passes. Call it before JAX computes anything."""
    flags = "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
    if importlib.metadata.version("jaxlib").startswith("0.10."):  # XLA aborts on a flag it lacks
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", flags)
