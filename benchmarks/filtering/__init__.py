"""The XMC predictors on the experiments of Moussa, Blasques and Koopman (2025)."""
