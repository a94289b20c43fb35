"""Extremum Monte Carlo: simulate paths, learn the conditionals, draw or predict."""
