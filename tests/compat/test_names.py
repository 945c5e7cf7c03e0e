"""What a release defined in `dwell_api` and exported from `dwellctl` is where it was."""

import ast
from importlib import import_module

import dwellctl


def defined(path):
    for node in ast.parse(path.read_bytes()).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            names = (x for target in targets for x in ast.walk(target) if isinstance(x, ast.Name))
            yield from (name.id for name in names if isinstance(name.ctx, ast.Store))


def test_every_module_and_name_of_the_kit_is_importable(released):
    package = released.root / "protos" / "dwell_api"
    sources = [path for path in package.rglob("*.py") if path.stem != "__init__"]
    assert len(sources) > 10
    for path in sources:
        module = import_module(".".join(path.relative_to(package.parent).with_suffix("").parts))
        assert not [name for name in defined(path) if name[0] != "_" and not hasattr(module, name)]


def test_every_exported_name_is_exported(released):
    for package in (dwellctl, import_module("dwell_api")):
        name = package.__name__
        former = released.python("-c", f"import {name}; print(*{name}.__all__)").split()
        assert former and set(former) <= set(package.__all__)
        assert all(hasattr(package, each) for each in former)
