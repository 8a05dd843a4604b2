/* The primitives of simd.h, written once over the operations that the including file defines:
 * the types `real` and `word`, which hold WIDTH doubles or 64-bit integers, and the macros below.
 */
#include <stddef.h>

#if WIDTH > 1 && defined(__GNUC__) && !defined(__clang__)
#define EACH(i) _Pragma("GCC unroll 4") for (ptrdiff_t i = 0; i < n; i += WIDTH)
#else
#define EACH(i) for (ptrdiff_t i = 0; i < n; i += WIDTH)
#endif
#define ONE_BITS 0x3FF0000000000000ULL
#define LN2_HIGH 6.93147180369123816490e-01 /* ends in 21 zero bits, so k * LN2_HIGH is exact */
#define LN2_LOW 1.90821492927058770002e-10

typedef struct { word a, b, c, d; } generator;

static inline generator load_generator(const uint64_t *state) {
    generator g;
    g.a = WLOAD(state);
    g.b = WLOAD(state + WW_GENERATORS);
    g.c = WLOAD(state + 2 * WW_GENERATORS);
    g.d = WLOAD(state + 3 * WW_GENERATORS);
    return g;
}

static inline void store_generator(uint64_t *state, const generator *g) {
    WSTORE(state, g->a);
    WSTORE(state + WW_GENERATORS, g->b);
    WSTORE(state + 2 * WW_GENERATORS, g->c);
    WSTORE(state + 3 * WW_GENERATORS, g->d);
}

/* Blackman and Vigna's xoshiro256++. */
static inline word next_word(generator *g) {
    const word total = WADD(g->a, g->d), result = WADD(ROTATE(total, 23), g->a);
    const word shifted = LEFT(g->b, 17);
    g->c = XOR(g->c, g->a);
    g->d = XOR(g->d, g->b);
    g->b = XOR(g->b, g->c);
    g->a = XOR(g->a, g->d);
    g->c = XOR(g->c, shifted);
    g->d = ROTATE(g->d, 45);
    return result;
}

/* The top 52 bits, as the midpoint of one of 2^52 cells: never 0 and never 1. */
static inline real to_uniform(word bits) {
    return SUB(AS_REAL(OR(RIGHT(bits, 12), WSET(ONE_BITS))), SET(1.0 - 1.1102230246251565e-16));
}

static inline int list_lanes(unsigned mask, int first, int *list, int count) {
    for (int k = 0; k < WIDTH; k++) {
        list[count] = first + k; /* overwritten unless this lane is in the mask */
        count += mask >> k & 1;
    }
    return count;
}

static void k_uniforms(uint64_t *state, double *out, int n) {
    for (int first = 0; first < WW_GENERATORS; first += WIDTH) {
        generator g = load_generator(state + first);
        for (int i = first; i < n; i += WW_GENERATORS) STORE(out + i, to_uniform(next_word(&g)));
        store_generator(state + first, &g);
    }
}

/* Two passes, so that the second can fetch both edges of a strip with one plain load. Gather
 * instructions take three times as long on processors with the Downfall microcode. */
static int k_strips(uint64_t *state, const double *edges, int body, double scale, double *out,
                    double size, double *signs, int *pending, int n) {
    uint64_t room[WW_BATCH + 8];
    uint64_t *const strips = room + (8 - (uintptr_t)room / 8 % 8); /* aligned to a cache line */
    const word sign_bit = WSET(1ULL << 63);
    int count = 0;
    for (int first = 0; first < WW_GENERATORS; first += WIDTH) {
        generator g = load_generator(state + first);
        for (int i = first; i < n; i += WW_GENERATORS) {
            const word bits = next_word(&g), strip = AND(bits, WSET(WW_STRIPS - 1));
            const unsigned past = WORDS_ABOVE(strip, WSET(body - 1));
            WSTORE(strips + i, strip);
            STORE(out + i, AS_REAL(OR(AS_WORD(to_uniform(bits)), AND(LEFT(bits, 52), sign_bit))));
            if (past) count = list_lanes(past, i, pending, count);
        }
        store_generator(state + first, &g);
    }
    EACH(i) {
        real left, right;
        load_pairs(edges, strips + i, &left, &right);
        const word place = AS_WORD(LOAD(out + i)), sign = AND(place, sign_bit);
        const real x = MUL(SET(scale), FMA(AS_REAL(XOR(place, sign)), SUB(right, left), left));
        if (signs) STORE(signs + i, AS_REAL(XOR(AS_WORD(SET(size)), sign)));
        STORE(out + i, signs ? x : AS_REAL(XOR(AS_WORD(x), sign)));
    }
    /* In lane order, so that every path spends its spare random numbers alike. */
    for (int i = 1; i < count; i++) {
        const int lane = pending[i];
        int j = i;
        for (; j > 0 && pending[j - 1] > lane; j--) pending[j] = pending[j - 1];
        pending[j] = lane;
    }
    return count;
}

