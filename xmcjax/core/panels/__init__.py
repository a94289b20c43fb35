"""Panels: independent series, with fields that are shared or differ between them."""
