// The kernels that follow numbers.h and the choice of a library, for a C++ compiler.
// sources.py reads this list for CUDA, which leaves out what is under a condition.

#include "orders.h"
#include "products.h"
#include "tiles.h"
#include "factor_tiles.h"
#include "held.h"
#include "held_rows.h"
#include "squares.h"
#include "rows.h"
#include "factors.h"
#include "tridiagonal.h"
#include "spectra.h"
#include "elementwise.h"
#include "stacks.h"
#include "dense.h"
#include "sparse.h"
#ifdef SPARSE_FACTORS
#include "sparse_factor.h"
#endif
#include "interpreter.h"
