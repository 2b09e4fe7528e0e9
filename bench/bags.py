"""Reading large logs, each time in a process of its own."""

import subprocess
import sys
import tempfile
from pathlib import Path

from drives import drive
from log_formats import ROS_NAMES, write_bag
from vehicle_formats import WRITERS

MEASURE = """
import time, pathlib, re, resource, sys, pandas, d3roc, rosbags.highlevel, d3roc.data.reader
bag, before = pathlib.Path(sys.argv[1]), time.perf_counter()
{}
peak = re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]
helper = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(time.perf_counter() - before, (int(peak) + helper) / 1000)
"""
OURS = f"d3roc.read_log(bag, d3roc.Car(2.5), **{ROS_NAMES})"
BARE = """
with rosbags.highlevel.AnyReader([bag]) as reader:
    wanted = [c for c in reader.connections if c.topic != "/camera"]
    for c, _, raw in reader.messages(wanted):
        reader.deserialize(raw, c.msgtype)
"""


def _measure(work: str, bag: Path) -> list[float]:
    command = [sys.executable, "-c", MEASURE.format(work), str(bag)]
    return min([*map(float, subprocess.check_output(command).split())] for _ in range(2))


def big_bags() -> None:
    """Bags of 0.1 and 1 GB, beside the bare `rosbags`"""
    for kind in ("mcap", "ros1", "sqlite3"):
        for rows in (500, 5000):
            with tempfile.TemporaryDirectory() as folder:
                bag = Path(folder) / ("log.bag" if kind == "ros1" else "log")
                write_bag(bag, drive(rows)[0], kind, image=bytes(200_000))
                (ours, memory), (bare, _) = _measure(OURS, bag), _measure(BARE, bag)
            times = f"{ours:.2f} s, {ours / bare:.2f} times the library's"
            print(f"  {kind}, {rows / 5000:g} GB: {times}; {memory:.0f} MB")


def other_formats() -> None:
    """Logs of 5,000 rows, of ten times as many, and of those with 200 channels that are not read"""
    long = drive(50_000)[0]
    for kind, write in WRITERS.items():
        found = []
        for rows, ballast in [(5000, 0), (50_000, 0), (50_000, 200)]:
            with tempfile.TemporaryDirectory() as folder:
                names = write(log := Path(folder) / "log", long[:rows], ballast)
                work = f"d3roc.read_log(bag, d3roc.Car(2.5), **{names})"
                found.append([*_measure(work, log), log.stat().st_size / 1e6])
        (short, _, _), (seconds, memory, size), (_, more_memory, more_size) = found
        print(
            f"  {kind}: {seconds:.2f} s, {seconds / short:.1f} times as long; "
            f"{more_size - size:.0f} "
            f"MB more file takes {more_memory - memory:.0f} MB more memory",
            flush=True,
        )
