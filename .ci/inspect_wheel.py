"""Check what an installed wheel holds, and that it uses none of the system's compiler libraries.

Usage: python .ci/inspect_wheel.py WHEEL UNPACKED-SDIST
"""

import platform
import shutil
import sys
import sysconfig
from pathlib import Path
from zipfile import ZipFile

from pyda.kernels._extension import _load, runnable_builds

RUNTIME = ("libgfortran", "libgomp", "libquadmath")
BUNDLE = "pyda_envar.libs"


def check_contents(wheel, source):
    """Require the package's sources and each build of the kernels, and nothing else."""
    with ZipFile(wheel) as archive:
        names = {name for name in archive.namelist() if not name.endswith("/")}
    held = {name for name in names if not name.partition("/")[0].endswith((BUNDLE, ".dist-info"))}

    builds = ["baseline", *(["x86_64_v3", "x86_64_v4"] if platform.machine() == "x86_64" else [])]
    suffix = sysconfig.get_config_var("EXT_SUFFIX")
    expected = {"pyda/py.typed", *(f"pyda/kernels/_{build}{suffix}" for build in builds)}
    expected |= {str(path.relative_to(source / "src")) for path in source.glob("src/pyda/**/*.py")}
    if held != expected:
        sys.exit(f"The wheel lacks {sorted(expected - held)} and adds {sorted(held - expected)}.")
    if "manylinux" not in wheel.name:
        sys.exit(f"{wheel.name} is not a manylinux wheel.")
    print(f"{wheel.name}: {len(names)} files, {wheel.stat().st_size / 1e6:.1f} MB")


def check_libraries():
    """Require that the runtime in this process is the wheel's, or NumPy's and SciPy's own."""
    for build in runnable_builds():
        _load(build)
    lines = Path("/proc/self/maps").read_text().splitlines()
    mapped = {Path(line.split(maxsplit=5)[-1]) for line in lines}
    runtime = {path for path in mapped if path.name.startswith(RUNTIME)}

    packages = Path(sysconfig.get_path("platlib")).resolve()
    if outside := [str(path) for path in runtime if not path.is_relative_to(packages)]:
        sys.exit(f"Loaded from the system: {outside}")
    # libquadmath is not part of gfortran on every processor.
    for name in RUNTIME if platform.machine() == "x86_64" else RUNTIME[:2]:
        own = [p for p in runtime if p.parent == packages / BUNDLE and p.name.startswith(name)]
        if not own:
            sys.exit(f"{name} was not loaded from the wheel.")
        print(f"Loaded {own[0].relative_to(packages)}")


if __name__ == "__main__":
    if compilers := [name for name in ("gfortran", "gcc", "cc") if shutil.which(name)]:
        sys.exit(f"{compilers} should not be on PATH.")
    check_contents(Path(sys.argv[1]), Path(sys.argv[2]))
    check_libraries()
