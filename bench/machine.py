"""The machine and the versions behind a result, and the machine's limits."""

import concurrent.futures
import contextlib
import importlib.metadata
import os
import pathlib
import platform

import jax
import jax.numpy as jnp
import numpy as np

from bench.race import fastest

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
POOL = concurrent.futures.ThreadPoolExecutor(CORES)
PEERS = ("moreau", "daqp", "qpax", "jaxopt", "spams-bin", "scikit-learn", "skglm", "copt")
PEERS += ("piqp", "clarabel", "osqp", "cvxpy", "scs", "cvxpylayers", "diffcp")


def processor():
    with contextlib.suppress(OSError):
        for line in pathlib.Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor()


def describe():
    return {
        "processor": processor(),
        "cores": CORES,
        "backend": jax.default_backend(),
        "python": platform.python_version(),
        "versions": {name: importlib.metadata.version(name) for name in ("jax", "numpy", *PEERS)},
    }


def limits():
    """Float32 rates of reading memory and of matrix products: the better of JAX's and NumPy's."""
    tall, square = np.ones((2**17, 1024), "f"), np.ones((2048, 2048), "f")  # tall outgrows a cache

    def seconds(a, b):
        ways = (np.matmul, a, b), (jax.jit(jnp.matmul), jnp.asarray(a), jnp.asarray(b))
        return min(fastest(*way, seconds=0.5) for way in ways)

    return {
        "bytes a second": tall.nbytes / seconds(tall, tall[0]),
        "flops a second": 2 * len(square) ** 3 / seconds(square, square),
    }
