"""An ensemble that follows y from simulations alone, and its smoother."""
