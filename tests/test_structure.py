"""The names that are promised, the direction of imports, and what modules know of each other."""

import ast
import importlib
import importlib.metadata
import pathlib
import re
import subprocess
import sys
from typing import get_args

import pytest

import fgjax as fg

# A released name is never removed from this table.
PUBLIC = {
    "": """ConvergenceWarning Method Run Solution Status batch methods minimize mirrors objectives
        online optim penalties play players plot saddle sets weights""",
    "cvxpy": "CvxpyLayer Result Solver",
    "methods": """accelerated_optimistic accelerated_proximal adaptive_frank_wolfe auto
        averaged_gradient_descent boundary_frank_wolfe cumulative_gradient_descent extragradient
        frank_wolfe gauge_frank_wolfe heavy_ball incremental_frank_wolfe nesterov
        nesterov_infinite_memory nesterov_strongly_convex primal_dual""",
    "mirrors": "Entropy Euclidean Mirror SquaredGauge",
    "objectives": """Composed FiniteSum Huber LeastSquares Logistic Multinomial Objective Poisson
        Quadratic""",
    "online": "Run State init move play step",
    "optim": """ConstrainedState OptimizerState accelerate accelerated_adamw accelerated_muon
        accelerated_sgd accelerated_shampoo constrained eval_params matrix_axes multipliers
        parameter_free transform""",
    "penalties": """Custom ElasticNet Entropy GroupLasso Hinge L1 L2 LInf LogDet Nuclear Penalty
        Pinball SquaredL2 SumLargest TotalVariation""",
    "players": """Player Seat View best_response ftl ftl_plus ftrl ftrl_plus lazy_ftl omd omd_plus
        optimistic_ftl optimistic_ftrl optimistic_omd""",
    "plot": "convergence regrets trajectory",
    "saddle": "Run play",
    "sets": """Affine Birkhoff Box CappedSimplex ConvexHull ConvexSet Custom ExponentialCone
        GroupBall Halfspace L1Ball L2Ball Limits LinearRows LpBall NonNegative NuclearBall PSDCone
        Polyhedron PowerCone Product Rows SchattenBall SecondOrderCone Simplex Slack Spectraplex
        Sublevel""",
    "weights": """Outcome Verdict Weight WeightRule geometric inverse_squared_distance linear
        polynomial sequence short_step_search smoothness_search uniform""",
}
# From the bottom up. A module imports only from its own package and from those before it.
LAYERS = """base numerics sets penalties mirrors objectives weights players problem game methods
    optimality linear derivatives solve batching optim online saddle plot __init__ cvxpy""".split()  # noqa: SIM905
PACKAGE = pathlib.Path(fg.__file__).parent


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names(name):
    module = importlib.import_module(f"fgjax.{name}") if name else fg
    assert sorted(module.__all__) == sorted(PUBLIC[name].split())
    assert all(hasattr(module, each) for each in module.__all__)


def test_status_codes_are_kept():
    names = ["CONVERGED", "MAX_ROUNDS", "STALLED", "NON_FINITE", "INVALID_INPUT"]
    names += ["INFEASIBLE", "UNBOUNDED"]
    assert [fg.Status(code).name for code in range(7)] == names


def parsed_modules():
    """Each module's path inside the package, and its syntax tree."""
    for path in sorted(PACKAGE.rglob("*.py")):
        yield path.relative_to(PACKAGE), ast.parse(path.read_text(encoding="utf-8"))


