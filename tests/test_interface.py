"""Exported names, their arguments and defaults, results' attributes and the command's flags are promises.

interface.txt holds them. `python tests/test_interface.py` pins what is new, and never takes anything away.
"""

import dataclasses
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import click
import pytest

from suq_jax.cli.main import main

PINNED = Path(__file__).with_name("interface.txt")
PACKAGES = ["", ".submodels", ".validation", ".optimization", ".queueing", ".examples", ".report"]


def default_text(value):
    return value.__name__ if callable(value) and hasattr(value, "__name__") else repr(value).replace(" ", "")


def argument_text(parameter):
    if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
        return "*..." if parameter.kind == parameter.VAR_KEYWORD else "..."
    name = f"*{parameter.name}" if parameter.kind == parameter.KEYWORD_ONLY else parameter.name
    return name if parameter.default is parameter.empty else f"{name}={default_text(parameter.default)}"


def arguments_of(thing):
    """None for what is not called."""
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return None
    return [argument_text(p) for p in inspect.signature(thing).parameters.values() if p.name != "self"]


def members_of(cls):
    attributes = {name: None for base in cls.__mro__ for name in inspect.get_annotations(base)}
    if dataclasses.is_dataclass(cls):
        attributes |= dict.fromkeys(field.name for field in dataclasses.fields(cls))
    methods = {
        name: value
        for name, value in inspect.getmembers(cls)
        if inspect.isfunction(value) or inspect.ismethod(value) or isinstance(value, property)
    }
    return {name: value for name, value in (attributes | methods).items() if not name.startswith("_")}


def flag_text(parameter):
    name = parameter.name if isinstance(parameter, click.Argument) else f"*{'/'.join(parameter.opts)}"
    default = parameter.to_info_dict()["default"]
    return name if parameter.required else f"{name}={default_text(default)}"


def interface():
    """Name -> its arguments. A keyword-only one starts with a star."""
    found = {}
    for suffix in PACKAGES:
        package = importlib.import_module(f"suq_jax{suffix}")
        for name in package.__all__:
            thing = getattr(package, name)
            found[f"suq{suffix}.{name}"] = arguments_of(thing)
            for member, value in members_of(thing).items() if inspect.isclass(thing) else ():
                found[f"suq{suffix}.{name}.{member}"] = arguments_of(value)
    context = click.Context(main)
    for name in main.list_commands(context):
        found[f"suq {name}"] = [flag_text(parameter) for parameter in main.get_command(context, name).params]
    return found


def pinned():
    """A result is pinned without arguments, because only the library builds one."""
    promises = {}
    for line in PINNED.read_text().splitlines():
        name, bracket, rest = line.partition("(")
        promises[name] = [argument for argument in rest[:-1].split(", ") if argument] if bracket else None
    return promises


def accepts_every_call(now, promised):
    def kept(old, new):
        """A required argument may gain a default."""
        return new == old or new.startswith(f"{old}=")

    by_position = [argument for argument in promised if not argument.startswith("*")]
    by_keyword = [argument for argument in promised if argument.startswith("*")]
    later = now[len(by_position) :]
    added = [new for new in later if not any(kept(old, new) for old in by_keyword)]
    return (
        len(now) >= len(by_position)
        and all(map(kept, by_position, now))
        and all(any(kept(old, new) for new in later) for old in by_keyword)
        and all("=" in new or new.endswith("...") for new in added)
    )


def test_nothing_pinned_has_changed():
    now = interface()
    assert [name for name in pinned() if name not in now] == []
    calls = {name: promised for name, promised in pinned().items() if promised is not None}
    assert {name: now[name] for name, promised in calls.items() if not accepts_every_call(now[name], promised)} == {}


@pytest.mark.parametrize(
    ("now", "accepted"),
    [
        (["a", "b=1", "*c", "*d=2"], True),
        (["a=0", "b=1", "*c=None", "*d=2", "*e=3"], True),
        (["b=1", "a", "*c", "*d=2"], False),
        (["a", "b=2", "*c", "*d=2"], False),
        (["a", "*b=1", "*c", "*d=2"], False),
        (["a", "b=1", "*c", "*d=25"], False),
        (["a", "b=1", "*c"], False),
        (["a", "b=1", "*c", "*d=2", "*e"], False),
    ],
)
def test_only_additions_count_as_compatible(now, accepted):
    assert accepts_every_call(now, ["a", "b=1", "*c", "*d=2"]) is accepted


def test_every_export_is_pinned():
    exported = {
        f"suq{suffix}.{name}" for suffix in PACKAGES for name in importlib.import_module(f"suq_jax{suffix}").__all__
    }
    assert exported - set(pinned()) == set()


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, suq_jax; print(sorted({'jax', 'pandas', 'numpyro', 'flax'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout == "[]\n"


def pin_additions():
    """New exports, and new arguments of pinned calls. A new method or attribute is pinned by naming it."""
    test_nothing_pinned_has_changed()
    now, promises = interface(), pinned()
    exports = {f"suq{suffix}" for suffix in PACKAGES}
    for name, arguments in now.items():
        is_new = name not in promises and (name.rpartition(".")[0] in exports or " " in name or name in sys.argv)
        if is_new or promises.get(name) is not None:
            promises[name] = arguments
    lines = [name if arguments is None else f"{name}({', '.join(arguments)})" for name, arguments in promises.items()]
    PINNED.write_text("\n".join(sorted(lines)) + "\n")


if __name__ == "__main__":
    pin_additions()
