"""Estimators of the backward conditionals, one a file."""
