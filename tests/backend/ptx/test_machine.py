"""The machine computes what sound kernels should, and rejects those that are broken on purpose."""

import numpy as np
import pytest

from . import device

SOURCE = r"""
#define KERNEL(name) extern "C" __global__ void name(const double* in, double* out, int n)
#define t threadIdx.x
const unsigned ALL = ~0u;

KERNEL(block_sum) {
    extern __shared__ double of_warps[];
    double sum = in[blockIdx.x * blockDim.x + t];
    for (int step = 16; step; step /= 2) sum += __shfl_down_sync(ALL, sum, step);
    if (t % 32 == 0) of_warps[t / 32] = sum;
    __syncthreads();
    if (t) return;
    for (int w = 1; w < blockDim.x / 32; ++w) sum += of_warps[w];
    out[blockIdx.x] = sum;
}
// Teams of 8 threads, which go through a loop of different lengths.
KERNEL(team_rotation) {
    __shared__ double held[64];
    const unsigned team = 0xffu << (t % 32 / 8 * 8);
    double value = in[t];
    for (int turn = 0; turn < t / 8; ++turn) {
        held[t] = value;
        __syncwarp(team);
        value = held[t / 8 * 8 + (t + 1) % 8];
        __syncwarp(team);
    }
    out[t] = value;
}
KERNEL(shuffles_and_votes) {
    out[t] = __shfl_up_sync(ALL, in[t], 3, 8);
    out[32 + t] = __shfl_xor_sync(ALL, in[t], 5);
    out[64 + t] = __shfl_sync(ALL, in[t], 2, 4);
    out[96 + t] = __ballot_sync(ALL, t % 3 == n) + 0.5 * __all_sync(ALL, t < 31);
}
__device__ __noinline__ double collatz(int k) {
    int steps = 0;
    for (; k > 1; ++steps) k = k % 2 ? 3 * k + 1 : k / 2;
    return steps;
}
KERNEL(diverging) {
    const double value = t % 3 ? collatz(t + n) : log(in[t] * in[t]) / sqrt(2 + in[t] * in[t]);
    out[t] = __shfl_xor_sync(ALL, value, 1);
}
KERNEL(strided) {
    __shared__ double held[32 * 16];
    held[t * n] = in[t * n];
    __syncwarp();
    out[t] = held[(t ^ 1) * n];
}

KERNEL(past_an_array) { out[t] = in[t + n]; }
KERNEL(past_shared_memory) {
    __shared__ double held[64];
    held[t + n] = in[t];
    __syncthreads();
    out[t] = held[(t ^ 1) + n];
}
KERNEL(misaligned) { out[t] = *(const double*)((const char*)in + 4 * n); }
KERNEL(unwritten_array) { out[t] += in[t]; }
KERNEL(unwritten_shared_memory) {
    __shared__ double held[64];
    if (t > n) held[t] = in[t];
    __syncthreads();
    out[t] = held[63 - t];
}
KERNEL(thread_misses_barrier) { if (t > n) { out[t] = in[t]; __syncthreads(); out[t] *= in[0]; } }
KERNEL(warp_misses_barrier) { if (t / 32 == n) __syncthreads(); }
KERNEL(thread_misses_vote) { if (t > n) out[t] = __any_sync(ALL, in[t] > 0); }
KERNEL(thread_misses_shuffle) { if (t > n) out[t] = __shfl_xor_sync(ALL, in[t], 1); }
KERNEL(thread_misses_warp_barrier) { if (t > n) { out[t] = in[t]; __syncwarp(); out[t] *= in[0]; } }
KERNEL(shuffle_from_another_team) { out[t] = __shfl_xor_sync(0xffffu << (t & 16), in[t], 16); }
KERNEL(race_in_a_warp) { __shared__ double held[64]; held[t] = in[t]; out[t] = held[t ^ n]; }
KERNEL(race_between_teams) {
    __shared__ double held[64];
    held[t] = in[t];
    __syncwarp(0xffffu << (t & 16));
    out[t] = held[t ^ 16 * n];
}
KERNEL(race_between_warps) {
    __shared__ double held[64];
    held[t] = in[t];
    __syncthreads();
    const double value = held[t % 32 ^ n];
    __syncwarp();
    if (t >= 32) held[t - 32] = value;
    __syncthreads();
    out[t] = held[t ^ n];
}
KERNEL(two_writers) { out[t / 2] = in[t]; }
KERNEL(race_between_blocks) { out[t] = in[t] + blockIdx.x; }
"""
BROKEN = {
    "past_an_array": "out of bounds of every array, in thread 63",
    "past_shared_memory": "out of bounds of shared memory, in thread 63",
    "misaligned": "misaligned",
    "unwritten_array": "never written, in thread 0",
    "unwritten_shared_memory": "never written, in thread 62",
    "thread_misses_barrier": "misses a barrier, in thread 0",
    "warp_misses_barrier": "misses a barrier, in thread 0",
    "thread_misses_vote": "misses a vote, in thread 0",
    "thread_misses_shuffle": "misses a shuffle, in thread 0",
    "thread_misses_warp_barrier": "misses a warp barrier, in thread 0",
    "shuffle_from_another_team": "outside its mask",
    "race_in_a_warp": "race: a read of what another thread wrote",
    "race_between_teams": "race: a read of what another thread wrote",
    "race_between_warps": "race: a write of what another thread read",
    "two_writers": "race: a write of what another thread wrote",
    "race_between_blocks": "race: a write of what another thread wrote, .* of block 1",
}
NUMBERS = np.random.default_rng(0).standard_normal(512)


