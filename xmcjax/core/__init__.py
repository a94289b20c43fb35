"""What every method stands on: models, laws, simulation, paths and input checks."""
