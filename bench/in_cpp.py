"""A controller as a C++ program gets it: from its file, and so with its model interpreted."""

import ctypes
import os
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from control import Measuring
from d3roc import _core
from peers import BUILD
from timing import Array


@cache
def _library() -> ctypes.CDLL:
    package, target = Path(_core.__file__).parent, BUILD / "steps.so"
    BUILD.mkdir(parents=True, exist_ok=True)
    command = [os.environ.get("CXX", "c++"), "-O2", "-std=c++17", "-shared", "-fPIC"]
    command += [f"-I{package}/include", str(Path(__file__).with_name("steps.cpp"))]
    subprocess.run([*command, f"{package}/lib/libd3roc.a", "-o", str(target)], check=True)
    library, array = ctypes.CDLL(str(target)), np.ctypeslib.ndpointer(float, flags="C")
    library.load.restype, library.step.restype = ctypes.c_void_p, ctypes.c_double
    library.reset.argtypes = [ctypes.c_void_p, array]
    library.step.argtypes = [ctypes.c_void_p, array, array]
    return library


class InCpp:
    """`seconds` is the time of the last step, by C++'s own clock."""

    def __init__(self, controller: Measuring) -> None:
        with tempfile.TemporaryDirectory() as folder:
            controller.save(file := Path(folder, "robot.controller"))
            self._handle = _library().load(bytes(file))
        self.read, self._guess, self.seconds = controller.read, controller.guess, 0.0

    def reset(self) -> None:
        _library().reset(self._handle, self._guess)

    def step(self, measurement: Array) -> Array:
        command = np.empty(self._guess.shape[1])
        self.seconds = _library().step(self._handle, measurement, command)
        return command
