"""Each route in an accelerator's forms, run on a CPU that rounds products as one does."""

import dataclasses
import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src.interpreters import mlir
from jax.extend.mlir.dialects import stablehlo

import fgjax as fg
from bench import launches, report
from bench.device import kernels, page
from bench.device.workloads import REFERENCES, WORKLOADS, error
from bench.pages import ROOT
from fgjax.base.platforms import tracing_for
from fgjax.batching import tiles

pytestmark = pytest.mark.usefixtures("unchecked_leaks")
MANTISSAS = {"TF32": 10, "bfloat16": 7}


def round_products(monkeypatch, form):
    """From now on, round the factors of a float32 product that does not ask for all digits."""
    rules, product = mlir._platform_specific_lowerings["cpu"], jax.lax.dot_general_p
    usual = rules.get(product) or mlir._lowerings[product]

    def rule(context, *factors, precision, **params):
        is_exact = precision == (jax.lax.Precision.HIGHEST,) * 2
        if not is_exact and all(kind.dtype == np.float32 for kind in context.avals_in):
            factors = [stablehlo.reduce_precision(x, 8, MANTISSAS[form]) for x in factors]
        return usual.rule(context, *factors, precision=precision, **params)

    monkeypatch.setitem(rules, product, dataclasses.replace(usual, rule=rule))


@pytest.mark.parametrize("form", MANTISSAS)
def test_a_product_at_the_default_precision_is_rounded(form, monkeypatch):
    round_products(monkeypatch, form)
    kept = 1 + 2.0 ** -MANTISSAS[form]
    x = np.float32([kept + 2.0 ** -(MANTISSAS[form] + 2)])
    both = jax.jit(lambda x, y: (x @ y, jnp.matmul(x, y, precision="highest")))
    assert both(x, np.ones(1, "f")) == (kept, x[0])


def working_bytes(compiled):
    """The results of the tiles are not counted, though XLA may hold them twice."""
    memory = compiled.memory_analysis()
    return memory.temp_size_in_bytes - memory.output_size_in_bytes


ROUTES = {
    "portfolios": "bfloat16",
    "qp_gradients": "TF32",
    "dense_qps": "bfloat16",
    "bootstrap": "TF32",
    "trajectories": "bfloat16",
    "primal_dual_rounds": "TF32",
    "named_method": "bfloat16",
}
IN_ORDER = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}  # as a GPU runs them


@pytest.mark.slow
@pytest.mark.parametrize("name", ROUTES)
def test_a_route_gives_the_stored_answers_within_its_memory(name, monkeypatch):
    workload, budget = WORKLOADS[name](), 2**24
    round_products(monkeypatch, ROUTES[name])
    monkeypatch.setattr(tiles, "ACCELERATOR_BYTES", budget)
    with tracing_for("gpu"):
        arguments = workload.arguments(2 * launches.tile_of(workload, 2**20))
        compiled = workload.batched(workload.ours).lower(*arguments).compile(IN_ORDER)
    answers, converged = compiled(*arguments)
    assert converged.all() and error(name, answers[0][: len(workload.own[0])]) <= workload.limit
    assert budget / 16 < working_bytes(compiled) <= budget


@pytest.mark.slow
def test_a_tile_counts_the_matrices_that_each_member_forms():
    def fit(A, b):
        f = fg.objectives.LeastSquares(A, b)
        return fg.minimize(f, jnp.zeros(100), constraint=fg.sets.NonNegative()).x

    shapes = (jax.ShapeDtypeStruct(shape, "float32") for shape in ((200, 100), (131_072, 200)))
    with tracing_for("gpu"):
        compiled = jax.jit(fg.batch(fit, (None, 0))).lower(*shapes).compile(IN_ORDER)
    assert 2**26 < working_bytes(compiled) <= 2**30


def test_kernels_turns_and_flops_are_counted_as_they_run():
    def halved(A, x):
        return jax.lax.while_loop(lambda x: x[0, 0] > 1, lambda x: x @ A, x)

    arguments = np.eye(40, dtype="f") / 2, np.full((13, 40), 2.0**9, "f")
    compiled = jax.jit(halved).lower(*arguments).compile(kernels.OPTIONS)
    _, found, turns, branches = kernels.counted(compiled, 13, *arguments)
    (product,) = (kernel for kernel in found if any(kernel.flops))
    assert (turns, branches) == (9, 0)
    assert product == (9, (4 * 40 * 40, 2 * 4 * 40), (0, 2 * 40 * 40), False)


def test_every_workload_has_a_reference_and_a_wrong_answer_misses_it():
    with np.load(REFERENCES) as stored:
        assert set(stored) == set(WORKLOADS) <= set(page.TITLES)
        exact = stored["codes"]
    assert error("codes", 1.01 * exact) == pytest.approx(0.01)
    assert error("codes", np.where(exact == exact[3, 0], np.nan, exact)) == np.inf


def device_run(output, *arguments):
    """The command, in a process that can import none of the benchmarks' other libraries."""
    hidden = dict.fromkeys(("sklearn", "cvxpy", "matplotlib", "threadpoolctl", "pandas"))
    script = f"import runpy, sys; sys.modules.update({hidden}); "
    script += "runpy.run_module('bench.device', run_name='__main__')"
    command = [sys.executable, "-c", script, *arguments, "--output", os.fspath(output)]
    return subprocess.run(command, cwd=ROOT, timeout=400).returncode


@pytest.mark.slow
def test_a_small_run_of_the_command_fills_the_page(tmp_path, monkeypatch):
    output = tmp_path / "device_gpu.json"
    assert device_run(output, "bootstrap", "--sizes", "3", "300") == 0
    rows = json.loads(output.read_text())["rows"]
    assert [row["problems"] for row in rows] == [3, 300] and all(map(page.right, rows))
    monkeypatch.setattr(report, "RESULTS", tmp_path)
    assert f"| {page.TITLES['bootstrap']} | 300 | " in page.summary()


@pytest.mark.slow
def test_the_command_stops_at_its_deadline_and_fails_if_it_checked_nothing(tmp_path):
    assert device_run(tmp_path / "results.json", "--seconds", "0.1") == 1
    assert not (tmp_path / "results.json").exists()
