// Stubs for the builds without BLAS and LAPACK, which is all but `single` (see cpu/library.h). Each
// returns false, so that the caller uses its own kernel.

enum { HAS_LIBRARY = 0, GRAM_SLICE = 64 };

template <class... A> INLINE bool library_product(const A&...) { return false; }
template <class... A> INLINE bool library_add_adjoint(const A&...) { return false; }
template <class... A> INLINE bool library_cholesky(const A&...) { return false; }
template <class... A> INLINE bool library_invert_lower(const A&...) { return false; }
template <class... A> INLINE bool library_solve_cholesky(const A&...) { return false; }
template <class... A> INLINE bool library_tridiagonalise(const A&...) { return false; }
template <class... A> INLINE bool library_diagonalise(const A&...) { return false; }
template <class... A> INLINE bool library_relative_lowest(const A&...) { return false; }
template <class... A> INLINE bool library_is_definite(const A&...) { return false; }
template <class... A> INLINE bool library_dot(const A&...) { return false; }

template <class Pattern, class T> class RowsTogether;

// Serial stand-ins for cpu/threads.h.
constexpr double THREADED_PASS = 0, THREADED_STACK = 0;
INLINE Index threads_for(bool) { return 1; }
template <class Job> INLINE void in_ranges(bool, Index items, const Job& job) { job(0, items); }
template <class Job> INLINE void share_out(bool, Cell* work, Index, Job job) { job(0, 1, work); }
