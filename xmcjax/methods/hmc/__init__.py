"""Hamiltonian Monte Carlo on whole paths, preconditioned by a backward sampler."""
