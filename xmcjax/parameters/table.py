"""The frame that `Estimate.summary` returns."""

import html

import pandas as pd


class EstimateTable(pd.DataFrame):
    """It prints whole, under the facts in its `attrs`. What comes of it is a plain frame."""

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self.to_string(float_format=_short)}"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self._heading())}</pre>{self.to_html(float_format=_short)}"

    def _heading(self) -> str:
        facts = (
            f"{name} {value:.2f}" if isinstance(value, float) else f"{value} {name}"
            for name, value in self.attrs.items()
            if name != "title"
        )
        return f"{self.attrs.get('title', '')}\n{', '.join(facts)}"


def _short(value: float) -> str:
    return f"{value:.5g}"
