"""Turns one kernel of a parsed module into the flat program that machine.cpp runs.

Kernels do not recurse, so each function gets a fixed range of registers and of local memory, above
those of all its callers. A caller then writes its arguments straight into the callee's parameters.
Every constant has a register too, which makes all operands alike.
"""

import re
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np

ALIGNMENT = 16  # of every variable, which is the most that an access needs
AT_EXIT = -1  # where the threads of a branch rejoin if they do so only by returning
# The first registers. machine.cpp fills in the special ones. "_" takes results that nobody reads.
FIXED_REGISTERS = ("always", "_", "%tid.x", "%laneid", "%ctaid.x", "%ntid.x", "%nctaid.x")
# These modifiers change nothing here: rounding to nearest is the default, and there are no caches.
_IGNORED = re.compile(r"\.(rn|ftz|uni|nc|volatile|aligned|cta)\b")


class Instruction(NamedTuple):
    """The same fields as in machine.h."""

    opcode: int  # an index into the program's opcodes
    guard: int
    is_negated: int
    d: int = 1  # the destination register, and then up to four sources
    a: int = 0
    b: int = 0
    c: int = 0
    e: int = 0
    number: int = 0  # an address's offset, a jump's target, or a shuffle's predicate register
    extra: int = 0  # where a branch's threads rejoin; for an access, its bytes if it is the first


class Program(NamedTuple):
    instructions: np.ndarray
    opcodes: list[str]
    initial_registers: np.ndarray
    entry: int
    parameters: list[tuple[int, int]]  # the offset in local memory and the size of each
    local_bytes: int
    shared_bytes: int  # the static ones
    functions: dict[str, int]  # the first instruction of each, in order


