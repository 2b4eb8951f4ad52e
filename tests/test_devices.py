"""Several devices, and several processes."""

import contextlib
import os
import pathlib
import socket
import subprocess
import sys

import pytest


def run_together(*argument_lists):
    local = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    options = {"cwd": pathlib.Path(__file__).parent.parent, "env": local, "text": True}
    with contextlib.ExitStack() as stack:
        processes = []
        for arguments in argument_lists:
            command = [sys.executable, "-m", "tests.on_devices", *arguments]
            process = subprocess.Popen(command, stdout=subprocess.PIPE, **options)
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        return [process.communicate(timeout=240)[0] for process in processes]


@pytest.mark.slow
def test_four_virtual_devices():
    assert "8 checks passed" in run_together([])[0]


@pytest.mark.slow
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    assert all("3 checks passed" in output for output in run_together([port, "0"], [port, "1"]))
