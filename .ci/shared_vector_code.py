"""Fails if a library has AVX code in a function that is not named after its instruction set.

The linker keeps one copy of each inline function, and may keep that one for portable callers too.
"""

import re
import subprocess
import sys

library = sys.argv[1]
symbols = subprocess.check_output(["nm", "--defined-only", library], text=True)
shared = {name for name in re.findall(r" W (\S+)", symbols) if "avx" not in name}
listing = subprocess.check_output(["objdump", "-d", "--no-show-raw-insn", library], text=True)
functions = re.findall(r"<(\S+)>:\n(.*?)\n\n", listing + "\n", re.DOTALL)
vectorised = {name for name, body in functions if re.search(r"\tv\w+ .*%[xyz]mm", body)}
print(f"{len(vectorised)} functions use AVX; {len(shared & vectorised)} of them may be shared")
sys.exit("\n".join(sorted(shared & vectorised)) or None)
