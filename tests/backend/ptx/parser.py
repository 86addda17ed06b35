"""Reads the subset of PTX that NVRTC emits. Anything else raises, so nothing is misread."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

_FUNCTION = re.compile(
    r"\.(?P<kind>entry|func)\s+(?:\((?P<results>[^)]*)\)\s*)?(?P<name>[\w$]+)\s*"
    r"\((?P<parameters>[^)]*)\)[^{;]*\{(?P<body>.*?)^\}\s*(?=^\.|\Z)",
    re.DOTALL | re.MULTILINE,
)
_VARIABLE = re.compile(
    r"\.[busf](?P<bits>\d+)\s+(?:\.\w+\s+(?:\d+\s+)?)*(?P<name>[\w$]+)(?P<array>\[\d*\])?$"
)
# In a function's body: a scope's brace, a label, or a statement up to its semicolon.
_TOKEN = re.compile(r"\s*(?:(?P<brace>[{}])|(?P<label>[\w$]+):|(?P<statement>[^;]+);)")
_STATEMENT = re.compile(
    r"(?:@(?P<negated>!?)(?P<guard>%?\w+)\s+)?(?P<opcode>[\w.:]+)\s*(?P<rest>.*)", re.DOTALL
)
_OPERAND = re.compile(r"\{[^}]*\}|\[[^\]]*\]|\([^)]*\)|[^,\s]+")


class Variable(NamedTuple):
    name: str
    size: int  # in bytes; 0 for dynamic shared memory


class Statement(NamedTuple):
    opcode: str  # with all its modifiers, such as "ld.global.f64"
    operands: list[str]
    guard: str | None  # the predicate register that enables it
    is_negated: bool
    scope: int  # numbers the innermost braces, within which a call's parameters have their names
    used_bytes: int  # a mask; NVRTC widens some loads to vectors, and marks the bytes that matter


@dataclass
class Function:
    name: str
    is_entry: bool
    parameters: list[Variable]
    results: list[Variable]
    locals: list[Variable] = field(default_factory=list)
    statements: list[Statement] = field(default_factory=list)
    labels: dict[str, int] = field(default_factory=dict)  # the statement that follows each


class Module(NamedTuple):
    functions: dict[str, Function]
    shared: list[Variable]


def _variable(declaration):
    found = _VARIABLE.search(declaration.strip())
    count = 1 if found["array"] is None else int(found["array"][1:-1] or 0)
    return Variable(found["name"], count * int(found["bits"]) // 8)


def _variables(declarations):
    return [_variable(each) for each in (declarations or "").split(",") if each.strip()]


def _read_body(function, body):
    scopes, opened, used_bytes = [0], 0, -1
    for token in _TOKEN.finditer(body):
        text = token["statement"]
        if token["brace"] == "{":
            scopes.append(opened := opened + 1)
        elif token["brace"]:
            scopes.pop()
        elif token["label"]:
            function.labels[token["label"]] = len(function.statements)
        elif text.startswith(".local"):
            function.locals.append(_variable(text))
        elif mask := re.match(r'\.pragma "used_bytes_mask (\w+)"', text):
            used_bytes = int(mask[1], 0)
        elif not text.startswith((".reg", ".param", ".pragma", ".shared")):
            parts = _STATEMENT.fullmatch(text)
            operands, guard = _OPERAND.findall(parts["rest"]), parts["guard"]
            statement = Statement(
                parts["opcode"], operands, guard, bool(parts["negated"]), scopes[-1], used_bytes
            )
            function.statements.append(statement)
            used_bytes = -1


def parse(text):
    text, functions = re.sub(r"//.*|\0", "", text), {}
    for found in _FUNCTION.finditer(text):
        signature = _variables(found["parameters"]), _variables(found["results"])
        function = Function(found["name"], found["kind"] == "entry", *signature)
        _read_body(function, found["body"])
        functions[function.name] = function
    shared = re.findall(r"^\s*(?:\.extern )?\.shared ([^;]+);", text, re.MULTILINE)
    return Module(functions, [*map(_variable, shared)])
