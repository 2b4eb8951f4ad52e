"""The constants that recipes take."""

from fgjax.base.checks import as_scalar, positive
from fgjax.base.node import enforce
from fgjax.base.vectors import Scalar


def constant(value: Scalar, name: str = "smoothness") -> Scalar:
    """A positive number. A traced one that is not gives an invalid step size, and so a status."""
    value = as_scalar(value, name)
    enforce("Method", iter([positive(value, name)]))
    return value
