"""The instructions of kernels/instructions.h, as Python sees them."""

from operator import itemgetter

from ..kernels.sources import definitions

NO_ARRAY = -1


class Definition:
    def __init__(self, name: str, text: str) -> None:
        opcode, declarations = text.split(", ", 1)
        self.name, self.opcode = name, int(opcode)
        self.roles: dict[str, str] = {}  # of each operand, in order: In, Out, Count and so on
        for declaration in declarations.split(";"):
            role, *operands = declaration.replace(",", " ").split()
            self.roles |= dict.fromkeys(operands, role)
        self._in_order = itemgetter("opcode", *self.roles)

    def encode(self, operands: dict[str, int]) -> tuple[int, ...]:
        """The opcode and the operands, as the interpreter reads them."""
        if operands.keys() != self.roles.keys():
            raise TypeError(f"{self.name} takes {list(self.roles)}, not {list(operands)}")
        return self._in_order(operands | {"opcode": self.opcode})

    def decode(self, words: tuple[int, ...]) -> dict[str, int]:
        return dict(zip(self.roles, words[1:], strict=False))

    def position(self, operand: str) -> int:
        """Among the instruction's words."""
        return 1 + list(self.roles).index(operand)


_LISTED = dict(line.split(", ", 1) for line in definitions().splitlines())
FUNCTIONS = {name: number for number, name in enumerate(_LISTED.pop("Functions").split(", "))}
INSTRUCTIONS = {name: Definition(name, text) for name, text in _LISTED.items()}
