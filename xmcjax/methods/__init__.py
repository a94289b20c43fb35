"""The protocol that every method follows, the chooser, and the classical methods."""