static int k_tick(double *time, double *dt, double *db, double limit, int *cut, int n) {
    const real end = SET(limit);
    int count = 0;
    EACH(i) {
        const real start = LOAD(time + i), next = ADD(start, LOAD(dt + i));
        const unsigned late = NOT_BELOW(next, end);
        STORE(time + i, MIN(next, end));
        if (late) {
            STORE(dt + i, IF_BELOW(next, end, LOAD(dt + i), SUB(end, start)));
            STORE(db + i, IF_BELOW(next, end, LOAD(db + i), SET(0.0)));
            const unsigned arriving = late ^ NOT_BELOW(start, end);
            if (arriving) count = list_lanes(arriving, (int)i, cut, count);
        }
    }
    return count;
}

static void k_fill(double *out, double a, int n) {
    EACH(i) STORE(out + i, SET(a));
}

static void k_affine(double *out, double a, const double *x, double b, int n) {
    EACH(i) STORE(out + i, FMA(SET(a), LOAD(x + i), SET(b)));
}

/* MAX and MIN return their second argument if either is NaN, so data goes second. */
static void k_ramp(double *out, double a, const double *x, double b, int n) {
    EACH(i) STORE(out + i, MAX(SET(0.0), FMA(SET(a), LOAD(x + i), SET(b))));
}

static void k_combine(double *out, double a, const double *x, double b, const double *y, int n) {
    EACH(i) STORE(out + i, FMA(SET(a), LOAD(x + i), MUL(SET(b), LOAD(y + i))));
}

static void k_accumulate(double *out, double a, const double *x, double b, const double *y, int n) {
    EACH(i) STORE(out + i, FMA(SET(a), LOAD(x + i), FMA(SET(b), LOAD(y + i), LOAD(out + i))));
}

static void k_multiply(double *out, double a, const double *x, const double *y, int n) {
    EACH(i) STORE(out + i, MUL(MUL(SET(a), LOAD(x + i)), LOAD(y + i)));
}

static void k_multiply_add(double *out, double a, const double *x, const double *y, int n) {
    EACH(i) STORE(out + i, FMA(MUL(SET(a), LOAD(x + i)), LOAD(y + i), LOAD(out + i)));
}

static void k_trapezoid(double *total, double *last, const double *x, const double *dt, double a,
                        const double *noise, int relative, int n) {
    EACH(i) {
        const real old = LOAD(last + i), now = LOAD(x + i);
        const real tilt = relative ? MUL(LOAD(noise + i), old) : LOAD(noise + i);
        const real twice = FMA(SET(a), tilt, ADD(old, now));
        STORE(total + i, FMA(MUL(SET(0.5), LOAD(dt + i)), twice, LOAD(total + i)));
        STORE(last + i, now);
    }
}

static void k_divide(double *out, const double *x, const double *y, int n) {
    EACH(i) STORE(out + i, DIV(LOAD(x + i), MAX(SET(1e-300), LOAD(y + i))));
}

static void k_maximum(double *out, const double *x, const double *y, int n) {
    EACH(i) STORE(out + i, MAX(LOAD(x + i), LOAD(y + i)));
}

static void k_minimum(double *out, const double *x, const double *y, int n) {
    EACH(i) STORE(out + i, MIN(LOAD(x + i), LOAD(y + i)));
}

/* exp(k ln 2 + r) = 2^k exp(r) with |r| <= ln(2) / 2, where Taylor's series to r^12 errs by 2e-16.
 * The clamps put k at -1023 or 1024, whose exponent fields spell zero and infinity. */