def imported_layers(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "Imports are absolute."
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            paths = [f"{prefix}{alias.name}.__init__".split(".") for alias in node.names]
            yield from (path[1] for path in paths if path[0] == "fgjax")


def layer(name):
    """The steps are parts of the solve: they read its setting, and its loop calls them."""
    name = "__init__" if name in fg.__all__ and name not in LAYERS else name
    return LAYERS.index("solve" if name == "steps" else name)


def test_imports_run_downward():
    upward = [
        f"{path} imports {used}"
        for path, tree in parsed_modules()
        for used in imported_layers(tree)
        if layer(used) > layer(path.parts[0].removesuffix(".py"))
    ]
    assert not upward


UNSTABLE = r"\bjax\.(_src|core|extend|interpreters|experimental|custom_(batching|derivatives))\b"


def test_one_file_imports_the_unstable_parts_of_jax():
    def dotted(node):
        if isinstance(node, ast.Import | ast.ImportFrom):
            return " ".join(f"{getattr(node, 'module', '')}.{alias.name}" for alias in node.names)
        return ast.unparse(node) if isinstance(node, ast.Attribute) else ""

    users = {
        path.as_posix()
        for path, tree in parsed_modules()
        if any(re.search(UNSTABLE, dotted(node)) for node in ast.walk(tree))
    }
    assert users == {"base/unstable.py", "cvxpy/tensors.py"}  # which builds a BCOO, as users do


def test_the_cvxpy_front_end_uses_only_public_names():
    used = {
        f"{getattr(node, 'module', '')}.{alias.name}".strip(".")
        for path, tree in parsed_modules()
        for node in ast.walk(tree)
        if path.parts[0] == "cvxpy" and isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
    }
    ours = {name for name in used if name.startswith("fgjax.") and "fgjax.cvxpy" not in name}
    assert ours and ours <= {f"fgjax.{name}" for name in fg.__all__}


def test_the_version_is_the_installed_one():
    assert fg.__version__ == importlib.metadata.version("fgjax")


def is_call(node, *names):
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) in names


def foreign_private_names(tree):
    """The line and name of each underscore name that a module uses but does not define."""
    defined, used = {"_replace", "_asdict", "_fields"}, []  # NamedTuple's are public
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef):
            for member in node.body:
                targets = getattr(member, "targets", [getattr(member, "target", member)])
                defined |= {getattr(each, "id", getattr(each, "name", "")) for each in targets}
        elif isinstance(node, ast.Attribute):
            if isinstance(node.ctx, ast.Store) and ast.unparse(node.value) in ("self", "cls"):
                defined.add(node.attr)
            used.append((node.lineno, node.attr))
        elif is_call(node, "getattr", "hasattr") and isinstance(node.args[1], ast.Constant):
            used.append((node.lineno, node.args[1].value))
    used = [(line, name) for line, name in used if name not in defined]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            paths = [getattr(node, "module", ""), *(alias.name for alias in node.names)]
            used += [(node.lineno, name) for path in paths for name in path.split(".")]
    return [(line, name) for line, name in used if name[:1] == "_" and name[-2:] != "__"]


def test_no_module_reads_anothers_underscore_names():
    found = [
        f"{path}:{line} {name}"
        for path, tree in parsed_modules()
        for line, name in foreign_private_names(tree)
        if path.as_posix() != "base/unstable.py"  # which exists to hold JAX's private names
    ]
    assert not found, "\n".join(found)


def compared_classes(node):
    """The expressions that a node compares a value's class with."""
    if is_call(node, "isinstance", "issubclass"):
        return [node.args[1]]
    if isinstance(node, ast.MatchClass):
        return [node.cls]
    if isinstance(node, ast.Compare):
        sides = [node.left, *node.comparators]
        return sides if any(is_call(side, "type") for side in sides) else []
    if isinstance(node, ast.Subscript) and is_call(node.slice, "type"):
        return [node.value]
    return []


def may_be_ours(expression, namespace):
    """Whether an expression may stand for one of fgjax's classes. A local variable may."""

    def is_ours(kind):
        parts = kind if isinstance(kind, tuple | list | set | dict) else get_args(kind)
        return any(map(is_ours, parts)) or getattr(kind, "__module__", "").startswith("fgjax")

    if is_call(expression, "type"):
        return False
    try:
        return is_ours(eval(ast.unparse(expression), dict(namespace)))
    except NameError:
        return True


