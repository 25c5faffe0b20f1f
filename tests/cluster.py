"""A real Dask scheduler and its workers, each a process on loopback."""

import json
import subprocess
import sys

from tests.peers import wait_until

# Dask serves HTTP even without a dashboard.
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


class Dask:
    def __init__(self, stack, folder):
        self._stack, self._folder = stack, folder
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
        file = folder / "scheduler.json"
        wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("\n}"))
        self.address = json.loads(file.read_text())["address"]

    def add_worker(self):
        options = ("--no-nanny", "--nthreads", "1", "--local-directory", str(self._folder))
        return self._start("worker", self.address, *options)

    def _start(self, role, *arguments):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *arguments, *LOOPBACK]
        process = self._stack.enter_context(
            subprocess.Popen(command, cwd=self._folder, stderr=subprocess.DEVNULL)
        )
        self._stack.callback(process.kill)
        return process
