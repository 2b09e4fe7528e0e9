"""The KL bound as a record, which is saved with the noise that it is for."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class KLBound:
    """A bound on the KL divergence of the true noise from the fitted, over one horizon.

    For the calibrated method `value = estimate + margin`, and `estimate` is the sum of the three
    parts, taken in the worst region. The paper's method has neither parts nor a confidence.

    Attributes:
        moments: From a wrong mean or covariance.
        shape: From not being Gaussian.
        correlation: From dependence between successive steps.
        regions: How many regions, or windows, the worst was chosen from.
    """

    value: float
    horizon: int
    method: str
    estimate: float
    regions: int
    margin: float = 0.0
    confidence: float | None = None
    moments: float | None = None
    shape: float | None = None
    correlation: float | None = None

    def __float__(self) -> float:
        return self.value
