"""Progress bars for long work."""

from typing import Any


def progress_bar(total: int, description: str, show: bool | None) -> Any:
    """A tqdm bar on standard error. With `show=None` it appears in terminals and notebooks."""
    from tqdm.auto import tqdm

    return tqdm(
        total=total,
        desc=description,
        disable=None if show is None else not show,
        leave=False,
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}",
    )
