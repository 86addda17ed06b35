"""The instructions of kernels/instructions.h, as Python sees them."""

from operator import itemgetter

from gpusdp._backend.kernels.sources import definitions

NO_ARRAY = -1


class Definition:
    """One instruction's name, opcode and operands."""

    def __init__(self, name: str, text: str) -> None:
        opcode, declarations = text.split(", ", 1)
        self.name, self.opcode = name, int(opcode)
        self.roles: dict[str, str] = {}  # each operand's role, in order: In, Out, Count and so on
        for declaration in declarations.split(";"):
            role, *operands = declaration.replace(",", " ").split()
            self.roles |= dict.fromkeys(operands, role)
        self._after_out = itemgetter("opcode", *(name for name in self.roles if name != "out"))
        self._in_order = itemgetter("opcode", *self.roles)

    def encode(self, operands: dict[str, int], without_out: bool = False) -> tuple[int, ...]:
        """Returns the words that the interpreter reads. Adds "opcode" to `operands`."""
        if len(operands) + without_out != len(self.roles):
            raise TypeError(f"{self.name} takes {list(self.roles)}, not {list(operands)}")
        operands["opcode"] = self.opcode
        return (self._after_out if without_out else self._in_order)(operands)

    def positional_opcode(self, *names: str) -> int:
        """Checks that these operands come first, and returns the opcode, for positional use."""
        if list(self.roles)[: len(names)] != list(names):
            raise TypeError(f"{self.name} takes {list(self.roles)}, not {list(names)}")
        return self.opcode

    def position(self, operand: str) -> int:
        """Returns the operand's index among the instruction's words."""
        return 1 + list(self.roles).index(operand)


_LISTED = dict(line.split(", ", 1) for line in definitions().splitlines())
FUNCTIONS = {name: number for number, name in enumerate(_LISTED.pop("Functions").split(", "))}
INSTRUCTIONS = {name: Definition(name, text) for name, text in _LISTED.items()}
