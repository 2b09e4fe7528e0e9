"""Tapes as machine code, by way of the system's C compiler and a cache.

The source is made of numbers and fixed words alone, so no text of the user's reaches the compiler.
"""

import ctypes
import hashlib
import math
import os
import platform
import shlex
import shutil
import stat
import subprocess
import tempfile
import warnings
from collections.abc import Sequence
from itertools import product
from pathlib import Path

from d3roc import _core

Instructions = Sequence[tuple[str, int, int, int, float]]

OPERATION_CODES = {name: code for code, name in enumerate([*_core.operation_names(), "look_up"])}
FLAGS = [
    "-xc",  # a C++ compiler would mangle the names
    "-O1",
    "-fexpensive-optimizations",
    "-ffp-contract=fast",
    "-freciprocal-math",
    "-fno-math-errno",
    "-w",
    "-shared",
    "-fPIC",
]
ISA_FLAGS = {
    "baseline": [],
    "avx2": ["-mavx2", "-mfma"],
    "avx512": ["-mavx2", "-mfma", "-mavx512f", "-mavx512dq", "-mavx512vl"],
}
# Other than these and TURNS, everything calls back into the core.
ARITHMETIC = {
    "add": "{a} + {b}",
    "sub": "{a} - {b}",
    "mul": "{a} * {b}",
    "div": "{a} / {b}",
    "neg": "-{a}",
    "sq": "{a} * {a}",
    "twice": "{a} + {a}",
    "inv": "1.0 / {a}",
}
TURNS = {"sin": "{0}.sin", "cos": "{0}.cos", "tan": "{0}.sin / {0}.cos"}
# `turn` has the steps of the core's `sin_cos`, to which it leaves large angles.
PRELUDE = """
typedef double T1;
typedef double TN __attribute__((vector_size(8 * LANES)));
typedef void (*Apply)(int, const void*, const void*, void*);
typedef long long Bits __attribute__((vector_size(8 * LANES)));
#if LANES == 4
#define ANY(mask) __builtin_ia32_movmskpd256((TN)(mask))
#else
#define ANY(mask) ({ const Bits b = (Bits)(mask); long long any = 0; \\
  for (int i = 0; i < LANES; ++i) any |= b[i]; any; })
#endif
#define MAGNITUDE(x) (TN)((Bits)(x) & 0x7fffffffffffffffLL)
#define WHOLE(x) (((x) + 0x1.8p52) - 0x1.8p52)
#define HELPERS(T, lanes, any, magnitude) \\
  static inline T call_##T(Apply apply, int code, T a, T b) { \\
    T r; apply(code, &a, &b, &r); return r; } \\
  static T look_##T(const double* table, T at, double last) { \\
    double* each = (double*)&at; \\
    for (int i = 0; i < lanes; ++i) \\
      each[i] = table[(long)(each[i] > 0 ? (each[i] < last ? each[i] : last) : 0)]; \\
    return at; \\
  } \\
  typedef struct { T sin, cos; } Turn##T; \\
  static inline __attribute__((always_inline)) Turn##T turn_##T(Apply apply, T angle) { \\
    if (__builtin_expect(any(angle * angle > 1e10), 0)) \\
      return (Turn##T){call_##T(apply, SIN, angle, angle), call_##T(apply, COS, angle, angle)}; \\
    const T quarters = WHOLE(angle * 0x1.45f306dc9c883p-1); \\
    const T rest = (angle - quarters * 0x1.921fb544p+0) - quarters * 0x1.0b4611a626331p-34; \\
    const T s = rest * rest, s2 = s * s, s4 = s2 * s2; \\
    const T sine = rest * SINE_SERIES, cosine = 1.0 - s * COSINE_SERIES; \\
    const T turn = quarters - 4.0 * WHOLE(quarters * 0.25); \\
    const T along = 1.0 - magnitude(turn), across = turn * (1.0 + along); \\
    return (Turn##T){sine * along + cosine * across, cosine * along - sine * across}; \\
  }
HELPERS(T1, 1, , __builtin_fabs)
HELPERS(TN, LANES, ANY, MAGNITUDE)
static _Atomic(Apply) single_apply;
static void apply_to_first(int code, const void* a, const void* b, void* result) {
  *(TN*)result = call_T1(single_apply, code, *(const T1*)a, *(const T1*)b) - (TN){0};
}
"""
DIGEST_BYTES = 32

