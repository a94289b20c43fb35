"""Saved fits and data files."""
