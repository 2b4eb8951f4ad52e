"""The first calls of bench/first_call.py's compiled programs, beside those of an earlier commit.

python -m bench.compile_times [program ...] [--commit COMMIT] [--turns N]
"""

import argparse
import io
import json
import os
import pathlib
import subprocess
import sys
import tarfile
import tempfile

import numpy as np

from bench import machine
from bench.first_call import PROGRAMS
from bench.report import save, table

HERE = pathlib.Path(__file__).resolve().parent


def first_call(checkout, program):
    environment = os.environ | {"PYTHONPATH": str(checkout), "JAX_COMPILATION_CACHE_DIR": ""}
    command = [sys.executable, "-P", HERE / "first_call.py", program]
    found = json.loads(subprocess.check_output(command, env=environment))
    if not pathlib.Path(found["file"]).is_relative_to(checkout):
        raise SystemExit(f"{checkout} is not a checkout of fgjax")
    return found


def compared(name, earlier, commit, turns):
    """Medians over turns, each in a fresh process with no cache."""
    found = [[first_call(each, name) for each in (HERE.parent, earlier)] for _ in range(turns)]
    values, seconds = (
        [[each[key] for each in turn] for turn in found] for key in ("value", "seconds")
    )
    assert np.allclose(values, values[0][0], rtol=1e-3), "the answers differ"
    now, then = np.median(seconds, axis=0).tolist()
    return {"Program": name, "First call, s": now, f"At {commit}, s": then, "Ratio": now / then}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("programs", nargs="*", help="; ".join(PROGRAMS))
    parser.add_argument("--commit", default="f101952")
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.programs) - set(PROGRAMS):
        parser.error(f"no program is called {', '.join(unknown)}")
    archive = subprocess.check_output(["git", "archive", options.commit, "fgjax"], cwd=HERE.parent)
    rows = []
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(fileobj=io.BytesIO(archive)) as files,
    ):
        files.extractall(folder, filter="data")
        for name in options.programs or PROGRAMS:
            rows.append(
                compared(name, pathlib.Path(folder).resolve(), options.commit, options.turns)
            )
            print(rows[-1], flush=True)
    print(table(rows))
    if not options.programs:
        save("compile_times", {"machine": machine.describe(), "rows": rows})


if __name__ == "__main__":
    main()
