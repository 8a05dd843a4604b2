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
#define SIGN_BIT (1ULL << 63)

#include "simd_formulas.h"
#include "simd_gaussian.h"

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
    const word sign_bit = WSET(SIGN_BIT);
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

static void k_look_up(double *out, double *by_x, double *by_z, const double *x, const double *z,
                      const ww_table *table, int n) {
    uint64_t corners[WW_BATCH];
    double downs[WW_BATCH], acrosses[WW_BATCH];
    const ww_table t = *table;
    const real half = SET(0.5), whole = SET(0x1p52); /* to add that leaves an index in the low bits */
    EACH(i) { /* in this order, MAX and MIN keep a NaN within the table */
        const real place = FMA(LOAD(x + i), SET(t.per_x), SET(t.first_x - 0.5));
        const real u = MIN(MAX(place, SET(0.0)), SET(t.rows - 2.000001)), row = FLOOR(u);
        const real v = FMA(LOAD(z + i), SET(t.per_z), SET(t.first_z));
        const real column = FLOOR(MIN(MAX(v, SET(0.0)), SET(t.columns - 2.0)));
        const real corner = FMA(row, SET((double)t.columns), ADD(column, whole));
        WSTORE(corners + i, XOR(AS_WORD(corner), AS_WORD(whole)));
        STORE(downs + i, SUB(u, row));
        STORE(acrosses + i, SUB(v, column));
    }
    EACH(i) {
        const real down = LOAD(downs + i), up = SUB(SET(1.0), down), across = LOAD(acrosses + i);
        real values[3], rises[3];
        for (int k = 0; k < 3; k++) {
            real left, right;
            load_pairs(t.values + k * t.columns, corners + i, &left, &right);
            rises[k] = SUB(right, left);
            values[k] = FMA(across, rises[k], left);
        }
        const real before = SUB(values[0], values[1]), after = SUB(values[2], values[1]);
        const real on_before = MUL(half, MUL(up, up)), on_after = MUL(half, MUL(down, down));
        STORE(out + i, FMA(on_before, before, FMA(on_after, after, values[1])));
        if (by_x) {
            const real rise = FMA(on_after, SUB(rises[2], rises[1]), rises[1]);
            STORE(by_x + i, MUL(SET(t.per_x), SUB(MUL(down, after), MUL(up, before))));
            STORE(by_z + i, MUL(SET(t.per_z), FMA(on_before, SUB(rises[0], rises[1]), rise)));
        }
    }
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

static void k_centre(double *out, double *x) {
    const int n = WW_BATCH;
    const double first = x[0];
    double *const replicates = out + 3;
    real total = SET(0.0), squares = SET(0.0), fourths = SET(0.0);
    for (int j = 0; j < WW_REPLICATES; j += WIDTH) {
        real sum = SET(0.0);
        for (int i = j; i < n; i += WW_REPLICATES) sum = ADD(sum, SUB(LOAD(x + i), SET(first)));
        STORE(replicates + j, sum);
        total = ADD(total, sum);
    }
    const double rest = TOTAL(total) / n;
    for (int j = 0; j < WW_REPLICATES; j++) replicates[j] -= rest * (n / WW_REPLICATES);
    EACH(i) {
        const real centred = SUB(SUB(LOAD(x + i), SET(first)), SET(rest));
        const real square = MUL(centred, centred);
        STORE(x + i, centred);
        squares = ADD(squares, square);
        fourths = ADD(fourths, MUL(square, square));
    }
    out[0] = first + rest;
    out[1] = TOTAL(squares);
    out[2] = TOTAL(fourths);
}

static void k_fold(double *out, const double *x, const double *y) {
    for (int j = 0; j < WW_REPLICATES; j += WIDTH) {
        real sum = LOAD(out + j);
        for (int i = j; i < WW_BATCH; i += WW_REPLICATES) sum = FMA(LOAD(x + i), LOAD(y + i), sum);
        STORE(out + j, sum);
    }
}

/* Eight sums at a time stay in registers while the rows pass. */
static void k_mix(double *out, const double *rows, int stride, const int *which,
                  const double *weights, int count) {
    for (int i = 0; i < WW_BATCH; i += 8 * WIDTH) {
        real sums[8];
        for (int j = 0; j < 8; j++) sums[j] = SET(0.0);
        for (int k = 0; k < count; k++) {
            const double *x = rows + (ptrdiff_t)which[k] * stride + i;
            for (int j = 0; j < 8; j++) sums[j] = FMA(SET(weights[k]), LOAD(x + j * WIDTH), sums[j]);
        }
        for (int j = 0; j < 8; j++) STORE(out + i + j * WIDTH, sums[j]);
    }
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
    k_uniforms, k_strips, k_tick, k_trapezoid,
    k_fill, k_affine, k_ramp, k_smooth_step, k_combine, k_accumulate, k_multiply, k_multiply_add,
    k_divide, k_per,
    k_maximum, k_minimum, k_less, k_less_equal, k_equal, k_where, k_absolute, k_floor, k_sqrt,
    k_exp, k_log, k_power, k_sine, k_tanh,
    k_quantile, k_normal_cdf, k_scramble, k_scrambled_normals, k_look_up,
    k_sum, k_dot, k_centre, k_fold, k_mix, k_gram,
};
