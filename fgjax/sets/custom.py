"""A set given by the user's own projection or linear oracle."""

import functools
from collections.abc import Callable
from typing import Any, Self

from fgjax.base.closures import arrays_of, trace
from fgjax.base.convert import as_data, as_point, as_pytree, is_complex
from fgjax.base.pairing import Pairing
from fgjax.base.vectors import PyTree, widened
from fgjax.sets.base import ConvexSet
from fgjax.sets.subclassing import checked_point


def _call(owner: ConvexSet, function: Any, name: str, params: tuple, x: PyTree) -> PyTree:
    x = as_point(x)
    return checked_point(owner, name, function(widened(x), *params), x)


class Custom(ConvexSet):
    """A closed convex set from its projection, its linear oracle, or both.

    They are called as `project(x, *params)` and `lmo(g, *params)`, in at least float32, and must
    be traceable. Solves are differentiable in `params` and in arrays that the functions close over.
    The certificate trusts `lmo` to return an exact minimiser of ⟨g, ·⟩.

    >>> at_least = fg.sets.Custom(lambda x, floor: jnp.where(x > floor, x, floor), params=(1.0,))
    >>> print(at_least.project([0, 2]), hasattr(at_least, "lmo"))
    [1. 2.] False
    """

    projection: Any
    oracle: Any
    params: tuple

    def __init__(
        self,
        project: Callable[..., PyTree] | None = None,
        lmo: Callable[..., PyTree] | None = None,
        params: Any = (),
    ) -> None:
        if project is None and lmo is None:
            raise ValueError("Custom: found no function. Pass `project`, `lmo` or both.")
        params = params if isinstance(params, tuple) else (params,)
        vars(self).update(
            projection=None if project is None else as_pytree(project, "project"),
            oracle=None if lmo is None else as_pytree(lmo, "lmo"),
            params=as_data(params, "params"),
        )

    def _operation(self, function: Any, name: str) -> Callable[[PyTree], PyTree]:
        if function is None:
            raise AttributeError
        return functools.partial(_call, self, function, name, self.params)

    @property
    def project(self) -> Callable[[PyTree], PyTree]:
        """The nearest point of the set."""
        return self._operation(self.projection, "project")

    @property
    def lmo(self) -> Callable[[PyTree], PyTree]:
        """A minimiser of ⟨g, ·⟩ over the set."""
        return self._operation(self.oracle, "lmo")

    def bind(self, x: PyTree) -> Self:
        def traced(function: Any, name: str) -> Any:
            if function is None:
                return None
            return trace(lambda y, p: _call(self, function, name, p, y), widened(x), self.params)

        return self._replace(
            projection=traced(self.projection, "project"),
            oracle=traced(self.oracle, "lmo"),
            params=tuple(arrays_of(self.params)),
        )

    def on_pairs(self, x: PyTree) -> ConvexSet:
        if not is_complex(x):
            return self
        pairing = Pairing.of(x)

        def real(function: Any) -> Any:
            return function and (lambda v, *rest: pairing.real(function(pairing.complex(v), *rest)))

        return Custom(real(self.projection), real(self.oracle), self.params)
