"""The installed libpyda, found through pkg-config and called as its own header declares."""

import ctypes
import os
import re
import shlex
import subprocess
from pathlib import Path

import numpy as np


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
    return done.stdout


def pkg_config(*options):
    return shlex.split(run("pkg-config", *options, "pyda"))


# Without the library this fails: run these tests by `bash .ci/check-library`.
LIBDIR = Path(*pkg_config("--variable=libdir"))
FILE = LIBDIR / "libpyda.so"
HEADER = Path(*pkg_config("--variable=includedir"), "pyda", "pyda.h").read_text()
STATUS = {name: int(code) for name, code in re.findall(r"PYDA_(\w+) = (\d+)", HEADER)}
DECLARED = dict(re.findall(r"^\w[\w *]*?pyda_(\w+)\((.*?)\);", HEADER, re.MULTILINE | re.DOTALL))
LIBRARY = ctypes.CDLL(str(FILE))
LIBRARY.pyda_status_message.restype = ctypes.c_char_p
TYPES = {
    "int": ctypes.c_int,
    "int64_t": ctypes.c_int64,
    "double": ctypes.c_double,
    "float": ctypes.c_float,
}


def parameters(function):
    """Return each parameter's name, its type, and whether it is a pointer."""
    found = re.findall(r"(\w+) (\**)(\w+)(?:,|$)", DECLARED[function])
    return [(name, TYPES.get(kind), bool(stars)) for kind, stars, name in found]


def call(function, **arguments):
    """Call pyda_FUNCTION with the header's names for its arguments; return the status's name."""
    arguments, passed = {"threads": 1, **arguments}, []
    for name, kind, pointer in parameters(function):
        value = arguments[name]
        if not pointer:
            value = kind(value)
        elif isinstance(value, np.ndarray):
            assert value.dtype == kind, name
            assert value.flags.c_contiguous, name
            value = ctypes.c_void_p(value.ctypes.data)
        passed.append(value)
    code = getattr(LIBRARY, f"pyda_{function}")(*passed)
    return next((name for name in STATUS if STATUS[name] == code), code)


def build_and_run(compiler, source, folder):
    """Build a program with nothing but pkg-config's flags, and return what it prints."""
    flags = pkg_config("--cflags", "--libs")
    run(*compiler, str(source), *flags, "-lm", "-o", "program", cwd=folder)
    path = os.pathsep.join(filter(None, [str(LIBDIR), os.environ.get("LD_LIBRARY_PATH")]))
    return run(str(folder / "program"), env={**os.environ, "LD_LIBRARY_PATH": path})