def run(name, blocks, threads, results, n=1, given=NUMBERS, **options):
    out = np.zeros(results)
    arguments = given, out, np.int32(n)
    return out, device.load(SOURCE, name).launch(blocks, threads, arguments, [out], **options)


def test_a_sum_by_shuffles_dynamic_shared_memory_and_a_barrier():
    out, counts = run("block_sum", 3, 128, 3, shared_bytes=4 * 8)
    np.testing.assert_allclose(out, NUMBERS[:384].reshape(3, 128).sum(axis=1))
    assert counts.barriers == 3 * 4
    with pytest.raises(device.Fault, match="out of bounds of shared memory"):
        run("block_sum", 3, 128, 3, shared_bytes=3 * 8)


def test_teams_of_one_warp_keep_their_own_pace():
    teams = NUMBERS[:64].reshape(8, 8)
    expected = np.concatenate([np.roll(team, -k) for k, team in enumerate(teams)])
    np.testing.assert_array_equal(run("team_rotation", 1, 64, 64)[0], expected)


def test_shuffles_and_votes():
    (up, across, picked, votes), t = run("shuffles_and_votes", 1, 32, (4, 32))[0], np.arange(32)
    np.testing.assert_array_equal(up, NUMBERS[np.where(t % 8 >= 3, t - 3, t)])
    np.testing.assert_array_equal(across, NUMBERS[t ^ 5])
    np.testing.assert_array_equal(picked, NUMBERS[t // 4 * 4 + 2])
    assert (votes == (2 ** t[t % 3 == 1]).sum()).all()


def test_threads_rejoin_after_branches_loops_and_calls():
    def collatz(k):
        return 0 if k == 1 else 1 + collatz(3 * k + 1 if k % 2 else k // 2)

    squares = NUMBERS**2
    values = [
        collatz(t + 5) if t % 3 else np.log(squares[t]) / np.sqrt(2 + squares[t]) for t in range(64)
    ]
    out, _ = run("diverging", 1, 64, 64, n=5)
    np.testing.assert_allclose(out, np.array(values)[np.arange(64) ^ 1], rtol=1e-15)


@pytest.mark.parametrize(("stride", "sectors", "passes"), [(1, 8, 2), (2, 16, 4), (16, 32, 32)])
def test_sectors_and_bank_conflicts(stride, sectors, passes):
    """The kernel also stores 32 doubles, which fill 8 sectors if they are aligned and 9 if not."""
    aligned = np.zeros(520)
    aligned = aligned[-aligned.ctypes.data % 32 // 8 :]
    out, counts = run("strided", 1, 32, 32, n=stride, given=aligned)
    assert counts.sectors == sectors + 8 + (out.ctypes.data % 32 > 0)
    assert (counts.shared_passes, counts.trips) == (2 * passes, 1)


@pytest.mark.parametrize("name", BROKEN)
def test_a_broken_kernel_is_rejected(name):
    with pytest.raises(device.Fault, match=BROKEN[name]):
        run(name, 1 + (name == "race_between_blocks"), 64, 64, given=NUMBERS[:64])


def test_an_argument_of_the_wrong_width_is_rejected():
    with pytest.raises(device.Fault, match="has 8 bytes, but its parameter has 4"):
        device.load(SOURCE, "two_writers").launch(1, 1, (NUMBERS, np.zeros(1), np.int64(1)))
