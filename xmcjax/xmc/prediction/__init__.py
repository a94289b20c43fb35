"""Point predictions and quantiles by regression (Moussa, Blasques and Koopman, 2025)."""
