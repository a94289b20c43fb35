"""Figures from plain arrays. Matplotlib is imported when a figure is drawn."""
