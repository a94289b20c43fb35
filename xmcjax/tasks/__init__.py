"""The laws of y given other values of y: forecasts, imputations and residuals."""
