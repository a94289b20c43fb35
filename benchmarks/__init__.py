"""Measurements of accuracy, speed and memory: `python -m benchmarks`, or `benchmarks.NAME`."""
