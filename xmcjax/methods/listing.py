"""The methods among which a verb chooses."""

from typing import Any

METHODS: list[Any] = [
    "Kalman",
    "EM",
    "RaoBlackwell",
    "Grid",
    "SPDK",
    "IF2",
    "Twisted",
    "FFBS",
    "HMC",
    "Ensemble",
    "XMC",
    "IndirectInference",
]
"""The methods that a verb tries in turn when it is given none, from the cheapest and most exact.

An entry is a method object, or the name of one of the package's classes, which is then imported
only if its turn comes. Insert an `xj.Method` of your own to make it a default.
"""
