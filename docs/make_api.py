"""Writes docs/api.md from the package's docstrings and signatures: `python docs/make_api.py`.

Griffe reads the source without importing it, so the page does not depend on which optional packages
are installed.
"""

import re
import textwrap
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import griffe

PAGE = Path(__file__).resolve().with_name("api.md")
MODULES = ["generators", "plot", "cvxpy", "torch", "jax"]
# Classes that callers receive but never construct, and so have no public name.
RETURNED = ["Center", "Comparison", "Gradient"]
NOT_CONSTRUCTED = [*RETURNED, "BatchResult"]  # shown without a signature
RETURNED_INTRODUCTION = (
    "Functions return these objects. To annotate with them, import them from `gpusdp.typing`."
)
SPECIAL_METHODS = ("__call__", "__getitem__", "__len__", "__iter__")  # shown if documented
# Callers only construct these classes. Their methods are hooks for the solver or for CVXPY.
PLUG_INS = ("Cut", "Homogeneous", "PathFollowing", "GPUSDP")
WIDTH = 100

INTRODUCTION = """\
# API reference

<!-- Generated from the docstrings by `python docs/make_api.py`. Edit those, not this page. -->

This page lists every public name. The same text is available from `help()` and in your editor.
The examples assume `import numpy as np` and `import gpusdp`, and the tests run all of them."""

Item = griffe.Function | griffe.Class | griffe.Attribute
Chapter = tuple[griffe.Module | None, dict[str, Item]]


def chapters() -> dict[str, Chapter]:
    """Returns each chapter's module and public functions and classes, by the chapter's title."""
    package = griffe.load("gpusdp", search_paths=[PAGE.parents[1]], allow_inspection=False)
    found: dict[str, Chapter] = {}
    for module in [package, *(package.modules[name] for name in MODULES)]:
        names = sorted(module.exports, key=lambda name: (name[0].isupper(), name))  # classes last
        items = {f"{module.path}.{name}": _resolved(module[name]) for name in names}
        found[module.path] = module, {k: v for k, v in items.items() if not v.is_module}
    returned = {name: _resolved(package["_pickles"][name]) for name in RETURNED}
    return found | {"Returned classes": (None, returned)}


def _resolved(item: griffe.Object | griffe.Alias) -> griffe.Object:
    return item.final_target if item.is_alias else item


def members(item: Item) -> list[Item]:
    """Returns a class's public methods and properties, inherited ones included."""
    if not item.is_class or item.name in PLUG_INS:
        return []
    return [
        member
        for member in map(_resolved, item.all_members.values())
        if (member.is_function or "property" in member.labels)
        and (member.name[0] != "_" or (member.name in SPECIAL_METHODS and member.docstring))
    ]


def parameters(item: Item) -> list[griffe.Parameter]:
    """Returns the parameters that a caller passes to a function or a constructor."""
    if item.is_attribute:
        return []
    return [each for each in item.parameters if each.name not in ("self", "cls")]


def sections(item: griffe.Object) -> list[griffe.DocstringSection]:
    """Parses a docstring apart from its owner, so that no private annotation fills in a type."""
    text = item.docstring.value if item.docstring else ""
    return griffe.Docstring("\n" + text).parse("numpy", warnings=False)


def _signature(name: str, item: Item) -> str:
    """Returns the call with its defaults. The types are left to the list of parameters."""
    kinds, parts = griffe.ParameterKind, []
    for each in parameters(item):
        if each.kind is kinds.keyword_only and not any(part[0] == "*" for part in parts):
            parts.append("*")
        stars = {kinds.var_positional: "*", kinds.var_keyword: "**"}.get(each.kind, "")
        default = "" if stars or each.default is None else f"={each.default}"
        parts.append(stars + each.name + default.replace("'", '"'))
    line = f"{name}({', '.join(parts)})"
    return (
        line if len(line) <= WIDTH else f"{name}(\n" + "".join(f"    {p},\n" for p in parts) + ")"
    )


def _prose(text: str) -> str:
    """Converts a docstring's inline markup to Markdown, and escapes what Markdown would misread."""
    pieces = re.split(r"``(.+?)``|`(.+?)`", text, flags=re.DOTALL)
    return "".join(
        f"`{piece}`" if index % 3 else re.sub(r"[*<]|(?<=\])\(", r"\\\g<0>", piece)
        for index, piece in enumerate(pieces)
        if piece
    )


def _text(text: str) -> str:
    """Converts paragraphs to Markdown. Doctests and indented formulas become code blocks."""
    blocks = []
    for block in re.split(r"\n\s*\n", text.strip("\n")):
        if block.startswith(">>>"):
            blocks.append(f"```pycon\n{block}\n```")
        elif block.startswith("  "):
            blocks.append(f"```text\n{textwrap.dedent(block)}\n```")
        else:
            blocks.append(_prose(re.sub(r"::$", ":", block)))
    return "\n\n".join(blocks)


def _entry(names: str, kind: str, description: str) -> str:
    """Returns one item of a list of parameters, attributes, results or errors."""
    head = ", ".join(f"`{name}`" for name in names.split(", ") if name)
    head = f"{head} ({_prose(kind)})" if head and kind else head or _prose(kind)
    return "- " + textwrap.indent(f"{head}: {_text(description)}", "  ").lstrip().rstrip(": ")


def _body(item: griffe.Object) -> Iterator[str]:
    """Yields the Markdown blocks of a docstring."""
    for section in sections(item):
        kind, value = section.kind.value, section.value
        if kind != "text":
            yield f"**{section.title or kind.title()}**"
        if kind == "text":
            yield _text(value)
        elif kind == "examples":
            for part, text in value:
                yield _text(text) if part.value == "text" else f"```pycon\n{text}\n```"
        elif section.title == "See Also":
            lines = (line.partition(" : ") for line in re.split(r"\n(?! )", value.contents))
            yield "\n".join(_entry(names, "", " ".join(text.split())) for names, _, text in lines)
        elif kind == "admonition":
            yield _text(value.contents)
        else:
            # Griffe splits "a, b : int" into two entries, which are joined again here.
            groups = groupby(value, lambda each: (each.annotation or "", each.description))
            yield "\n".join(
                _entry(", ".join(getattr(each, "name", "") for each in group), *shared)
                for shared, group in groups
            )


def _item(name: str, item: Item) -> Iterator[str]:
    """Yields the Markdown blocks of a public function or class."""
    yield f"### `{name}`"
    if item.name not in NOT_CONSTRUCTED:
        yield f"```text\n{_signature(name, item)}\n```"
    yield from _body(item)
    for member in members(item):
        label = f"{item.name}.{member.name}"
        yield f"#### `{label if member.is_attribute else _signature(label, member)}`"
        yield from _body(member)


def _link(title: str) -> str:
    """Returns a link to the heading with this title, by GitHub's rule for anchors."""
    return f"[{title}](#{re.sub(r'[`.]', '', title).lower().replace(' ', '-')})"


def page() -> str:
    """Returns the text of api.md."""
    contents, blocks = ["| Chapter | Names |", "|---|---|"], []
    for title, (module, items) in chapters().items():
        heading = f"Module `{title}`" if module else title
        links = (_link(f"`{name}`").replace(f"{title}.", "", 1) for name in items)
        contents.append(f"| {_link(heading)} | {', '.join(links)} |")
        blocks += [f"## {heading}", *(_body(module) if module else [RETURNED_INTRODUCTION])]
        for name, item in items.items():
            blocks += _item(name, item)
    return "\n\n".join([INTRODUCTION, "\n".join(contents), *blocks]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
