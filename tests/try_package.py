"""Install fgjax outside the checkout, from a wheel and from a git URL, and run the README."""

import pathlib
import re
import subprocess
import sys
import tempfile
import venv

ROOT = pathlib.Path(__file__).resolve().parent.parent


def main():
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    with tempfile.TemporaryDirectory() as folder:

        def run(*command):
            subprocess.run(command, cwd=folder, check=True)

        run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", ROOT)
        (wheel,) = pathlib.Path(folder).glob("*.whl")
        venv.create(f"{folder}/env", with_pip=True)
        python = f"{folder}/env/bin/python"
        for source in (wheel, f"git+{ROOT.as_uri()}"):
            run(python, "-m", "pip", "install", "--quiet", source)
            run(python, "-W", "error", "-c", example)
            run(python, "-m", "pip", "uninstall", "--quiet", "--yes", "fgjax")


if __name__ == "__main__":
    main()
