"""The demo, stage by stage."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import duration


def demo() -> None:
    """`d3roc demo` with its defaults, on all cores"""
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    with tempfile.TemporaryDirectory() as folder:
        start, peak = time.perf_counter(), 0
        command = [sys.executable, "-m", "d3roc", "demo", "--output", folder]
        with subprocess.Popen(command, env=environment) as process:
            while process.poll() is None:
                peak = max(peak, _resident_pages(process.pid))
                time.sleep(0.1)
        total = time.perf_counter() - start
        stages = json.loads((Path(folder) / "results.json").read_text())["seconds"]
    for name, seconds in stages.items():
        print(f"  {name:<46} {duration(seconds)}")
    mebibytes = peak * resource.getpagesize() >> 20
    print(f"  in all {duration(total)}; peak {mebibytes} MiB, workers included")


def _resident_pages(pid: int) -> int:
    try:
        tasks = Path(f"/proc/{pid}/task").glob("*/children")
        children = [int(child) for task in tasks for child in task.read_text().split()]
        own = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
    except OSError:
        return 0
    return own + sum(map(_resident_pages, children))