def _placed(variables, first):
    """Returns the variables' offsets by name, and the end of the last."""
    offsets = {}
    for name, size in variables:
        offsets[name], first = first, first + -(-size // ALIGNMENT) * ALIGNMENT
    return offsets, first


def _constant(text):
    """Returns the bits of a literal, or None for a name."""
    if text[:2] in ("0d", "0f"):
        return int(text[2:], 16)
    return int(text.rstrip("U"), 0) % 2**64 if re.match(r"-?\d", text) else None


def _listed(operand):
    return re.findall(r"[^,\s{}()]+", operand)


def _callee(statement):
    return next(operand for operand in statement.operands if not operand.startswith("("))


def _calls(function):
    return [statement for statement in function.statements if statement.opcode.startswith("call")]


def rejoining_points(function):
    """Returns each statement's immediate post-dominator, where len(statements) is the exit.

    It is the method of Cooper, Harvey and Kennedy (2001), on the reversed control-flow graph.
    """
    end = len(function.statements)
    successors, predecessors = [], [[] for _ in range(end + 1)]
    for k, (opcode, operands, guard, *_) in enumerate(function.statements):
        kind = opcode.split(".")[0]
        jumps = (
            [function.labels[operands[0]]] if kind == "bra" else [end] * (kind in ("ret", "trap"))
        )
        successors.append(jumps + [k + 1] * (not jumps or guard is not None))
        for following in successors[k]:
            predecessors[following].append(k)
    postorder, stack, seen = [], [end], {end}
    while stack:
        if (node := next((p for p in predecessors[stack[-1]] if p not in seen), None)) is None:
            postorder.append(stack.pop())
        else:
            seen.add(node)
            stack.append(node)
    rank, dominator, has_changed = {node: k for k, node in enumerate(postorder)}, {end: end}, True
    while has_changed:
        has_changed = False
        for node in reversed(postorder[:-1]):
            common, *others = (each for each in successors[node] if each in dominator)
            for other in others:
                while common != other:
                    common, other = sorted((common, other), key=rank.get)
                    common = dominator[common]
            has_changed |= dominator.get(node) != common
            dominator[node] = common
    return dominator


class _Assembler:
    def __init__(self, module, entry):
        self.functions, self.code, self.opcodes, self.constants = module.functions, [], {}, {}
        callers, waiting = {entry: set()}, [entry]
        while waiting:
            for callee in map(_callee, _calls(self.functions[caller := waiting.pop()])):
                waiting += [callee] * (callee not in callers)
                callers.setdefault(callee, set()).add(caller)
        order = [*TopologicalSorter(callers).static_order()]  # callers first; recursion raises
        statements = (each for name in order for each in self.functions[name].statements)
        used = {text.strip("[]").split("+")[0] for each in statements for text in each.operands}
        static = [variable for variable in module.shared if variable.size and variable.name in used]
        self.shared, self.shared_bytes = _placed(static, 0)
        self.shared |= {name: self.shared_bytes for name, size in module.shared if not size}
        self.offsets, self.local_ends, self.register_ends, self.starts = {}, {}, {}, {}
        for name in order:
            function = self.functions[name]
            first = max((self.local_ends[each] for each in callers[name]), default=0)
            variables = [*function.parameters, *function.results, *function.locals]
            self.offsets[name], self.local_ends[name] = _placed(variables, first)
        self.call_sites = []
        for name in order:
            ends = (self.register_ends[each] for each in callers[name])
            self._add_function(self.functions[name], max(ends, default=len(FIXED_REGISTERS)))
        for place, callee in self.call_sites:
            self.code[place] = self.code[place]._replace(number=self.starts[callee])

    def _add_function(self, function, first_register):
        self.function, self.first_register, self.registers = function, first_register, {}
        self.starts[function.name], self.arguments = len(self.code), {}
        for call in _calls(function):
            callee = self.functions[_callee(call)]
            given = [name for text in call.operands if text[0] == "(" for name in _listed(text)]
            for name, formal in zip(given, callee.results + callee.parameters, strict=True):
                self.arguments[call.scope, name] = self.offsets[callee.name][formal.name]
        places = []  # each statement's first instruction
        for self.statement in function.statements:
            places.append(len(self.code))
            self._add_statement()
        places.append(AT_EXIT)
        rejoins = rejoining_points(function)
        for k, statement in enumerate(function.statements):
            if statement.opcode.startswith("bra"):
                target, rejoin = function.labels[statement.operands[0]], rejoins.get(k, -1)
                branch = self.code[places[k]]
                self.code[places[k]] = branch._replace(number=places[target], extra=places[rejoin])
        self.register_ends[function.name] = first_register + len(self.registers)

    def _register(self, text):
        """Returns an operand's register. Constants count from -1 down, from the file's end."""
        if text in FIXED_REGISTERS:
            return FIXED_REGISTERS.index(text)
        known = self.arguments.get((self.statement.scope, text), self.shared.get(text))
        value = self.offsets[self.function.name].get(
            text, _constant(text) if known is None else known
        )
        if value is not None:
            return self.constants.setdefault(value, -1 - len(self.constants))
        if not re.fullmatch(r"%[a-z]+\d+|%SPL?|%?te?mp\w*|%?(lo|hi|p|q)\w*", text):
            raise NotImplementedError(f"the operand {text} in {self.statement}")
        return self.registers.setdefault(text, self.first_register + len(self.registers))

    def _emit(self, opcode, *operands, **fields):
        guard = self._register(self.statement.guard or "always")
        index = self.opcodes.setdefault(opcode, len(self.opcodes))
        registers = map(self._register, operands)
        self.code.append(Instruction(index, guard, self.statement.is_negated, *registers, **fields))

    def _add_statement(self):
        opcode, operands = _IGNORED.sub("", self.statement.opcode), self.statement.operands
        kind = opcode.split(".")[0]
        if kind in ("ld", "st"):
            self._add_access(opcode, *(operands if kind == "ld" else operands[::-1]))
        elif kind in ("bra", "call"):
            self.call_sites += [(len(self.code), _callee(self.statement))] * (kind == "call")
            self._emit(opcode)
        elif kind == "shfl":
            result, _, predicate = operands[0].partition("|")
            self._emit(opcode, result, *operands[1:], number=self._register(predicate or "_"))
        elif kind in ("bar", "barrier"):  # these have no destination
            self._emit("bar" + opcode.removeprefix(kind), "_", *operands)
        elif kind == "mov" and operands[0][0] == "{":
            for half, register in zip(("low", "high"), _listed(operands[0]), strict=True):
                self._emit(half + opcode[3:], register, operands[1])
        elif kind == "mov" and operands[1][0] == "{":
            self._emit("pack" + opcode[3:], operands[0], *_listed(operands[1]))
        else:
            self._emit(opcode, *operands)

    def _add_access(self, opcode, values, address):
        """A vector becomes one instruction for each element, of which the first is counted."""
        base, _, offset = address[1:-1].partition("+")
        values, width = _listed(values), int(re.search(r"\d+$", opcode)[0]) // 8
        opcode = re.sub(r"\.v\d", "", opcode)
        used = [k for k in range(len(values)) if self.statement.used_bytes >> k * width & 1]
        # A load may overwrite its own address register, so that element must come last.
        for k in sorted(used, key=lambda k: values[k] == base):
            operands = (values[k], base) if opcode.startswith("ld") else ("_", base, values[k])
            whole = 0 if k > used[0] else width if k else width * len(values)
            self._emit(opcode, *operands, number=int(offset or 0) + k * width, extra=whole)


def assemble(module, entry):
    built = _Assembler(module, entry)
    count = max(built.register_ends.values()) + len(built.constants)
    registers = np.zeros(count, np.uint64)
    registers[[0, *built.constants.values()]] = np.array([1, *built.constants], np.uint64)
    instructions = np.array(built.code, np.int32)
    for column in map(Instruction._fields.index, "dabce"):
        instructions[:, column] %= count
    offsets = built.offsets[entry]
    return Program(
        instructions,
        [*built.opcodes],
        registers,
        built.starts[entry],
        [(offsets[name], size) for name, size in module.functions[entry].parameters],
        max(built.local_ends.values()),
        built.shared_bytes,
        built.starts,
    )
