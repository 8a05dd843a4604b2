/* The primitives of simd.h that compute formulas. Each has NumPy's meaning, NaN included.
 *
 * Arithmetic rounds after every operation, as NumPy does: with a fused multiply-add, 1 - 0.1 t would
 * be just below 0 at t = 10, and its root NaN. The other functions err by a few last places.
 */
#include <float.h>
#include <math.h>

#define LN2_HIGH 6.93147180369123816490e-01 /* ends in 21 zero bits, so k * LN2_HIGH is exact */
#define LN2_LOW 1.90821492927058770002e-10
#define ROUNDER 6755399441055744.0 /* 1.5 * 2^52: adding it leaves an integer in the last bits */
#define ALL_LANES ((1u << WIDTH) - 1)
#define X LOAD(x + i)
#define Y LOAD(y + i)
#define Z LOAD(z + i)

static inline real magnitude(real x) { return AS_REAL(AND(AS_WORD(x), WSET(~SIGN_BIT))); }

static void k_fill(double *out, double a, int n) {
    EACH(i) STORE(out + i, SET(a));
}

static void k_affine(double *out, double a, const double *x, double b, int n) {
    EACH(i) STORE(out + i, ADD(MUL(SET(a), X), SET(b)));
}

/* MAX and MIN return their second argument if either is NaN, so data goes second. */
static void k_ramp(double *out, double a, const double *x, double b, int n) {
    EACH(i) STORE(out + i, MAX(SET(0.0), ADD(MUL(SET(a), X), SET(b))));
}

static void k_smooth_step(double *out, double a, const double *x, int slope, int n) {
    EACH(i) {
        const real u = MIN(SET(1.0), MAX(SET(-1.0), MUL(SET(a), X))), square = MUL(u, u);
        if (slope) {
            const real kernel = ADD(SET(45.0), MUL(square, SUB(MUL(SET(105.0), square), SET(150.0))));
            STORE(out + i, MUL(SET(a / 32), kernel));
        } else {
            const real rise = ADD(SET(45.0), MUL(square, SUB(MUL(SET(21.0), square), SET(50.0))));
            STORE(out + i, ADD(SET(0.5), MUL(MUL(u, rise), SET(1.0 / 32))));
        }
    }
}

static void k_combine(double *out, double a, const double *x, double b, const double *y, int n) {
    EACH(i) STORE(out + i, ADD(MUL(SET(a), X), MUL(SET(b), Y)));
}

static void k_accumulate(double *out, const double *z, double a, const double *x, double b,
                         const double *y, int n) {
    EACH(i) STORE(out + i, ADD(ADD(Z, MUL(SET(a), X)), MUL(SET(b), Y)));
}

static void k_multiply(double *out, double a, const double *x, const double *y, int n) {
    EACH(i) STORE(out + i, MUL(MUL(SET(a), X), Y));
}

static void k_multiply_add(double *out, const double *z, double a, const double *x, const double *y,
                           int n) {
    EACH(i) STORE(out + i, ADD(Z, MUL(MUL(SET(a), X), Y)));
}

static void k_divide(double *out, const double *x, const double *y, int n) {
    EACH(i) STORE(out + i, DIV(X, Y));
}

static void k_per(double *out, const double *x, const double *y, int n) {
    EACH(i) STORE(out + i, DIV(X, MAX(SET(1e-300), Y)));
}

static void k_maximum(double *out, const double *x, const double *y, int n) {
    EACH(i) STORE(out + i, IF_EQUAL(X, X, MAX(X, Y), X));
}

static void k_minimum(double *out, const double *x, const double *y, int n) {
    EACH(i) STORE(out + i, IF_EQUAL(X, X, MIN(X, Y), X));
}

static void k_less(double *out, const double *x, const double *y, int n) {
    EACH(i) STORE(out + i, IF_BELOW(X, Y, SET(1.0), SET(0.0)));
}