def own_class_tests(node, namespace, function=""):
    """The line and function of each test for one of fgjax's classes that may choose a path.

    Two kinds choose none: the test of an `if` that only raises, and a pytree's `is_leaf`.
    """
    if isinstance(node, ast.keyword) and node.arg == "is_leaf":
        return
    if any(may_be_ours(kind, namespace) for kind in compared_classes(node)):
        yield node.lineno, function
    function = function or (node.name if isinstance(node, ast.FunctionDef) else "")
    raises = isinstance(node, ast.If) and isinstance(node.body[-1], ast.Raise)
    for child in ast.iter_child_nodes(node):
        if not (raises and child is node.test):
            yield from own_class_tests(child, namespace, function)


# The other functions that may test for one of our classes, and why none chooses an algorithm.
MAY_TEST_CLASSES = {
    "base/detaching.py __eq__": "an object equals only one of its own class",
    "base/closures.py trace": "a function that is already traced needs no tracing",
    "base/fingerprints.py __eq__": "an object equals only one of its own class",
    "batching/sparse.py unpacked": "picks out the arrays at which `is_leaf` stopped",
    "base/node.py is_valid": "picks out the nodes at which `is_leaf` stopped",
    "optim/composition.py states_in": "searches a nested optax state for one kind of state",
    "objectives/base.py point_of": "unwraps a point, whatever is done with it",
    "penalties/joint.py _check_kind": "words the error for an argument of the wrong kind",
    "sets/blocks.py _is_part": "is an `is_leaf`",
    "sets/subclassing.py converted_fields": "leaves alone the nodes at which `is_leaf` stopped",
    "cvxpy/checks.py check_layer": "compares with CVXPY's classes, to refuse an argument",
    "problem.py pose": "checks `fun`, and wraps a plain function",
}


def test_no_test_of_our_own_classes_chooses_an_algorithm():
    found = []
    for path, tree in parsed_modules():
        name = ".".join(["fgjax", *path.with_suffix("").parts]).removesuffix(".__init__")
        for line, function in own_class_tests(tree, vars(importlib.import_module(name))):
            if f"{path.as_posix()} {function}" not in MAY_TEST_CLASSES:
                found.append(f"{path}:{line} {function}")
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    "source, private, chooses",
    [
        ("a._b", True, False),
        ("getattr(a, '_b', None)", True, False),
        ("from a import _b", True, False),
        ("import a._b", True, False),
        ("class A(B):\n def f(self): return self._b", True, False),
        ("class A:\n _b: int\nA()._b._replace().__doc__", False, False),
        ("b = isinstance(a, int | fg.Method)", False, True),
        ("b = issubclass(a, kinds)", False, True),
        ("b = type(a) is fg.Method", False, True),
        ("b = {fg.Method: 1}[type(a)]", False, True),
        ("match a:\n case fg.Method(): pass", False, True),
        ("b = isinstance(a, tuple | list)", False, False),
        ("if not isinstance(a, fg.Method): raise TypeError", False, False),
        ("f(a, is_leaf=lambda a: isinstance(a, fg.Method))", False, False),
    ],
)
def test_the_guards_see_what_they_forbid(source, private, chooses):
    assert bool(foreign_private_names(ast.parse(source))) is private
    assert bool(list(own_class_tests(ast.parse(source), {"fg": fg}))) is chooses


def test_every_form_of_import_is_seen():
    source = "import os, fgjax.solve.play, fgjax; from fgjax import plot; from fgjax.game import x"
    assert list(imported_layers(ast.parse(source))) == ["solve", "__init__", "plot", "game"]


def test_importing_needs_no_extra_and_changes_no_setting():
    script = """
import sys, jax, optax
before = dict(jax.config.values)
sys.modules.update(matplotlib=None, tqdm=None, sklearn=None, pandas=None, cvxpy=None)
import fgjax
assert fgjax.minimize(lambda x: (x - 1) ** 2, 0.0).converged
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=PACKAGE.parent)
