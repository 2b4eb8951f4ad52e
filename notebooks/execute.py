"""Execute the notebooks with this interpreter, and fail on any error."""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

HERE = Path(__file__).resolve().parent
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


def executed(path):
    """The notebook with fresh outputs, and no metadata that depends on the machine."""
    notebook = nbformat.read(path, as_version=4)
    # With no directory to search, "python3" is ipykernel in this very interpreter.
    kernel = AsyncKernelManager(
        kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[])
    )
    client = NotebookClient(notebook, kernel, timeout=600, coalesce_streams=True)
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    with tempfile.TemporaryDirectory() as sockets:
        if os.name == "posix":  # ipykernel warns about plain TCP
            kernel.transport, kernel.ip = "ipc", f"{sockets}/kernel"
        client.execute(cwd=HERE, env=environment, cleanup_kc=True)
    notebook.metadata = nbformat.from_dict(METADATA)
    for index, cell in enumerate(notebook.cells):
        cell.id, cell.metadata = f"cell-{index}", nbformat.NotebookNode()
    return notebook


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="by default, every notebook")
    parser.add_argument("--write", action="store_true", help="store the fresh outputs")
    options = parser.parse_args()
    for path in options.paths or sorted(HERE.glob("*.ipynb")):
        print(path.name, flush=True)
        notebook = executed(path)
        if options.write:
            outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
            if noise := [output.text for output in outputs if output.get("name") == "stderr"]:
                sys.exit(f"{path.name} is not stored, as it wrote to stderr:\n{''.join(noise)}")
            nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
