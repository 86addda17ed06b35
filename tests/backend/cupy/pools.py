"""The double's memory pools, which count bytes as CuPy's do. NumPy holds the numbers."""

import bisect
import threading
from collections import defaultdict, deque
from contextlib import contextmanager

from . import double

UNIT = 512  # every size is rounded up to a multiple of this


class _Block:
    """What one cudaMalloc gave. It can be freed only when no piece of it is in use."""

    def __init__(self, size, arena):
        self.size = self.room = size
        self.arena, self.state = arena, double.state

    def entry(self):
        return self.room, id(self), self


class Memory:
    """An array's piece of a block, and the last work that was queued on it."""

    def __init__(self, pool, block, size):
        self.pool, self._block, self._size = pool, block, size
        self._stream = self._writer = self._user = double.current_stream()
        self._written = self._used = 0  # places in the writer's and the user's queues

    def queue(self, stream, writes):
        """Notes work on a stream, which must not depend on another's unfinished work."""
        if stream is not self._writer and not self._writer._has_finished(self._written):
            raise double.Race("a stream uses an array that another may still be writing")
        self._user, self._used = stream, stream._queue()
        if writes:
            self._writer, self._written = stream, self._used

    def __del__(self):
        # Like CuPy, the pool may give this to the stream that allocated it at once.
        if self._user is not self._stream and not self._user._has_finished(self._used):
            self._block.state.race = "an array was freed while another stream may still be using it"
        self.pool._returned.append((self._block, self._size))


class MemoryPool:
    """Keeps what is freed for the same device and stream, and cuts pieces out of larger blocks."""

    def __init__(self):
        self._lock, self._returned = threading.Lock(), deque()
        self._arenas = defaultdict(list)  # the blocks of each device and stream, by their room
        self._limit = 0

    def _resize(self, block, change):
        del block.arena[bisect.bisect_left(block.arena, block.entry()[:2])]
        block.room += change
        bisect.insort(block.arena, block.entry())

    def _take_back(self):
        while self._returned:
            self._resize(*self._returned.popleft())

    def _blocks(self):
        """Returns the current device's blocks."""
        self._take_back()
        own = [arena for (d, _), arena in self._arenas.items() if d == double.Device().id]
        return [block for arena in own for *_, block in arena]

    def _release(self):
        for block in self._blocks():
            if block.room == block.size:
                block.arena.remove(block.entry())
                block.state.allocated[double.Device().id] -= block.size

    def _grow(self, arena, size):
        state, device = double.state, double.Device().id
        if state.allocated[device] + size > state.most_allocated:
            self._release()
        if state.allocated[device] + size > state.most_allocated:
            raise double.OutOfMemoryError("Out of memory allocating")
        state.allocated[device] += size
        state.mallocs += 1
        bisect.insort(arena, (block := _Block(size, arena)).entry())
        return block

    def malloc(self, size):
        size = max(1, -(-size // UNIT)) * UNIT
        with self._lock:
            self._take_back()
            arena = self._arenas[double.Device().id, double.current_stream()]
            place = bisect.bisect_left(arena, (size,))
            block = arena[place][-1] if place < len(arena) else self._grow(arena, size)
            self._resize(block, -size)
        return Memory(self, block, size)

    def free_all_blocks(self):
        double._reach("free")
        with self._lock:
            self._release()

    def free_bytes(self):
        with self._lock:
            return sum(block.room for block in self._blocks())

    def used_bytes(self):
        with self._lock:
            return sum(block.size - block.room for block in self._blocks())

    def get_limit(self):
        return self._limit

    def set_limit(self, size):
        self._limit = size


def get_allocator():
    return double.state.current.allocator or double.state.default_pool.malloc


@contextmanager
def using_allocator(allocator):
    current = double.state.current
    outer, current.allocator = current.allocator, allocator
    try:
        yield
    finally:
        current.allocator = outer