# Never unloaded, since the core's tapes hold addresses in them.
_libraries: dict[str, ctypes.CDLL] = {}


def attach_machine_code(
    programs: Sequence[tuple[Instructions, int]],
    tapes: Sequence[_core.Tape],
    lanes_only: Sequence[int],
) -> None:
    """Each program is a tape's instructions and the size of its table. On any failure it warns, and
    leaves the tapes to the interpreter.
    """
    lanes = _core.lanes()
    wanted = [i for i, (instructions, _) in enumerate(programs) if instructions]
    functions = []
    for i in wanted:
        functions.append(_function(f"tape_{i}_{lanes}", *programs[i], lanes))
        functions.append(
            _in_first_lane(f"tape_{i}_1", f"tape_{i}_{lanes}", programs[i][0])
            if i in lanes_only
            else _function(f"tape_{i}_1", *programs[i], 1)
        )
    try:
        library = _load("\n".join([*_definitions(lanes), PRELUDE, *functions]))
    except (OSError, ValueError, subprocess.SubprocessError) as error:
        warnings.warn(
            f"compile=True is ignored, and the functions are interpreted: {error}", stacklevel=2
        )
        return
    for i, width in product(wanted, (1, lanes)):
        address = ctypes.cast(getattr(library, f"tape_{i}_{width}"), ctypes.c_void_p).value
        tapes[i].attach(width, address or 0)


def _definitions(lanes: int) -> list[str]:
    def series(first: int) -> str:
        c = [_literal(1 / math.factorial(first + 2 * i)) for i in range(8)]
        pairs = [f"({c[i]} - {c[i + 1]} * s)" for i in range(0, 8, 2)]
        return "(({} + s2 * {}) + s4 * ({} + s2 * {}))".format(*pairs)

    values = {
        "LANES": lanes,
        "SIN": OPERATION_CODES["sin"],
        "COS": OPERATION_CODES["cos"],
        "SINE_SERIES": series(1),
        "COSINE_SERIES": series(2),
    }
    return [f"#define {name} {value}" for name, value in values.items()]


def _function(name: str, instructions: Instructions, table_size: int, width: int) -> str:
    kind = "T1" if width == 1 else "TN"
    lines = [
        f"void {name}(const {kind}* const* in, {kind}* const* out, "
        "const double* table, Apply apply) {"
    ]
    outputs = sorted({row[1] for row in instructions if row[0] == "output"})
    lines += [f"{kind}* const out{i:d} = out[{i:d}];" for i in outputs]
    held: dict[int, str] = {}  # the variable that each register holds
    angles = set()
    for number, (operation, target, first, second, constant) in enumerate(instructions):
        a, b = held.get(first), held.get(second)
        if operation == "output":
            lines.append(f"out{target:d}[{second:d}] = {a};")
            continue
        if operation == "input":
            value = f"in[{first:d}][{second:d}]"
        elif operation == "const":
            value = f"{_literal(constant)} - ({kind}){{0}}"
        elif operation == "look_up":
            value = f"look_{kind}(table, {a} + {_literal(constant)}, {table_size - 1:d})"
        elif operation in ARITHMETIC:
            value = ARITHMETIC[operation].format(a=a, b=b)
        elif operation in TURNS:
            if a not in angles:
                angles.add(a)
                lines.append(f"const Turn{kind} turn_{a} = turn_{kind}(apply, {a});")
            value = TURNS[operation].format(f"turn_{a}")
        else:
            value = f"call_{kind}(apply, {OPERATION_CODES[operation]}, {a}, {b})"
        held[target] = f"v{number}"
        lines.append(f"const {kind} v{number} = {value};")
    return "\n".join([*lines, "}"])


