"""The default figure, and the text of labels."""

from typing import Any


def new_axes(ax: Any, size: tuple[float, float] = (5.5, 3.4)) -> Any:
    """The given axes, or those of a new figure."""
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def literal(name: Any) -> str:
    """A name as a label. Matplotlib takes what stands between dollar signs for a formula."""
    return "" if name is None else str(name).replace("$", r"\$")


def percent(share: float) -> str:
    return f"{100 * share:g}%"
