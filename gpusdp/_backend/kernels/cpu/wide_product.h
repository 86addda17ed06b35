// The real matrix product of the `extended_single` build, since BLAS has no double-double. It
// vectorises across columns, and overloads the stub in operations/no_library.h.

INLINE bool library_product(const Matrix<Real>& a, const Matrix<Real>& b, const Matrix<Real>& out,
                            const Index& rows, const Index& columns, const Index& depth,
                            const int& flags) {
    namespace wide = extended_lanes;
    enum { WIDTH = lanes::LANES, HEIGHT = 4 };
    enum { SLICE = 256 };            // a slice of b stays in the L1 cache
    enum { THREADED_WORK = 20000 };  // multiply-adds above which threads pay off
    if (rows < HEIGHT || 2 * columns < WIDTH || depth < 4) return false;
    const auto spread = [](Real x) {
        return wide::Real{lanes::splat(x.high), lanes::splat(x.low)};
    };
    const auto strip = [&](Index j) {
        wide::Real panel[SLICE];
        const Index width = least(WIDTH, columns - j), top = flags & ONLY_LOWER ? j : 0;
        const Index begin = flags & RIGHT_LOWER ? j : 0;
        const Index end = flags & RIGHT_UPPER ? least(depth, j + width) : depth;
        if (!(flags & (ACCUMULATE | DEDUCT)))
            for (Index i = top; i < rows; ++i) clear(out.at(i, j), width);
        for (Index first = begin; first < end; first += SLICE) {
            const Index count = least(SLICE, end - first);
            for (Index k = 0; k < count; ++k)
                for (Index l = 0; l < WIDTH; ++l) {
                    const Real entry = b(first + k, j + least(l, width - 1));
                    panel[k].high[l] = entry.high, panel[k].low[l] = entry.low;
                }
            for (Index i = top; i < rows; i += HEIGHT) {
                wide::Real sums[HEIGHT] = {};
                const Index last = flags & LEFT_LOWER ? least(count, i + HEIGHT - first) : count;
                for (Index k = flags & LEFT_UPPER ? most(0, i - first) : 0; k < last; ++k)
                    UNROLL for (int h = 0; h < HEIGHT; ++h) {
                        const Real entry = a(least(i + h, rows - 1), first + k);
                        sums[h] = wide::add_product(sums[h], spread(entry), panel[k]);
                    }
                for (Index h = 0; h < least(HEIGHT, rows - i); ++h)
                    for (Index l = 0; l < width; ++l) {
                        const Real sum = {sums[h].high[l], sums[h].low[l]};
                        out.add(i + h, j + l, flags & DEDUCT ? -sum : sum);
                    }
            }
        }
    };
    plain::in_parts(rows * columns * depth > THREADED_WORK, (columns + WIDTH - 1) / WIDTH,
                    [&](Index part) { strip(part * WIDTH); });
    return true;
}