static void k_exp(double *out, double a, const double *x, double b, int n) {
    const real rounder = SET(6755399441055744.0 + 1023.0); /* 1.5 * 2^52, plus the exponent's bias */
    EACH(i) {
        const real y = MIN(SET(710.0), MAX(SET(-709.2), MUL(SET(a), LOAD(x + i))));
        const real biased = FMA(y, SET(1.4426950408889634), rounder), k = SUB(biased, rounder);
        const real r = FMA(k, SET(-LN2_LOW), FMA(k, SET(-LN2_HIGH), y)), r2 = MUL(r, r);
        real even = FMA(r2, SET(1.0 / 479001600), SET(1.0 / 3628800));
        real odd = FMA(r2, SET(1.0 / 39916800), SET(1.0 / 362880));
        even = FMA(r2, even, SET(1.0 / 40320));
        odd = FMA(r2, odd, SET(1.0 / 5040));
        even = FMA(r2, even, SET(1.0 / 720));
        odd = FMA(r2, odd, SET(1.0 / 120));
        even = FMA(r2, even, SET(1.0 / 24));
        odd = FMA(r2, odd, SET(1.0 / 6));
        even = FMA(r2, even, SET(0.5));
        const real series = ADD(SET(1.0), FMA(r2, FMA(r, odd, even), r));
        STORE(out + i, MUL(MUL(SET(b), series), AS_REAL(LEFT(AS_WORD(biased), 52))));
    }
}

/* log(2^k m) = k ln 2 + 2 atanh((m - 1) / (m + 1)), with m between sqrt(1/2) and sqrt(2). */
static void k_log(double *out, const double *x, int n) {
    const uint64_t root_half = 0x3FE6A09E667F3BCDULL, two_to_52 = 0x4330000000000000ULL;
    EACH(i) {
        const word bits = WADD(AS_WORD(LOAD(x + i)), WSET(ONE_BITS - root_half));
        const real k = SUB(AS_REAL(OR(RIGHT(bits, 52), WSET(two_to_52))), SET(4503599627371519.0));
        const real m = AS_REAL(WADD(AND(bits, WSET(0xFFFFFFFFFFFFFULL)), WSET(root_half)));
        const real f = DIV(SUB(m, SET(1.0)), ADD(m, SET(1.0))), f2 = MUL(f, f);
        real series = FMA(f2, SET(2.0 / 19), SET(2.0 / 17));
        series = FMA(f2, FMA(f2, series, SET(2.0 / 15)), SET(2.0 / 13));
        series = FMA(f2, FMA(f2, series, SET(2.0 / 11)), SET(2.0 / 9));
        series = FMA(f2, FMA(f2, series, SET(2.0 / 7)), SET(2.0 / 5));
        series = FMA(f2, FMA(f2, series, SET(2.0 / 3)), SET(2.0));
        STORE(out + i, FMA(k, SET(LN2_HIGH), FMA(k, SET(LN2_LOW), MUL(f, series))));
    }
}

static void k_sqrt(double *out, const double *x, int n) {
    EACH(i) STORE(out + i, SQRT(MAX(SET(0.0), LOAD(x + i))));
}

static double k_sum(const double *x, int n) {
    real total = SET(0.0);
    EACH(i) total = ADD(total, LOAD(x + i));
    return TOTAL(total);
}

static double k_dot(const double *x, const double *y, int n) {
    real total = SET(0.0);
    EACH(i) total = FMA(LOAD(x + i), LOAD(y + i), total);
    return TOTAL(total);
}

/* Tiles of 4 by 2 products: their sums and operands fit the 16 registers of AVX2. */
static void k_gram(double *out, const double *columns, int m, int stride, int n) {
    for (int row = 0; row < m; row += 4) {
        for (int column = 0; column < row + 4; column += 2) {
            const double *x = columns + (ptrdiff_t)row * stride;
            const double *y = columns + (ptrdiff_t)column * stride;
            real left[4], right[4];
            for (int k = 0; k < 4; k++) left[k] = right[k] = SET(0.0);
            EACH(i) {
                const real y0 = LOAD(y + i), y1 = LOAD(y + stride + i);
                for (int k = 0; k < 4; k++) {
                    const real xk = LOAD(x + k * stride + i);
                    left[k] = FMA(xk, y0, left[k]);
                    right[k] = FMA(xk, y1, right[k]);
                }
            }
            for (int k = 0; k < 4; k++) {
                out[(row + k) * m + column] += TOTAL(left[k]);
                out[(row + k) * m + column + 1] += TOTAL(right[k]);
            }
        }
    }
}

static const ww_kernels kernels = {
    k_uniforms, k_strips, k_tick, k_fill, k_affine, k_ramp, k_combine, k_accumulate, k_multiply,
    k_multiply_add, k_trapezoid, k_divide, k_maximum, k_minimum, k_exp, k_log, k_sqrt, k_sum, k_dot,
    k_gram,
};
