"""Finding the runnable modules of a package, and the command line that picks among them."""

import argparse
import ast
from pathlib import Path


def catalogue(folder: Path) -> dict[str, str]:
    """Module name -> first line of its docstring, for the modules in `folder` that define `main`."""
    found = {}
    for path in sorted(folder.glob("[!_]*.py")):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        if any(isinstance(node, ast.FunctionDef) and node.name == "main" for node in tree.body):
            found[path.stem] = (ast.get_docstring(tree) or "").partition("\n")[0]
    return found


def parse_arguments(folder: Path, program: str, *, all_by_default: bool) -> tuple[list[str], bool]:
    """The modules that the command line names, and whether it asks for quick mode."""
    known = catalogue(folder)
    parser = argparse.ArgumentParser(
        prog=program,
        epilog="\n".join(f"{name:26}{summary}" for name, summary in known.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--quick", action="store_true", help="small sizes, as the tests use")
    arguments = parser.parse_args()
    for name in set(arguments.names) - set(known):
        parser.error(f"there is no {name!r}; choose from {', '.join(known)}")
    if not arguments.names and not all_by_default:
        parser.print_help()
        parser.exit()
    return arguments.names or list(known), arguments.quick
