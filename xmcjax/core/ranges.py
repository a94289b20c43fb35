"""Parameter ranges of the linear models that NumPyro lacks.

Each admits every value, since `validate` gives the better error. They tell `xj.estimate` where
to search.
"""

from typing import Any

from numpyro.distributions.constraints import Constraint


class _Range(Constraint):
    left_to_validate = True

    def __init__(self, name: str) -> None:
        self.name = name

    def __call__(self, value: Any) -> Any:
        return True

    def __repr__(self) -> str:
        return self.name

    def tree_flatten(self) -> tuple:
        return (), ((), {"name": self.name})


# A positive semi-definite matrix, or a variance.
covariance = _Range("covariance")
# Probabilities that sum to one along the last axis. Those that start at zero stay there.
probabilities = _Range("probabilities")
# A square matrix with its eigenvalues inside the unit circle, or a stationary AR's coefficients.
stationary = _Range("stationary")
# The coefficients of a moving average whose roots lie outside the unit circle.
invertible = _Range("invertible")