def _in_first_lane(name: str, wide: str, instructions: Instructions) -> str:
    """A function of single numbers that calls the one of vectors, and so compiles in no time."""
    sizes: dict[str, dict[int, int]] = {"input": {}, "output": {}}
    for operation, target, first, second, _ in instructions:
        if (own := sizes.get(operation)) is not None:
            argument = first if operation == "input" else target
            own[argument] = max(own.get(argument, 0), second + 1)
    lines = [
        f"void {name}(const T1* const* in, T1* const* out, const double* table, Apply apply) {{"
    ]
    for kind, own in sizes.items():
        lines += [f"TN {kind}{i:d}[{size:d}];" for i, size in own.items()]
        listed = [f"{kind}{i:d}" if i in own else "0" for i in range(max(own, default=0) + 1)]
        lines.append(f"TN* const {kind}s[] = {{{', '.join(listed)}}};")
    for i, size in sizes["input"].items():
        lines.append(
            f"for (int j = 0; j < {size:d}; ++j) input{i:d}[j] = in[{i:d}][j] - (TN){{0}};"
        )
    lines += [
        "if (single_apply != apply) single_apply = apply;",
        f"{wide}((const TN* const*)inputs, outputs, table, apply_to_first);",
    ]
    for i, size in sizes["output"].items():
        lines.append(f"for (int j = 0; j < {size:d}; ++j) out[{i:d}][j] = output{i:d}[j][0];")
    return "\n".join([*lines, "}"])


def _literal(number: float) -> str:
    if math.isfinite(number):
        return float(number).hex()
    return '__builtin_nan("")' if math.isnan(number) else "-" * (number < 0) + "__builtin_inf()"


def _load(source: str) -> ctypes.CDLL:
    # By the lanes, since a core built with -march=native has wide ones in its baseline.
    flags = FLAGS + ISA_FLAGS[{4: "avx2", 8: "avx512"}.get(_core.lanes(), "baseline")]
    key = hashlib.sha256(
        repr((source, flags, platform.machine(), platform.system())).encode()
    ).hexdigest()
    if key in _libraries:
        return _libraries[key]
    with tempfile.TemporaryDirectory() as scratch:
        path = (_cache_folder() or Path(scratch)) / f"{key}.so"
        if not (_is_private(path) and _is_whole(path)):
            code = _compile(source, flags, Path(scratch))
            # Renamed into place, so that others see all of it or none. Loaders ignore the digest.
            handle, draft = tempfile.mkstemp(
                dir=path.parent
            )  # for this user alone, whatever the umask
            with os.fdopen(handle, "wb") as file:
                file.write(code + hashlib.sha256(code).digest())
            os.replace(draft, path)
        return _libraries.setdefault(key, ctypes.CDLL(str(path)))


def _is_whole(path: Path) -> bool:
    contents = path.read_bytes() if path.is_file() else b""
    return hashlib.sha256(contents[:-DIGEST_BYTES]).digest() == contents[-DIGEST_BYTES:]


def _compile(source: str, flags: list[str], scratch: Path) -> bytes:
    compiler = (
        shlex.split(os.environ.get("CC", ""))
        or [name for name in ("cc", "gcc", "clang") if shutil.which(name)][:1]
    )
    if not compiler or not shutil.which(compiler[0]):
        raise FileNotFoundError("no C compiler was found; install one, or name it in CC")
    (scratch / "tapes.c").write_text(source)
    command = [*compiler, *flags, str(scratch / "tapes.c"), "-o", str(scratch / "tapes.so")]
    result = subprocess.run(
        command, capture_output=True, text=True, errors="replace", timeout=900, check=False
    )
    if result.returncode != 0:
        raise OSError(f"{compiler[0]} failed: {result.stderr.strip()[-300:]}")
    return (scratch / "tapes.so").read_bytes()


def _cache_folder() -> Path | None:
    """None unless it is this user's alone: whoever can write to it can run code here."""
    try:
        base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(os.environ.get("D3ROC_CACHE") or Path(base) / "d3roc").absolute()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder = folder.resolve()
        is_safe = _is_private(folder) and not any(map(_lets_anyone_rename, folder.parents))
        return folder if is_safe and os.access(folder, os.W_OK) else None
    except (OSError, RuntimeError):
        return None


def _is_private(path: Path) -> bool:
    """A link is not, since its mode lets all write."""
    try:
        status = path.lstat()
        return status.st_uid == os.getuid() and not status.st_mode & 0o022
    except (OSError, AttributeError):
        return False


def _lets_anyone_rename(folder: Path) -> bool:
    return folder.stat().st_mode & (stat.S_IWOTH | stat.S_ISVTX) == stat.S_IWOTH
