"""usage: python -m bench GROUP NAME [--help | options]"""

import ast
import sys
from importlib import import_module
from pathlib import Path


def benchmarks() -> dict[str, dict[str, str]]:
    """By group and name, the docstring's first line of each file that defines `main`.

    The files are parsed, because importing them would load torch.
    """
    found: dict[str, dict[str, str]] = {}
    for file in sorted(Path(__file__).parent.glob("*/*.py")):
        module = ast.parse(file.read_text("utf-8"))
        if any(isinstance(node, ast.FunctionDef) and node.name == "main" for node in module.body):
            summary = (ast.get_docstring(module) or "").partition("\n")[0]
            found.setdefault(file.parent.name, {})[file.stem] = summary
    return found


def listing(groups: dict[str, dict[str, str]]) -> str:
    width = max(len(name) for summaries in groups.values() for name in summaries)
    lines = [__doc__]
    for group, summaries in groups.items():
        lines += ["", group]
        lines += [f"  {name:{width}}  {summary}" for name, summary in summaries.items()]
    return "\n".join(lines)


def main() -> None:
    groups = benchmarks()
    match sys.argv[1:]:
        case [] | ["-h" | "--help"]:
            print(listing(groups))
        case [group] | [group, "-h" | "--help"] if group in groups:
            print(listing({group: groups[group]}))
        case [group, name, *options] if name in groups.get(group, {}):
            sys.argv = [f"python -m bench {group} {name}", *options]
            import_module(f"bench.{group}.{name}").main()
        case words:
            sys.exit(f"there is no benchmark {' '.join(words[:2])!r}; `python -m bench` lists them")


if __name__ == "__main__":
    main()
