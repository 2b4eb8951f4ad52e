"""CVXPY's models, solved by fgjax: as a layer of a JAX program, or by `problem.solve`.

It needs the `cvxpy` extra, and `import fgjax` does not import it.
"""

try:
    import cvxpy  # noqa: F401
except ImportError as error:
    raise ImportError(
        "`fgjax.cvxpy` needs CVXPY. Install the extra: pip install 'fgjax[cvxpy]'"
    ) from error

from fgjax.cvxpy.layer import CvxpyLayer, Result
from fgjax.cvxpy.solver import Solver

__all__ = ["CvxpyLayer", "Result", "Solver"]
