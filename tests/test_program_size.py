"""A first call takes time in proportion to its program's length, which can be pinned untimed."""

import jax
import jax.extend
import pytest

import fgjax as fg
from bench.first_call import PROGRAMS

MOST_EQUATIONS = {
    "jitted lasso": 4080,
    "jitted smooth fit": 1200,
    "batch of portfolios": 4820,
    "batch of QPs": 6650,
    "jitted gradient of a QP layer": 7990,
}


def equations(jaxpr):
    """With those of its loops, branches and calls, each as often as it appears."""
    inner = (
        getattr(each, "jaxpr", each)
        for equation in jaxpr.eqns
        for each in jax.tree.leaves(equation.params)
        if isinstance(each, jax.extend.core.Jaxpr | jax.extend.core.ClosedJaxpr)
    )
    return len(jaxpr.eqns) + sum(map(equations, inner))


def test_equations_are_counted_inside_loops_and_branches():
    def nested(inner):
        def body(x, _):
            return jax.lax.cond(x > 0, jax.jit(inner), inner, x), None

        return equations(jax.make_jaxpr(lambda x: jax.lax.scan(body, x, length=3))(1.0).jaxpr)

    assert nested(lambda x: jax.lax.sin(jax.lax.sin(x))) == nested(jax.lax.sin) + 2


@pytest.mark.usefixtures("unchecked_leaks")
@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_is_no_longer_than_its_limit(name):
    function, arguments = PROGRAMS[name](fg)
    assert equations(jax.make_jaxpr(function)(*arguments).jaxpr) <= MOST_EQUATIONS[name]
