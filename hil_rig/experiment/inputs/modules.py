"""The Python files that a user's function needs, found without running any of them."""

import ast
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path, PurePosixPath

from hil_rig.curtailment import user_function

_OURS = ("hil_rig", "bridge", "dss_models")


def is_installed(file: Path) -> bool:
    return bool({"site-packages", "dist-packages"} & set(file.parts)) or any(
        file.is_relative_to(sysconfig.get_path(kind)) for kind in ("stdlib", "platstdlib")
    )


def is_library(module: str) -> bool:
    package = module.partition(".")[0]
    return package in _OURS or package in sys.stdlib_module_names


def files_of(algorithm: str) -> dict[PurePosixPath, Path]:
    """The files by their paths beneath one folder, the function's own first. None for an installed package."""
    root = None
    if named := user_function.split_file(algorithm):
        root, module = user_function.module_of(named[0])
    else:
        module, _ = user_function.locate(algorithm)
    found: dict[PurePosixPath, Path] = {}
    waiting, seen = [module], set[str]()
    while waiting:
        if (name := waiting.pop()) in seen or not (home := _home(name, root)):
            continue
        seen.add(name)
        if "." in name:
            waiting.append(name.rpartition(".")[0])
        stem = name.replace(".", "/")
        for path in map(PurePosixPath, (f"{stem}/__init__.py", f"{stem}.py")):
            if (home / path).is_file():
                found[path] = home / path
                waiting += _imports(home / path, path.parent.parts)
                break
        if not found:
            break
    return found


def _home(module: str, root: Path | None) -> Path | None:
    """The folder that holds the module's top package, if that is the user's own."""
    package = module.partition(".")[0]
    if root and ((root / f"{package}.py").is_file() or (root / package / "__init__.py").is_file()):
        return None if package in _OURS else root
    if is_library(package):
        return None
    with suppress(ImportError, ValueError):
        if spec := find_spec(package):
            path = next(iter(spec.submodule_search_locations or ()), None) or spec.origin
            return Path(path).parent if path and not is_installed(Path(path)) else None
    return root


def _imports(file: Path, package: tuple[str, ...]) -> Iterator[str]:
    """Every name that may be a module which the file imports."""
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = [*package[: len(package) - node.level + 1]] if node.level else []
            base += [node.module] if node.module else []
            yield from (".".join([*base, alias.name]) for alias in node.names)
