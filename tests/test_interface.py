"""Exported names, their arguments and the command's flags are promises. Add to interface.txt; never take away."""

import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import click

from suq_jax.cli.main import main

PINNED = Path(__file__).with_name("interface.txt")
PACKAGES = ["", ".submodels", ".validation", ".optimization", ".queueing", ".examples", ".report"]


def described(name, thing):
    if inspect.isclass(thing) and issubclass(thing, Exception):
        yield name
    elif callable(thing):
        arguments = [
            "*" * (p.kind == p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty)
            for p in inspect.signature(thing).parameters.values()
            if p.name != "self"
        ]
        # A result is pinned by its name alone, because only the library builds one.
        yield name
        yield f"{name}({', '.join(arguments)})"
    else:
        yield name


def interface():
    for suffix in PACKAGES:
        package = importlib.import_module(f"suq_jax{suffix}")
        for name in package.__all__:
            thing = getattr(package, name)
            yield from described(f"suq{suffix}.{name}", thing)
            for member, value in inspect.getmembers(thing) if inspect.isclass(thing) else ():
                if not member.startswith("_") and (inspect.isfunction(value) or isinstance(value, property)):
                    yield from described(f"suq{suffix}.{name}.{member}", value)
    context = click.Context(main)
    for name in main.list_commands(context):
        flags = [flag for parameter in main.get_command(context, name).params for flag in parameter.opts]
        yield f"suq {name} {' '.join(flags)}"


def test_nothing_pinned_has_changed():
    assert set(PINNED.read_text().splitlines()) - set(interface()) == set()


def test_every_export_is_pinned():
    pinned = {line.partition("(")[0] for line in PINNED.read_text().splitlines()}
    exported = {
        f"suq{suffix}.{name}" for suffix in PACKAGES for name in importlib.import_module(f"suq_jax{suffix}").__all__
    }
    assert exported - pinned == set()


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, suq_jax; print(sorted({'jax', 'pandas', 'numpyro', 'flax'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout == "[]\n"
