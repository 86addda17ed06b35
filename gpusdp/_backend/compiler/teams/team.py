"""How a GPU's threads and shared memory are divided among problems."""

from typing import NamedTuple

from gpusdp._backend.kernels.sources import WARP

REGISTER_FILE = 65536  # the registers of a multiprocessor, on every card that NVRTC supports


class Team(NamedTuple):
    """The threads and the shared memory of one problem."""

    size: int  # a power of two, up to LARGEST_TEAM
    shared_bytes: int  # the most that its programs may take
    resident_blocks: int = 1  # the thread blocks that one multiprocessor should hold

    @property
    def shift(self) -> int:
        return self.size.bit_length() - 1

    @property
    def block_threads(self) -> int:
        """A thread block is one team, or one warp of teams."""
        return max(self.size, WARP)

    @property
    def per_block(self) -> int:
        return self.block_threads // self.size
