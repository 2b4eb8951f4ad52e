"""A penalty from the user's own functions."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax

from fgjax.base.checks import same_shapes
from fgjax.base.closures import Closure, arrays_of, trace
from fgjax.base.convert import as_data, as_pytree, is_complex
from fgjax.base.pairing import Pairing
from fgjax.base.vectors import PyTree, Scalar, inner, working_dtype
from fgjax.penalties.base import Penalty, share_within
from fgjax.sets.base import Slack

Function = Callable[..., Any]


class Custom(Penalty):
    """Any closed convex ψ, from `value(x, *params)` and its exact `prox(x, step, *params)`.

    Arrays in `params`, and those that the functions close over, can be traced and differentiated.
    The step is finite and above 0. The gap is infinite unless one more function is given:

    - `dual_norm(y, *params)`, if ψ is a norm: the largest ⟨y, x⟩ with ψ(x) ≤ 1;
    - `conjugate(y, *params)`, for any other ψ: the largest ⟨y, x⟩ − ψ(x).

    >>> lasso = fg.penalties.Custom(
    ...     value=lambda x, w: w * jnp.abs(x).sum(),
    ...     prox=lambda x, step, w: x - jnp.clip(x, -step * w, step * w),
    ...     params=(1.0,),
    ...     dual_norm=lambda y, w: jnp.abs(y).max() / w,
    ... )
    >>> print(lasso.prox([3.0, -0.5], step=1.0))
    [2. 0.]
    """

    functions: dict[str, Function]
    params: tuple[Any, ...]

    def __init__(
        self,
        value: Function,
        prox: Function,
        params: Any = (),
        *,
        dual_norm: Function | None = None,
        conjugate: Function | None = None,
    ) -> None:
        if dual_norm is not None and conjugate is not None:
            raise ValueError("Custom: found both `dual_norm` and `conjugate`. Pass one of them.")
        duals = {"dual_norm": dual_norm, "conjugate": conjugate}
        given = {"value": value, "prox": prox} | {k: f for k, f in duals.items() if f is not None}
        vars(self).update(
            functions={name: as_pytree(function, name) for name, function in given.items()},
            params=as_data(params if isinstance(params, tuple) else (params,), "params"),
        )

    def bind(self, x: PyTree) -> Self:
        point = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, working_dtype(v)), x)
        number = jax.ShapeDtypeStruct((), working_dtype(x))

        def traced(name: str, function: Any) -> Closure:
            inputs, result = ((point, number), point) if name == "prox" else ((point,), number)
            closure = trace(function, *inputs, *self.params)
            if not same_shapes(closure.outputs, result):
                found, wanted = (jax.tree.map(np.shape, tree) for tree in (closure.outputs, result))
                raise ValueError(
                    f"Custom: `{name}` returns the shape {found}. It must return "
                    + (f"that of the variable, {wanted}." if name == "prox" else "a scalar.")
                )
            return closure

        functions = {name: traced(name, function) for name, function in self.functions.items()}
        return self._replace(functions=functions, params=tuple(arrays_of(self.params)))

    def on_pairs(self, x: PyTree) -> Penalty:
        pairing = Pairing.of(x)

        def real(name: str, v: PyTree, *rest: Any) -> Any:
            result = self.functions[name](pairing.complex(v), *rest)
            return pairing.real(result) if name == "prox" else result

        functions = {name: functools.partial(real, name) for name in self.functions}
        return Custom(**functions, params=self.params) if is_complex(x) else self

    def _number(self, name: str, x: PyTree) -> jax.Array:
        return jnp.asarray(self.functions[name](x, *self.params), working_dtype(x))

    def value(self, x: PyTree) -> jax.Array:
        return self._number("value", x)

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        return self.functions["prox"](x, step, *self.params)

    def certifies(self, x: PyTree) -> bool:
        return "dual_norm" in self.functions or "conjugate" in self.functions

    def slack(self, x: PyTree, g: PyTree) -> Slack:
        if not self.certifies(x):
            return super().slack(x, g)
        y, scale = optax.tree.scale(-1, g), jnp.ones((), working_dtype(x))
        if "dual_norm" in self.functions:
            scale, best = share_within(self._number("dual_norm", y), scale), 0 * scale
        else:
            best = self._number("conjugate", y)
        return Slack(scale, jnp.maximum(self.value(x) + scale * inner(g, x) + best, 0))
