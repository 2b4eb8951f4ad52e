"""A set, a penalty or a pair, as functions of NumPy arrays in float64."""

import jax
import jax.numpy as jnp
import numpy as np

import fgjax as fg


def _in_float64(function):
    compiled = jax.jit(function)

    def call(x):
        with jax.enable_x64():
            return np.array(compiled(x))

    return call


def _prox_on_simplex(penalty, v):
    """Bisect for the multiplier of Σx = 1."""

    def halve(_, ends):
        middle = ends.mean()
        is_low = penalty.prox(v - middle, 1.0).sum() > 1
        return jnp.where(is_low, ends.at[0].set(middle), ends.at[1].set(middle))

    ends = jax.lax.fori_loop(0, 64, halve, v.max() + jnp.array([-8.0, 8.0]))
    return penalty.prox(v - ends.mean(), 1.0)


class Term:
    """It uses only `project`, `prox` and `value`, which the tests check against CVXPY."""

    def __init__(self, constraint, penalty):
        self.constraint, self.penalty = constraint, penalty
        parts = [part for part in (constraint, penalty) if part is not None]
        self.is_separable = all(part.is_separable for part in parts)
        self.nearest = (
            np.copy if constraint is None else _in_float64(lambda x: constraint.project(x))
        )
        self.value = (lambda x: 0.0) if penalty is None else _in_float64(lambda x: penalty.value(x))
        self.prox = self.nearest if penalty is None else _in_float64(self._prox)

    def _prox(self, v):
        if isinstance(self.constraint, fg.sets.Simplex):
            return _prox_on_simplex(self.penalty, v)
        shrunk = self.penalty.prox(v, 1.0)  # the other pairs act on each entry alone
        return shrunk if self.constraint is None else self.constraint.project(shrunk)

    def jacobian(self, v, step=1e-6):
        """Of the prox, by differences, so that no rule of the library's is trusted."""
        moves, centre = step * np.eye(v.size).reshape(-1, *v.shape), self.prox(v)
        return np.stack([(self.prox(v + move) - centre).ravel() / step for move in moves], axis=1)
