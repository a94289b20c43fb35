"""Particle filters that look ahead to later observations."""
