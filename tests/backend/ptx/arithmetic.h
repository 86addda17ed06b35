// The instructions that work within one thread's registers. Compile with -fwrapv, and without
// contracting products and sums, so that each rounds as PTX says.

enum Unit { ORDINARY, FP64, FP64_DIVISION, INTEGER_DIVISION };

// The hardware has no divider, so ptxas expands a division or a root into about this many
// instructions, of which FP64_STEPS are on the double-precision unit.
enum { DIVISION_STEPS = 15, FP64_STEPS = 8, INTEGER_DIVISION_STEPS = 20 };

inline void count_arithmetic(Warp& warp, Unit unit, bool is_double) {
    if (unit == INTEGER_DIVISION) count_instructions(warp, INTEGER_DIVISION_STEPS - 1);
    if (unit == FP64_DIVISION) count_instructions(warp, DIVISION_STEPS - 1);
    if (is_double) launch.counts.fp64 += unit == FP64_DIVISION ? FP64_STEPS : unit == FP64;
}

// Defines an opcode by a function of the operands. `a` and `b` have the type T. `raw_b`, `raw_c`
// and `raw_e` are for the operands that have another type.
#define DEFINE(opcode, unit, expression)                                        \
    handlers[opcode] = [](Warp& warp, const Instruction& i, u32 active) {       \
        for_lanes(active, [&](int lane) {                                       \
            const u64 raw_b = warp[i.b][lane], raw_c = warp[i.c][lane];         \
            const u64 raw_e = warp[i.e][lane];                                  \
            const T a = from_bits<T>(warp[i.a][lane]), b = from_bits<T>(raw_b); \
            warp[i.d][lane] = to_bits(expression);                              \
        });                                                                     \
        for (s32 source : {i.a, i.b, i.c, i.e}) warp.wait_for(source);          \
        warp.registers[i.d].trip = 0;                                           \
        count_arithmetic(warp, unit, std::is_same_v<T, double>);                \
    }

template <class T> void define_common(const std::string& type) {
    DEFINE("mov." + type, ORDINARY, a);
    DEFINE("selp." + type, ORDINARY, raw_c & 1 ? a : b);
    DEFINE("neg." + type, ORDINARY, T(-a));
    DEFINE("add." + type, FP64, T(a + b));
    DEFINE("sub." + type, FP64, T(a - b));
    DEFINE("setp.eq." + type, FP64, a == b);
    DEFINE("setp.ne." + type, FP64, a < b || a > b);
    DEFINE("setp.lt." + type, FP64, a < b);
    DEFINE("setp.le." + type, FP64, a <= b);
    DEFINE("setp.gt." + type, FP64, a > b);
    DEFINE("setp.ge." + type, FP64, a >= b);
    DEFINE("cvt.f64." + type, FP64, double(a));
    DEFINE("cvt.f32." + type, FP64, float(a));
}

template <class T> void define_real(const std::string& type) {
    define_common<T>(type);
    DEFINE("mul." + type, FP64, a * b);
    DEFINE("fma." + type, FP64, std::fma(a, b, from_bits<T>(raw_c)));
    DEFINE("div." + type, FP64_DIVISION, a / b);
    DEFINE("rcp." + type, FP64_DIVISION, 1 / a);
    DEFINE("sqrt." + type, FP64_DIVISION, std::sqrt(a));
    DEFINE("rsqrt.approx." + type, FP64_DIVISION, 1 / std::sqrt(a));
    DEFINE("abs." + type, ORDINARY, std::fabs(a));
    DEFINE("copysign." + type, ORDINARY, std::copysign(b, a));
    DEFINE("min." + type, FP64, std::fmin(a, b));
    DEFINE("max." + type, FP64, std::fmax(a, b));
    // The unordered comparisons hold if either operand is NaN.
    DEFINE("setp.equ." + type, FP64, !(a < b || a > b));
    DEFINE("setp.neu." + type, FP64, a != b);
    DEFINE("setp.ltu." + type, FP64, !(a >= b));
    DEFINE("setp.leu." + type, FP64, !(a > b));
    DEFINE("setp.gtu." + type, FP64, !(a <= b));
    DEFINE("setp.geu." + type, FP64, !(a < b));
    DEFINE("setp.nan." + type, FP64, std::isunordered(a, b));
    DEFINE("setp.num." + type, FP64, !std::isunordered(a, b));
}

// Replaces `length` bits of `whole`, from bit `first` on, by the low bits of `field`.
inline u64 with_field(u64 whole, u64 field, u8 first, u8 length) {
    const u64 mask = first >= 64 ? 0 : (length >= 64 ? ~0ull : (1ull << length) - 1) << first;
    return (whole & ~mask) | (field << (first & 63) & mask);
}

// Each nibble of `selectors` picks one of the eight bytes, or with its top bit that byte's sign.
inline u32 permuted(u64 bytes, u32 selectors) {
    u32 result = 0;
    for (int k = 0; k < 4; ++k, selectors >>= 4) {
        const s8 byte = bytes >> 8 * (selectors & 7);
        result |= u32(u8(selectors & 8 ? byte >> 7 : byte)) << 8 * k;
    }
    return result;
}

