"""The default figure."""

from typing import Any


def new_axes(ax: Any, size: tuple[float, float] = (5.5, 3.4)) -> Any:
    """The given axes, or those of a new figure."""
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax
