/* The vector primitives, as one table of function pointers for each instruction set.
 *
 * Every length n is a multiple of 8. An output may be one of the inputs, but may not
 * overlap one partly. No alignment is required.
 */
#ifndef WW_SIMD_H
#define WW_SIMD_H

#include <stdint.h>

#define WW_GENERATORS 8 /* xoshiro256++ generators run side by side, on every path */
#define WW_BATCH 256    /* the most that `strips` draws in one call */
#define WW_REPLICATES 32 /* independent scrambles, which take turns in the lanes of a batch */
#define WW_STRIPS 2048  /* a word gives 11 bits to the strip, 1 to a sign and 52 to the position */

#ifdef __GNUC__
#define WW_PREFETCH(address) __builtin_prefetch(address)
#else
#define WW_PREFETCH(address) ((void)(address))
#endif

/* Its row at x is x * per_x + first_x, and likewise its column at z. */
typedef struct {
    const double *values;
    int rows, columns;
    double per_x, first_x, per_z, first_z;
} ww_table;

typedef struct {
    /* Uniforms strictly inside (0, 1). `state` holds 4 * WW_GENERATORS words. */
    void (*uniforms)(uint64_t *state, double *out, int n);
    /* `scale` times a point in a random one of the strips that `edges` bound. A random sign
     * multiplies `size` into `signs` or, if that is NULL, multiplies `out`. Draws that fall
     * past the `body` strips are listed in `pending`, and their number is returned. */
    int (*strips)(uint64_t *state, const double *edges, int body, double scale, double *out,
                  double size, double *signs, int *pending, int n);
    /* Add `dt` to `time`, stopping at `limit`. Paths that were there already get no `dt` or
     * `db`. Those that get there now are listed in `cut`, and their number is returned. */
    int (*tick)(double *time, double *dt, double *db, double limit, int *cut, int n);
    /* total + dt (x + last + a tilt) / 2, where tilt is `noise`, times `last` if `relative`.
     * Then `last` takes the values of x. */
    void (*trapezoid)(double *total, double *last, const double *x, const double *dt, double a,
                      const double *noise, int relative, int n);

    /* Formulas. One with a NumPy name means the same, and gives 1 for true and 0 for false. */
    void (*fill)(double *out, double a, int n);
    /* a x + b */
    void (*affine)(double *out, double a, const double *x, double b, int n);
    /* max(a x + b, 0) */
    void (*ramp)(double *out, double a, const double *x, double b, int n);
    /* With u = a x cut to [-1, 1], 1/2 + u (45 - 50 u^2 + 21 u^4) / 32, or its slope in x. */
    void (*smooth_step)(double *out, double a, const double *x, int slope, int n);
    /* a x + b y */
    void (*combine)(double *out, double a, const double *x, double b, const double *y, int n);
    /* z + a x + b y */
    void (*accumulate)(double *out, const double *z, double a, const double *x, double b,
                       const double *y, int n);
    /* a x y */
    void (*multiply)(double *out, double a, const double *x, const double *y, int n);
    /* z + a x y */
    void (*multiply_add)(double *out, const double *z, double a, const double *x, const double *y,
                         int n);
    void (*divide)(double *out, const double *x, const double *y, int n);
    /* x / max(y, 1e-300): a quotient by a length or variance, where 0 / 0 is 0 */
    void (*per)(double *out, const double *x, const double *y, int n);
    void (*maximum)(double *out, const double *x, const double *y, int n);
    void (*minimum)(double *out, const double *x, const double *y, int n);
    void (*less)(double *out, const double *x, const double *y, int n);
    void (*less_equal)(double *out, const double *x, const double *y, int n);
    void (*equal)(double *out, const double *x, const double *y, int n);
    /* x where z is not 0, and else y */
    void (*where)(double *out, const double *z, const double *x, const double *y, int n);
    void (*absolute)(double *out, const double *x, int n);
    void (*floor)(double *out, const double *x, int n);
    void (*sqrt)(double *out, const double *x, int n);
    /* b exp(a x) */
    void (*exp)(double *out, double a, const double *x, double b, int n);
    void (*log)(double *out, const double *x, int n);
    /* n is at most WW_BATCH */
    void (*power)(double *out, const double *x, const double *y, int n);
    /* sin(x) if `turns` is 0, and cos(x) if it is 1 */
    void (*sine)(double *out, const double *x, double turns, int n);
    void (*tanh)(double *out, const double *x, int n);

    /* In these two, n is at most WW_BATCH. The normal quantile, for u at least 2^-33 from 0 and 1; */
    void (*quantile)(double *out, const double *u, int n);
    /* and the normal distribution function of a x + b */
    void (*normal_cdf)(double *out, double a, const double *x, double b, int n);
    /* A batch of uniforms: each of the `points`, whose first binary digit is their lowest bit, under
     * each scramble in turn. Those depend on the `axis`, and on two `seeds` for each. */
    void (*scramble)(double *out, const uint32_t *points, const uint32_t *seeds, uint32_t axis);
    /* Their normal quantiles, to single precision: each errs by under 5e-7 of itself. */
    void (*scrambled_normals)(double *out, const uint32_t *points, const uint32_t *seeds,
                              uint32_t axis);

    /* A table's value at (x, z): a quadratic B-spline down its rows, which is flat beyond them, and
     * linear along each. Unless they are NULL, `by_x` and `by_z` get its slopes. n is at most
     * WW_BATCH. */
    void (*look_up)(double *out, double *by_x, double *by_z, const double *x, const double *z,
                    const ww_table *table, int n);

    double (*sum)(const double *x, int n);
    double (*dot)(const double *x, const double *y, int n);
    /* Take its mean from a whole batch. `out` gets that mean, and then the centred sums: of squares,
     * of fourth powers, and over each replicate. A constant batch is left exactly 0. */
    void (*centre)(double *out, double *x);
    /* For a whole batch: add the sum of x y over each replicate to its entry in `out` */
    void (*fold)(double *out, const double *x, const double *y);
    /* For a whole batch: the sum of `count` rows, `stride` apart, each times its weight */
    void (*mix)(double *out, const double *rows, int stride, const int *which,
                const double *weights, int count);
    /* Add the inner products of m columns, `stride` apart, to the lower triangle of the
     * m-by-m matrix `out`. m is a multiple of 4. Entries above the diagonal are scratch. */
    void (*gram)(double *out, const double *columns, int m, int stride, int n);
} ww_kernels;

/* Each is NULL if the compiler did not build that path. Ask the processor before calling. */
extern const ww_kernels *const ww_baseline, *const ww_avx2, *const ww_avx512;

/* What the processor and operating system can run: 0 baseline, 1 AVX2 and FMA, 2 AVX-512. */
int ww_processor_level(void);

#endif
