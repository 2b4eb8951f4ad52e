"""Install fgjax outside the checkout, from a wheel and from a git URL, and run first examples."""

import pathlib
import re
import subprocess
import sys
import tempfile
import venv

ROOT = pathlib.Path(__file__).resolve().parent.parent


def first_example(page):
    return re.search(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)[1]


def main():
    with tempfile.TemporaryDirectory() as folder:

        def run(*command):
            subprocess.run(command, cwd=folder, check=True)

        run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", ROOT)
        (wheel,) = pathlib.Path(folder).glob("*.whl")
        venv.create(f"{folder}/env", with_pip=True)
        python = f"{folder}/env/bin/python"
        for source in (wheel.as_uri(), f"git+file://localhost{ROOT}"):  # pip wants a host
            for name, page in ("fgjax", "README.md"), ("fgjax[cvxpy]", "docs/cvxpylayers.md"):
                run(python, "-m", "pip", "install", "--quiet", f"{name} @ {source}")
                run(python, "-W", "error", "-c", first_example(page))
            run(python, "-m", "pip", "uninstall", "--quiet", "--yes", "fgjax", "cvxpy")


if __name__ == "__main__":
    main()
