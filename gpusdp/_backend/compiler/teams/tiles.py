"""Picks the tile of a product that a specialised kernel keeps in each thread's registers."""

import math
from itertools import product

from gpusdp._backend.kernels.sources import WARP

from .team import REGISTER_FILE, Team

LEAST_TERMS = 3  # as in cuda/team.h
LARGEST_SIDE = 6  # a larger tile saves few more loads, and takes long to compile
# A thread's registers, less those for addresses and the loads in flight, hold the tile.
MOST_REGISTERS, OTHER_REGISTERS = 255, 76
# A thread's instructions to find its tile, and to join one number with a neighbour's.
SETUP_COST, JOIN_COST = 25, 5
BUSY_WARPS = 10  # a multiprocessor needs this many warps to issue at its full rate


def _cost(team: Team, tiles: int, rows: int, columns: int, depth: int, width: int) -> float:
    """Estimates the time for a team to compute these tiles, as `deal` in cuda/team.h shares them.

    It adds the slowest warp's instructions and the delay that the team causes to other teams.
    """
    group = 1
    while group < WARP and 2 * group * tiles <= team.size and depth >= 2 * group * LEAST_TERMS:
        group *= 2
    numbers, loads = rows * columns * width, (rows + columns) * width
    each = SETUP_COST + math.ceil(depth / group) * (numbers * width + loads) + loads
    each += numbers * (1 + JOIN_COST * (group.bit_length() - 1))
    warps = math.ceil(tiles * group / min(WARP, team.size)) * team.resident_blocks
    return each * (math.ceil(tiles * group / team.size) + warps / BUSY_WARPS)


def _most_numbers(team: Team) -> int:
    registers = min(MOST_REGISTERS, REGISTER_FILE // (team.block_threads * team.resident_blocks))
    return max(4, (registers - OTHER_REGISTERS) // 2)


def product_tile(team: Team, op: dict[str, int]) -> tuple[int, int]:
    """Returns the rows and columns of the quickest tile for a Products instruction."""
    width, sides = 1 + op["is_complex"], range(1, LARGEST_SIDE + 1)

    def cost(tile: tuple[int, int]) -> float:
        tiles = math.ceil(op["rows"] / tile[0]) * math.ceil(op["columns"] / tile[1])
        return _cost(team, op["outer"] * op["inner"] * tiles, *tile, op["depth"], width)

    fitting = ((r, c) for r, c in product(sides, sides) if r * c * width <= _most_numbers(team))
    return min(fitting, key=cost)


def gram_tile(team: Team, op: dict[str, int]) -> int:
    """Returns the side of the quickest tile for a Gram instruction."""

    def cost(side: int) -> float:
        tiles = math.comb(math.ceil(op["count"] / side) + 1, 2)
        return _cost(team, tiles, side, side, op["length"], 1)

    return min(range(1, min(LARGEST_SIDE, math.isqrt(_most_numbers(team))) + 1), key=cost)
