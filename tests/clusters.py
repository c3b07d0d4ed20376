"""A real Dask scheduler and workers, each a process of its own on the loopback address."""

import json
import subprocess
import sys
import time

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class LoopbackCluster:
    """Its processes work in `folder`, away from the client's files."""

    def __init__(self, folder):
        from distributed import Client

        self.folder, self.processes, self.workers = folder, [], {}
        file = folder / "scheduler.json"
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", file)
        try:
            self.address = self._address_in(file)
            self.client = Client(self.address, set_as_default=False)
        except BaseException:
            self._end_processes()
            raise

    def ensure_workers(self, count):
        while sum(each.poll() is None for each in self.workers.values()) < count:
            name = f"worker-{len(self.workers)}"
            options = "--no-nanny", "--nthreads", "1", "--name", name
            self.workers[name] = self._start("worker", self.address, *options)
        self.client.wait_for_workers(count, timeout=120)

    def kill_worker(self, address):
        process = self.workers[self.client.scheduler_info()["workers"][address]["name"]]
        process.kill()
        process.wait()

    def close(self):
        try:
            self.client.close(timeout=5)
        finally:
            self._end_processes()

    def _start(self, role, *arguments):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *arguments, *LOOPBACK]
        with open(self.folder / "log", "ab") as log:
            self.processes.append(subprocess.Popen(command, cwd=self.folder, stderr=log))
        return self.processes[-1]

    def _address_in(self, file):
        deadline = time.monotonic() + 120
        while time.monotonic() < deadline and self.scheduler.poll() is None:
            try:
                return json.loads(file.read_text())["address"]
            except (OSError, ValueError):
                time.sleep(0.05)
        raise AssertionError((self.folder / "log").read_text())

    def _end_processes(self):
        for process in self.processes:
            process.kill()
            process.wait()
