"""Run each topic in a process of its own, on one thread, and print its tables as Markdown."""

import argparse
import os
import subprocess
import sys
from importlib import import_module

TOPICS = [
    "ensembles",
    "large_models",
    "gradients",
    "compiling",
    "startup",
    "memory",
    "draws",
    "fitting",
    "stochastic",
    "outbreaks",
    "scaling",
]

ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "RAYON_NUM_THREADS": "1",
    "PJRT_NPROC": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("topics", nargs="*", metavar="TOPIC", help=", ".join(TOPICS))
    topics = parser.parse_args().topics or TOPICS
    if unknown := set(topics) - set(TOPICS):
        parser.error(f"no such topic: {', '.join(sorted(unknown))}")

    if len(topics) > 1:
        runs = [subprocess.run([sys.executable, "-m", "benchmarks", topic]) for topic in topics]
        return max(run.returncode != 0 for run in runs)

    # Libraries size their thread pools when they are imported.
    os.environ.update(ONE_THREAD)
    for table in import_module(f"benchmarks.{topics[0]}").run():
        print(table.markdown(), flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