static void k_less_equal(double *out, const double *x, const double *y, int n) {
    EACH(i) STORE(out + i, IF_AT_MOST(X, Y, SET(1.0), SET(0.0)));
}

static void k_equal(double *out, const double *x, const double *y, int n) {
    EACH(i) STORE(out + i, IF_EQUAL(X, Y, SET(1.0), SET(0.0)));
}

static void k_where(double *out, const double *z, const double *x, const double *y, int n) {
    EACH(i) STORE(out + i, IF_EQUAL(Z, SET(0.0), Y, X));
}

static void k_absolute(double *out, const double *x, int n) {
    EACH(i) STORE(out + i, magnitude(X));
}

static void k_sqrt(double *out, const double *x, int n) {
    EACH(i) STORE(out + i, SQRT(X));
}

/* Writes y as k ln 2 + r with |r| <= ln(2) / 2. Returns exp(r) - 1, by Taylor's series to r^12, which
 * errs by 2e-16, and sets `power` to 2^k. */
static inline real split_exp(real y, real *power) {
    const real rounder = SET(ROUNDER + 1023.0); /* the last bits then hold the biased exponent */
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
    *power = AS_REAL(LEFT(AS_WORD(biased), 52));
    return FMA(r2, FMA(r, odd, even), r);
}

/* The clamps put k at -1023 or 1024, whose exponent fields spell zero and infinity. */
static inline real exponential(real y) {
    real power;
    const real excess = split_exp(MIN(SET(710.0), MAX(SET(-709.2), y)), &power);
    return MUL(ADD(SET(1.0), excess), power);
}

/* log(2^k m) = k ln 2 + 2 atanh((m - 1) / (m + 1)), with m between sqrt(1/2) and sqrt(2). */
static inline real logarithm(real x) {
    const uint64_t root_half = 0x3FE6A09E667F3BCDULL, two_to_52 = 0x4330000000000000ULL;
    const word bits = WADD(AS_WORD(x), WSET(ONE_BITS - root_half));
    const real k = SUB(AS_REAL(OR(RIGHT(bits, 52), WSET(two_to_52))), SET(4503599627371519.0));
    const real m = AS_REAL(WADD(AND(bits, WSET(0xFFFFFFFFFFFFFULL)), WSET(root_half)));
    const real f = DIV(SUB(m, SET(1.0)), ADD(m, SET(1.0))), f2 = MUL(f, f);
    real series = FMA(f2, SET(2.0 / 19), SET(2.0 / 17));
    series = FMA(f2, FMA(f2, series, SET(2.0 / 15)), SET(2.0 / 13));
    series = FMA(f2, FMA(f2, series, SET(2.0 / 11)), SET(2.0 / 9));
    series = FMA(f2, FMA(f2, series, SET(2.0 / 7)), SET(2.0 / 5));
    series = FMA(f2, FMA(f2, series, SET(2.0 / 3)), SET(2.0));
    return FMA(k, SET(LN2_HIGH), FMA(k, SET(LN2_LOW), MUL(f, series)));
}

/* sin(x + turns pi / 2). With x = k pi / 2 + r it is ± sin r or ± cos r, by Taylor's series. The
 * first two pieces of pi / 2 have 33 bits, so their products with k are exact while |x| < 1e6. */
