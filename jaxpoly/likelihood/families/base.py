"""The interface between a kind of model and the one search that serves them all."""

import abc
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from ...models.base import AbstractModel
from ..intervals import Interval, symmetric
from ..likelihood import Density, Theta
from ..residuals import Sketch, Steps, quantile_residuals
from ..search import Peak, Space
from ..series import Observations

NO_NOISE = (
    "The series follows a smooth curve with no noise, so the likelihood has no "
    "maximum and the estimates mean little."
)


class Estimate(NamedTuple):
    """A peak of the likelihood, in the model's own terms."""

    peak: Peak
    parameters: dict[str, float]
    stderr: dict[str, float]
    half_life: float | None
    at_boundary: bool
    cautions: list[str]  # on the parameters, if the search converged
    failure: str | None  # why there is no maximum, if that is known
    # The directions in θ that outliers would distort, by the name to blame.
    sensitive: Mapping[str, Theta]


class Family(abc.ABC):
    """A model to be fitted to some data, in parameters θ that suit the search."""

    data: Observations
    density: Density
    space: Space
    outlier_advice = ""

    @abc.abstractmethod
    def starts(self) -> Iterator[Theta]:
        """Where to search from."""

    @abc.abstractmethod
    def estimate(self, peak: Peak) -> Estimate: ...

    @abc.abstractmethod
    def model(self, parameters: Mapping[str, float]) -> AbstractModel: ...

    @abc.abstractmethod
    def arranged(self, values: Mapping[str, float]) -> Any:
        """A number for each parameter, to be read as the model's own are."""

    @abc.abstractmethod
    def sketch(self, theta: Theta) -> Sketch: ...

    def interval(self, name: str, found: Estimate, z: float) -> Interval:
        """A free parameter's confidence interval, for the normal quantile `z`."""
        return symmetric(found.parameters[name], found.stderr[name], z)

    def residuals(self, theta: Theta) -> Steps:
        steps = self.data.steps
        return quantile_residuals(self.density, theta, steps, self.sketch(theta))
