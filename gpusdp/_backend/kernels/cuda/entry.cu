// The CUDA build's files and entry point. sources.py replaces each include by that file's text, and
// the two marker comments by a precision's arithmetic and by a definition of run_instructions.

#include "cuda/lane.h"
#include "instructions.h"
// ARITHMETIC
#include "arithmetic/numbers.h"
#include "operations/no_library.h"
#include "operations/orders.h"
#include "operations/tiles.h"
#include "operations/factor_tiles.h"
#include "operations/tridiagonal.h"
#include "operations/spectra.h"
#include "operations/functions.h"
#include "operations/pattern.h"
#include "cuda/team.h"
#include "cuda/elementwise.h"
#include "cuda/hermitian.h"
#include "cuda/products.h"
#include "cuda/factors.h"
#include "cuda/spectra.h"
#include "cuda/jacobi.h"
#include "cuda/sparse.h"
// INSTRUCTIONS

// The grid is no larger than the GPU holds at once, and each team takes one problem after another.
// So the workspaces are few, and stay in the L2 cache. `memory` has `memory_cells` for each team.
extern "C" __global__ void __launch_bounds__(BLOCK_THREADS, RESIDENT_BLOCKS)
    run_program(const int* code, const int* tables, const double* constants, int constant_count,
                int first_constant, int team_shift, int shared_cells, double* memory,
                long long memory_cells, const long long* arguments, long long count) {
    Team team = {{team_shift, shared_cells}, nullptr};
    const long long teams = blockDim.x >> team.shift, own = team.place_in_block();
    team.in_memory = reinterpret_cast<Cell*>(memory) +
                     ((blockIdx.x * teams + own) * memory_cells - team.shared_cells);
    each(team.threads(), constant_count,
         [&](Index k) { (team + first_constant)[k] = splat(constants[k]); });
    for (long long first = blockIdx.x * teams; first < count; first += gridDim.x * teams) {
        const bool is_spare = first + own >= count;
        team.wait();
        run_instructions(code, tables, team,
                         Port{arguments, is_spare ? count - 1 : first + own, is_spare});
    }
}
