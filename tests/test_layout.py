"""Imports point one way, and importing jaxins costs nothing."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import jaxins
from jaxins.cli import app

PACKAGE = Path(jaxins.__file__).parent
LAYERS = [
    {"model"},
    {"solvers"},
    {"pricing"},
    {"fields"},
    {"bases"},
    {"runtime"},
    {"engine"},
    {"book"},
    {"portfolio"},
    {"calibration"},
    {"io", "report"},
    {"cli"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
HEIGHT |= {"errors": -1, "rules": -1, "status": 0}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield node.module


def test_imports_point_down_the_layers():
    folders = {path: path.relative_to(PACKAGE).parts[0] for path in PACKAGE.glob("*/**/*.py")}
    assert set(folders.values()) == set().union(*LAYERS)
    for path, folder in folders.items():
        own = HEIGHT[folder]
        for package, _, module in (name.partition(".") for name in imported(path)):
            if package == "jaxins":  # The bare package reaches every public name.
                assert HEIGHT[module.split(".")[0] or "io"] <= own, f"{path} imports {module}"
            assert own > HEIGHT["pricing"] or package not in ("polars", "matplotlib", "typer"), path


def test_the_runtime_knows_no_insurance_and_the_engine_does_no_work_on_the_host():
    for path in PACKAGE.glob("runtime/*.py"):
        own = (name for name in imported(path) if name.startswith("jaxins"))
        assert all(name.startswith(("jaxins.runtime", "jaxins.errors")) for name in own), path
    host = ("polars", "threading", "concurrent", "jaxins.runtime", "jaxins.fields", "jaxins.errors")
    for path in PACKAGE.glob("engine/**/*.py"):
        assert not [name for name in imported(path) if name.startswith(host)], path


def test_no_two_classes_that_value_a_book_have_one_name():
    folders = ("model", "solvers", "pricing", "bases", "runtime", "engine", "book", "portfolio")
    paths = (path for folder in folders for path in PACKAGE.glob(f"{folder}/**/*.py"))
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in paths)
    names = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert {name for name in names if names.count(name) > 1 and name[0] != "_"} == set()


def test_fields_need_no_jax():
    modules = ", ".join(f"jaxins.fields.{path.stem}" for path in PACKAGE.glob("fields/[a-z]*.py"))
    code = f"import sys, {modules}; print('jax' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_pricing_loads_neither_polars_nor_matplotlib():
    code = (
        "import sys, jaxins as ji; ji.break_even; print({'polars', 'matplotlib'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("name", [command.callback.__name__ for command in app.registered_commands])
def test_each_command_shows_an_example(jaxins, name):
    code, printed = jaxins(name, "--help")
    assert code == 0 and f"Example: jaxins {name}" in printed
