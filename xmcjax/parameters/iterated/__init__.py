"""Maximum likelihood for simulated models, by iterated filtering."""
