"""Kernels for a sampler of your own, and the pieces of a NumPyro model."""

from xmcjax.parameters.mcmc.joint import joint_kernel
from xmcjax.parameters.mcmc.path import path_kernel
from xmcjax.parameters.mcmc.sites import factor, gibbs_fn, path_site

__all__ = ["factor", "gibbs_fn", "joint_kernel", "path_kernel", "path_site"]
