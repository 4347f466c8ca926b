"""The files and Python modules that an experiment names, with a digest of each."""

import hashlib
import importlib
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from pathlib import Path
from types import ModuleType
from typing import Any

from pyda.experiments._settings._table import unknown


class Inputs:
    """Finds what is named relative to the experiment's folder, and notes its `digests`."""

    def __init__(self, base: Path) -> None:
        self.base = base
        self.digests: dict[str, str] = {}
        self._hidden: dict[str, ModuleType] = {}
        self._before = set(sys.modules)

    def file(self, name: str) -> Path:
        """Return the path of an input."""
        path = self.base / Path(name).expanduser()
        if not path.is_file():
            raise ValueError(f"there is no file {path}; paths start at the experiment's folder")
        self._note(name, path)
        return path

    def function(self, reference: str) -> Callable[..., Any]:
        """Return what "module:function" names. A module beside the experiment comes first."""
        name, _, attribute = reference.partition(":")
        name = name.removesuffix(".py").removeprefix("./").replace("/", ".")
        if not all(part.isidentifier() for part in f"{name}.{attribute}".split(".")):
            raise ValueError(f'a function is named as "module:function", not as {reference!r}')
        module = self._import(name)
        try:
            function: Callable[..., Any] = reduce(getattr, attribute.split("."), module)  # type: ignore[assignment]
        except AttributeError:
            known = [key for key, item in vars(module).items() if callable(item)]
            raise ValueError(unknown(f"function of {name}", attribute, known)) from None
        if isinstance(function, type) or not callable(function):
            raise ValueError(f"{reference} must be a function or a callable instance")
        for key, used in {name: module, **self._beside()}.items():
            if (source := getattr(used, "__file__", None)) and Path(source).is_file():
                self._note(f"module {key}", Path(source))
        return function

    def _note(self, name: str, path: Path) -> None:
        if name not in self.digests:
            with path.open("rb") as file:
                self.digests[name] = hashlib.file_digest(file, "sha256").hexdigest()

    def _import(self, name: str) -> ModuleType:
        top = name.partition(".")[0]
        local = (self.base / f"{top}.py").is_file() or (self.base / top / "__init__.py").is_file()
        if local and top in self._before:
            if top in sys.stdlib_module_names or top == "pyda":
                raise ValueError(f"the module {top} has the name of one that pyda uses: rename it")
            # An earlier import may be of another file, or of this one before it was edited.
            for key in [key for key in sys.modules if key.partition(".")[0] == top]:
                self._hidden[key] = sys.modules.pop(key)
                self._before.discard(key)
        try:
            return importlib.import_module(name)
        except Exception as error:
            if isinstance(error, ModuleNotFoundError) and error.name in {name, top}:
                beside = [path.stem for path in sorted(self.base.glob("*.py"))]
                raise ValueError(unknown("module", name, beside)) from None
            frame = traceback.extract_tb(error.__traceback__)[-1]
            where = "" if isinstance(error, SyntaxError) else f" ({frame.filename}:{frame.lineno})"
            raise ValueError(
                f"importing {name} raised {type(error).__name__}: {error}{where}"
            ) from error

    def _beside(self) -> dict[str, ModuleType]:
        """Return the modules that have been imported from the experiment's folder."""
        found = {}
        for name in sorted(set(sys.modules) - self._before):
            module, home = sys.modules[name], self.base / name.partition(".")[0]
            places = [vars(module).get("__file__"), *vars(module).get("__path__", ())]
            paths = [Path(place) for place in places if place]
            if any(path.is_relative_to(home) or path == home.with_suffix(".py") for path in paths):
                found[name] = module
        return found


@contextmanager
def inputs_at(base: Path) -> Iterator[Inputs]:
    """Yield the inputs in `base`, whose modules can be imported now and are then forgotten."""
    inputs, bytecode = Inputs(base), sys.dont_write_bytecode
    sys.path.insert(0, str(base))
    sys.dont_write_bytecode = True  # cached code can outlive an edit made within a second
    importlib.invalidate_caches()
    try:
        yield inputs
    finally:
        for name in inputs._beside():
            del sys.modules[name]
        sys.modules.update(inputs._hidden)
        sys.path.remove(str(base))
        sys.dont_write_bytecode = bytecode
