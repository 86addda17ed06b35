// The kernel files of every build, in order. They follow arithmetic/numbers.h and the choice of a
// library. sources.py reads this list for CUDA, and skips the conditional part.

#include "operations/orders.h"
#include "operations/tiles.h"
#include "operations/products.h"
#include "operations/factor_tiles.h"
#include "cuda/held.h"
#include "cuda/held_rows.h"
#include "operations/squares.h"
#include "operations/rows.h"
#include "operations/factors.h"
#include "operations/tridiagonal.h"
#include "operations/spectra.h"
#include "operations/functions.h"
#include "operations/elementwise.h"
#include "operations/stacks.h"
#include "operations/dense.h"
#include "operations/pattern.h"
#include "operations/sparse.h"
#ifdef SPARSE_FACTORS
#include "operations/sparse_factor.h"
#endif
#include "interpreter.h"
