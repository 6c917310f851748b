"""Write api.md from the docstrings: python docs/make_api.py"""

import inspect
import re
from pathlib import Path

import xcascade as xc
from xcascade.accessor import CascadeAccessor

PAGE = Path(__file__).with_name("api.md")


def signature(thing):
    """Without annotations, which the text explains better."""
    found = inspect.signature(thing)
    parameters = [
        p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"
    ]
    return str(found.replace(parameters=parameters, return_annotation=found.empty))


def text(thing):
    """A numpydoc docstring as Markdown."""
    doc = inspect.getdoc(thing).replace("``", "`")
    doc = re.sub(r"^\w[\w ]*\n-{3,}\n", "", doc, flags=re.MULTILINE)
    entry = re.compile(r"^(\w[\w, *]*)\n((?: {4}.*\n?)+)", re.MULTILINE)
    return entry.sub(lambda m: f"- `{m[1]}`: {' '.join(m[2].split())}\n", doc).strip()


def section(name, thing):
    is_error = inspect.isclass(thing) and issubclass(thing, Exception)
    call = "" if is_error else f"`{name}{signature(thing)}`\n\n"
    return f"### {name}\n\n{call}{text(thing)}\n"


def methods(kind, prefix):
    own = [(name, item) for name, item in vars(kind).items() if inspect.isfunction(item)]
    return [section(f"{prefix}.{name}", item) for name, item in own if not name.startswith("_")]


def page():
    parts = ["# API reference\n\n`python docs/make_api.py` writes this page from the docstrings.\n"]
    parts += [f"## The accessor\n\n{text(CascadeAccessor)}\n", *methods(CascadeAccessor, "cascade")]
    parts.append("## The package\n")
    for name in sorted(set(xc.__all__) - {"__version__"}, key=lambda n: (n[0].isupper(), n)):
        thing = getattr(xc, name)
        parts.append(section(f"xc.{name}", thing))
        parts += methods(thing, f"xc.{name}") if inspect.isclass(thing) else []
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
