"""Markov chain Monte Carlo for a model's parameters and path."""