static inline real sine(real x, double turns) {
    const real rounder = SET(ROUNDER + turns);
    const real quadrant = FMA(x, SET(0.6366197723675814), rounder), k = SUB(quadrant, rounder);
    real r = FMA(k, SET(-6.07710050630396597660e-11), FMA(k, SET(-1.57079632673412561417), x));
    r = FMA(k, SET(-2.02226624879595063154e-21), r);
    const real r2 = MUL(r, r);
    real odd = FMA(r2, SET(-1.0 / 1307674368000), SET(1.0 / 6227020800));
    real even = FMA(r2, SET(1.0 / 20922789888000), SET(-1.0 / 87178291200));
    odd = FMA(r2, FMA(r2, odd, SET(-1.0 / 39916800)), SET(1.0 / 362880));
    even = FMA(r2, FMA(r2, even, SET(1.0 / 479001600)), SET(-1.0 / 3628800));
    odd = FMA(r2, FMA(r2, odd, SET(-1.0 / 5040)), SET(1.0 / 120));
    even = FMA(r2, FMA(r2, even, SET(1.0 / 40320)), SET(-1.0 / 720));
    odd = FMA(MUL(r, r2), FMA(r2, odd, SET(-1.0 / 6)), r);
    even = FMA(r2, FMA(r2, FMA(r2, even, SET(1.0 / 24)), SET(-0.5)), SET(1.0));
    const real parity = AS_REAL(OR(LEFT(AS_WORD(quadrant), 63), WSET(ONE_BITS))); /* -1 if odd */
    const word sign = AND(LEFT(AS_WORD(quadrant), 62), WSET(SIGN_BIT));
    return AS_REAL(XOR(AS_WORD(IF_BELOW(parity, SET(0.0), even, odd)), sign));
}

/* The series above hold on `regular` lanes alone. The C library's `exact` does the others. */
static inline void mend(double *out, real value, unsigned regular, double (*exact)(double, double),
                        real x, real y) {
    STORE(out, value);
    if (regular != ALL_LANES) {
        double xs[WIDTH], ys[WIDTH];
        STORE(xs, x);
        STORE(ys, y);
        for (int k = 0; k < WIDTH; k++)
            if (!(regular >> k & 1)) out[k] = exact(xs[k], ys[k]);
    }
}

static double exact_log(double x, double unused) { (void)unused; return log(x); }
static double exact_sine(double x, double turns) { return turns ? cos(x) : sin(x); }

static inline unsigned positive_and_normal(real x) {
    return NOT_BELOW(x, SET(DBL_MIN)) & NOT_BELOW(SET(DBL_MAX), x);
}

static void k_exp(double *out, double a, const double *x, double b, int n) {
    EACH(i) STORE(out + i, MUL(SET(b), exponential(MUL(SET(a), X))));
}

static void k_log(double *out, const double *x, int n) {
    EACH(i) mend(out + i, logarithm(X), positive_and_normal(X), exact_log, X, X);
}

static void k_power(double *out, const double *x, const double *y, int n) {
    double exponents[WW_BATCH]; /* two short passes keep the processor fuller than one long one */
    EACH(i) STORE(exponents + i, MUL(Y, logarithm(X)));
    EACH(i) {
        const real exponent = LOAD(exponents + i);
        const unsigned regular = positive_and_normal(X) & NOT_BELOW(SET(700.0), magnitude(exponent));
        mend(out + i, exponential(exponent), regular, pow, X, Y);
    }
}

static void k_sine(double *out, const double *x, double turns, int n) {
    EACH(i) mend(out + i, sine(X, turns), NOT_BELOW(SET(1e6), magnitude(X)), exact_sine, X, SET(turns));
}

/* tanh |x| = m / (m + 2), where m = exp(2 |x|) - 1. From |x| = 20 on it rounds to 1. */
static void k_tanh(double *out, const double *x, int n) {
    EACH(i) {
        real power;
        const real excess = split_exp(MUL(SET(2.0), MIN(SET(20.0), magnitude(X))), &power);
        const real m = FMA(power, excess, SUB(power, SET(1.0)));
        const word sign = AND(AS_WORD(X), WSET(SIGN_BIT));
        STORE(out + i, AS_REAL(OR(AS_WORD(DIV(m, ADD(m, SET(2.0)))), sign)));
    }
}

static void k_floor(double *out, const double *x, int n) {
    EACH(i) STORE(out + i, FLOOR(X));
}

#undef X
#undef Y
#undef Z
