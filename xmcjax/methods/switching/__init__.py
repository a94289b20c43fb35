"""Rao-Blackwellised filters and smoothers for regime-switching linear models."""
