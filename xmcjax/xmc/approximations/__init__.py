"""What is fitted, and what a file stores: conditional densities and prediction functions."""