// Returns `length` bits from bit `first` on. A signed type extends the field's top bit.
template <class T> inline T field_of(T whole, u8 first, u8 length) {
    constexpr int BITS = 8 * sizeof(T);
    const int top = std::min(first + length, BITS);
    if (!length || (first >= BITS && !std::is_signed_v<T>)) return 0;
    return T(u64(whole) << (BITS - top)) >> std::min(BITS - top + first, BITS - 1);
}

template <class T, class Wide> void define_integer(const std::string& type) {
    static constexpr u32 BITS = 8 * sizeof(T);
    define_common<T>(type);
    DEFINE("mul.lo." + type, ORDINARY, T(Wide(a) * b));
    DEFINE("mul.hi." + type, ORDINARY, T(Wide(a) * b >> BITS));
    DEFINE("mad.lo." + type, ORDINARY, T(Wide(a) * b + raw_c));
    DEFINE("mul.wide." + type, ORDINARY, u64(Wide(a) * b));
    DEFINE("mad.wide." + type, ORDINARY, u64(Wide(a) * b + raw_c));
    DEFINE("div." + type, INTEGER_DIVISION,
           T(b ? Wide(a) / b : -1));  // PTX leaves a / 0 unspecified
    DEFINE("rem." + type, INTEGER_DIVISION, T(b ? Wide(a) % b : -1));
    DEFINE("abs." + type, ORDINARY, T(a < 0 ? -a : a));
    DEFINE("min." + type, ORDINARY, std::min(a, b));
    DEFINE("max." + type, ORDINARY, std::max(a, b));
    DEFINE("and." + type, ORDINARY, T(a & b));
    DEFINE("or." + type, ORDINARY, T(a | b));
    DEFINE("xor." + type, ORDINARY, T(a ^ b));
    DEFINE("not." + type, ORDINARY, T(~a));
    DEFINE("shl." + type, ORDINARY, T(u32(raw_b) >= BITS ? 0 : u64(a) << u32(raw_b)));
    DEFINE("shr." + type, ORDINARY, T(Wide(a) >> std::min(u32(raw_b), BITS)));
    DEFINE("bfe." + type, ORDINARY, field_of(a, raw_b, raw_c));
    DEFINE("bfi." + type, ORDINARY, T(with_field(b, a, raw_c, raw_e)));
    // A narrower destination is truncated by whichever instruction reads it.
    for (auto to : {"u16", "s16", "u32", "s32", "u64", "s64"})
        DEFINE("cvt." + std::string(to) + "." + type, ORDINARY, a);
}

void define_arithmetic() {
    define_real<double>("f64");
    define_real<float>("f32");
    define_integer<s8, s32>("s8");
    define_integer<s16, s32>("s16");
    define_integer<s32, s64>("s32");
    define_integer<s64, __int128>("s64");
    for (std::string kind : {"u", "b"}) {
        define_integer<u8, u32>(kind + "8");
        define_integer<u16, u32>(kind + "16");
        define_integer<u32, u64>(kind + "32");
        define_integer<u64, unsigned __int128>(kind + "64");
    }
    {
        using T = double;  // the approximation has only the upper 32 bits of a double
        DEFINE("rcp.approx.f64", ORDINARY, to_bits(1 / a) >> 32 << 32);
    }
    using T = u64;
    DEFINE("prmt.b32", ORDINARY, permuted(u32(a) | b << 32, raw_c));
    DEFINE("clz.b32", ORDINARY, u32(a) ? __builtin_clz(a) : 32);
    DEFINE("dp2a.lo.u32.u32", ORDINARY, u32(u16(a) * u8(b) + u16(a >> 16) * u8(b >> 8) + raw_c));
    DEFINE("shf.l.wrap.b32", ORDINARY, (u32(a) | b << 32) << (raw_c & 31) >> 32);
    DEFINE("shf.r.wrap.b32", ORDINARY, u32((u32(a) | b << 32) >> (raw_c & 31)));
    DEFINE("mov.pred", ORDINARY, a & 1);
    DEFINE("not.pred", ORDINARY, ~a & 1);
    DEFINE("and.pred", ORDINARY, a & b & 1);
    DEFINE("or.pred", ORDINARY, (a | b) & 1);
    DEFINE("xor.pred", ORDINARY, (a ^ b) & 1);
    // The assembler's names for moves between a register and its halves.
    DEFINE("low.b64", ORDINARY, u32(a));
    DEFINE("high.b64", ORDINARY, a >> 32);
    DEFINE("pack.b64", ORDINARY, u32(a) | b << 32);
    DEFINE("low.b32", ORDINARY, u16(a));
    DEFINE("high.b32", ORDINARY, u16(a >> 16));
    DEFINE("pack.b32", ORDINARY, u32(u16(a) | b << 16));
}
