"""Everything lowers for CUDA and TPU, with no host callback and no reduced-precision product."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fgjax as fg
from fgjax.base.platforms import tracing_for
from tests import catalogue_penalties, catalogue_sets

M, O = fg.methods, fg.objectives
A = np.arange(12.0).reshape(4, 3)


def lowered(function, *args):
    text = jax.export.export(jax.jit(function), platforms=("cuda", "tpu"))(*args).mlir_module()
    assert "callback" not in text and "lapack" not in text and "xla_cpu" not in text
    assert not re.search(r"(bitcast_convert|next_after).*[fi]64>", text)  # a TPU has no such bits
    assert all("HIGHEST" in line for line in re.findall(r"stablehlo\.dot_general.*", text))
    return text


def distance(x, target):
    return jnp.sum((x - target) ** 2)


def one_of_each(cases, kind):
    return list({kind(case): case for case in cases}.values())


TERMS = {
    **{
        case.name: (case.shape, {"constraint": case.set})
        for case in one_of_each(catalogue_sets.CASES, lambda case: type(case.set))
    },
    **{
        f"penalty {case.name}": (case.shape, {"penalty": case.penalty})
        for case in one_of_each(catalogue_penalties.PENALTIES, lambda case: type(case.penalty))
    },
}


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.slow
def test_each_set_and_penalty_with_its_derivative(name):
    shape, settings = TERMS[name]
    constraint = settings.get("constraint")

    def solve(target):
        found = fg.minimize(distance, jnp.zeros(shape), (target,), **settings)
        return found.x.sum(), found

    def everything(target):
        projects = constraint is None or hasattr(constraint, "project")
        vertex = constraint.lmo(target) if hasattr(constraint, "lmo") else None
        return (jax.grad(solve, has_aux=True) if projects else solve)(target), vertex

    # The program takes the target, so `lowered` has checked a solve that was not folded away.
    assert re.search(r"@main\(.*%arg1: tensor<[\dx]*f32>", lowered(everything, jnp.ones(shape)))


@pytest.mark.parametrize("name", M.__all__)
def test_each_method(name):
    recipe = getattr(M, name)
    constants = [2.0, 1.0][: recipe.__code__.co_argcount - len(recipe.__defaults__ or ())]
    settings = {"method": recipe(*constants), "constraint": fg.sets.L2Ball(1.0)}

    def run(data):
        f = O.FiniteSum(lambda x, row: (row @ x - 1) ** 2, data)
        played = fg.play(f, jnp.zeros(3), rounds=5, record=["gap"], **settings)
        return played, fg.minimize(f, jnp.zeros(3), **settings)

    assert "dot_general" in lowered(run, A)


@pytest.mark.parametrize(
    "build",
    [
        lambda A: O.Quadratic(A[:3], A[3]),
        lambda A: O.LeastSquares(A, A[:, 0]),
        lambda A: O.Logistic(A, A[:, 0] > 1),
        lambda A: O.Composed(lambda z: z @ z, lambda x: A @ x),
    ],
)
@pytest.mark.slow
def test_each_objective_in_a_batch(build):
    def solve(A):
        found = fg.minimize(build(A), jnp.ones(3))
        return found.x.sum() + found.value, found.gap

    assert "dot_general" in lowered(
        fg.batch(jax.grad(solve, has_aux=True), tile=2), np.stack([A] * 5)
    )


@pytest.mark.parametrize("name", TERMS)
def test_each_projection_and_prox_in_float64(name, x64, unchecked_leaks):
    shape, settings = TERMS[name]
    (term,) = settings.values()
    step = getattr(term, "project", None) or getattr(term, "lmo", None)
    assert "f64" in lowered(step or (lambda x: term.prox(x, 1.0)), jnp.ones(shape))


def portfolio(mean):
    f = O.Quadratic(jnp.eye(12, dtype=mean.dtype), -mean)
    return fg.minimize(f, jnp.zeros_like(mean), constraint=fg.sets.Simplex()).x


@pytest.mark.slow
def test_pivoting_in_float64_under_a_vmap_that_a_cpu_would_tile(x64):
    assert "f64" in lowered(jax.vmap(portfolio), jnp.ones((2000, 12)))


@pytest.mark.slow
def test_a_float32_solve_on_a_tpu_does_its_linear_algebra_in_float32():
    with tracing_for("tpu"):
        text = lowered(jax.grad(lambda mean: portfolio(mean)[0]), jnp.ones(12))
    algebra = re.findall(r"stablehlo\.(?:dot_general|cholesky|multiply).*", text)
    assert algebra and not any("f64" in line for line in algebra)


def test_a_64_bit_bitcast_would_be_caught(x64):
    with pytest.raises(AssertionError):
        lowered(jnp.frexp, A)


def test_a_default_precision_product_would_be_caught():
    with pytest.raises(AssertionError):
        lowered(lambda A: A.T @ A, A)


def test_working_sets():
    def lasso(A, b):
        return fg.minimize(O.LeastSquares(A, b), jnp.zeros(4096), penalty=fg.penalties.L1(1.0))

    shapes = (jax.ShapeDtypeStruct(shape, jnp.float32) for shape in ((1024, 4096), (1024,)))
    assert "top_k" in lowered(lasso, *shapes)
