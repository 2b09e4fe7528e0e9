"""Print the include directory in which an installed Python distribution keeps a header, if any."""

import sys
from importlib import metadata
from pathlib import Path

distribution, header = sys.argv[1:]
try:
    files = metadata.files(distribution) or []
except metadata.PackageNotFoundError:
    files = []
for file in files:
    if file.as_posix().endswith(f"/{header}"):
        print(Path(file.locate()).resolve().as_posix().removesuffix(f"/{header}"))
        break
