"""What a sampler and a likelihood share, as methods of the verbs."""

from collections.abc import Iterable
from typing import Any

from xmcjax.core.model import Model
from xmcjax.core.series import series_labels
from xmcjax.methods.protocol import Method
from xmcjax.xmc.pipeline.scope import Fitted, in_fitted_order


class FittedMethod(Fitted, Method):
    """A fit that serves as a `method=`, for the series and parameters of its scope."""

    def align(self, y: Any) -> Any:
        self.scope.check_first_date(series_labels(y))
        return in_fitted_order(y, self)

    def trained_on(self, model: Model) -> Any:
        return self.covers(model)

    def check_varying(self, model: Model, names: Iterable[str]) -> None:
        self.check_model(model)
        fields = self.scope.region.fields if self.scope.region else ()
        if fixed := [name for name in names if name not in fields]:
            raise ValueError(
                f"This {self.name} was fitted for one value of {', '.join(fixed)}. Fit it with a "
                "prior= on every field that is to vary."
            )
