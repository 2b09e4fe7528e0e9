"""Unpack a wheel that this Python cannot install, for the headers in it.

It comes from the package index that pip is set up for, and must have the given checksum.
"""

import hashlib
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

requirement, sha256, folder = sys.argv[1:]
ONE_WHEEL = ["--only-binary=:all:", "--python-version=3.12", "--platform=manylinux2014_x86_64"]

with tempfile.TemporaryDirectory() as scratch:
    pip = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps", "--retries=1"]
    subprocess.run([*pip, *ONE_WHEEL, "--dest", scratch, requirement], check=False)
    for wheel in Path(scratch).glob("*.whl"):
        if hashlib.sha256(wheel.read_bytes()).hexdigest() != sha256:
            sys.exit(f"{wheel.name} has another checksum than the pinned one, and is not used")
        with zipfile.ZipFile(wheel) as archive:
            archive.extractall(folder)
