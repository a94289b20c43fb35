"""Linear Gaussian models: filter, smoother and simulation smoother."""
