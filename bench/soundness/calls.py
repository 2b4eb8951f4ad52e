"""The ways to call a solver on a list of problems. Each may take another route through it."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import fgjax as fg

CALLS = ("batch", "plain", "jit")
TILE = 8
_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else {}
_UNOPTIMISED = {
    "xla_backend_optimization_level": 0,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops,"
    "while-loop-trip-count-annotator,cpu-parallel-task-assigner",
    "xla_cpu_parallel_codegen_split_count": 1,
}


def _batch(function, members, size):
    """Compiling takes most of the time, so small problems are compiled without optimisation."""
    options = _EMITTERS | (_UNOPTIMISED if size < 50 else {})
    batched = fg.batch(function, tile=TILE if size < 1000 else 1)
    solver = jax.jit(batched, compiler_options=options if jax.default_backend() == "cpu" else None)
    filled = members + members[:1] * (TILE - len(members)) * (
        size < 1000
    )  # one alone is not mapped
    found = jax.tree.map(np.asarray, solver(*jax.tree.map(lambda *each: np.stack(each), *filled)))
    return [jax.tree.map(lambda array, i=i: array[i, ...], found) for i in range(len(members))]


def results(call, function, members, dtype):
    """`function(*member)` for each member, in NumPy. A member begins with a problem's data."""
    with jax.enable_x64(dtype == "float64"), warnings.catch_warnings():
        warnings.simplefilter("ignore", fg.ConvergenceWarning)
        if call == "batch":
            return _batch(function, members, members[0][0]["start"].size)
        function = jax.jit(function) if call == "jit" else function
        found = (function(*jax.tree.map(jnp.asarray, member)) for member in members)
        return [jax.tree.map(np.asarray, each) for each in found]
