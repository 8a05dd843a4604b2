/* Holds each vector path's primitives to the C library, with no Python. `.ci/wine` runs it. */
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "simd.h"

#define N WW_BATCH
#define EACH for (int i = 0; i < N; i++)

static int failures;

static void check(const char *name, int holds) {
    if (!holds && failures++ < 20) printf("  %s is wrong\n", name);
}

static void near(const char *name, double found, double right) {
    check(name, fabs(found - right) <= 1e-11 * (1 + fabs(right)));
}

static double normal_cdf(double x) { return erfc(-x / sqrt(2)) / 2; }

static void draw(const ww_kernels *k, double *u) {
    uint64_t state[4 * WW_GENERATORS];
    for (int i = 0; i < 4 * WW_GENERATORS; i++) state[i] = 0x9e3779b97f4a7c15u * (uint64_t)(i + 1);
    for (int warming = 0; warming < 4; warming++) k->uniforms(state, u, N);
}

static void try_path(const char *name, const ww_kernels *k) {
    double u[N], same[N], x[N], out[N], rows[4 * N], products[16] = {0}, sum = 0, dot = 0;
    printf("%s\n", name);
    draw(k, u), draw(ww_baseline, same);
    check("uniforms", !memcmp(u, same, sizeof u));
    EACH x[i] = 20 * u[N - 1 - i] - 10, sum += u[i], dot += u[i] * x[i];
    check("the uniforms' mean", fabs(sum / N - 0.5) < 0.09);

    near("sum", k->sum(u, N), sum), near("dot", k->dot(u, x, N), dot);
    k->exp(out, 2, x, 3, N);
    EACH near("exp", out[i], 3 * exp(2 * x[i]));
    k->smooth_step(out, 1, u, 0, N), k->smooth_step(same, 1, u, 1, N);
    EACH near("smooth_step", 32 * out[i], 16 + 45 * u[i] - 50 * pow(u[i], 3) + 21 * pow(u[i], 5));
    EACH near("smooth_step", 32 * same[i], 45 - 150 * pow(u[i], 2) + 105 * pow(u[i], 4));
    k->log(out, u, N);
    EACH near("log", out[i], log(u[i]));
    k->power(out, u, x, N);
    EACH near("power", out[i], pow(u[i], x[i]));
    k->sine(out, x, 1, N);
    EACH near("sine", out[i], cos(x[i]));
    k->tanh(out, x, N);
    EACH near("tanh", out[i], tanh(x[i]));
    k->normal_cdf(out, 1, x, 0, N);
    EACH near("normal_cdf", out[i], normal_cdf(x[i]));
    k->quantile(out, u, N);
    EACH check("quantile", fabs(normal_cdf(out[i]) - u[i]) < 1e-9);
    uint32_t seeds[2 * WW_REPLICATES], points[8] = {0, 1, 2, 3, 4, 5, 6, 7};
    for (int r = 0; r < 2 * WW_REPLICATES; r++) seeds[r] = 2654435761u * (uint32_t)(r + 1);
    for (uint32_t axis = 0; axis < 400; axis++) { /* enough to meet the tails many times */
        k->scramble(same, points, seeds, axis), k->quantile(same, same, N);
        k->scrambled_normals(out, points, seeds, axis);
        EACH check("scrambled_normals", fabs(out[i] - same[i]) <= 5e-7 * fabs(same[i]) + 1e-9);
    }
    k->floor(out, x, N);
    EACH near("floor", out[i], floor(x[i]));
    k->accumulate(out, x, 2, u, 3, x, N); /* more arguments than fit in Windows' registers */
    EACH near("accumulate", out[i], 4 * x[i] + 2 * u[i]);
    k->ramp(out, 2, x, -1, N);
    EACH near("ramp", out[i], fmax(2 * x[i] - 1, 0));

    EACH rows[i] = rows[2 * N + i] = u[i], rows[N + i] = rows[3 * N + i] = x[i];
    k->mix(out, rows, N, (int[]){1, 2}, (double[]){2, 3}, 2);
    EACH near("mix", out[i], 2 * x[i] + 3 * u[i]);
    k->gram(products, rows, 4, N, N);
    near("gram", products[4], dot);
    /* The table holds (row + 1) * column, which the spline and the line both keep. */
    const double cells[] = {0, 1, 2, 0, 2, 4, 0, 3, 6, 0, 4, 8};
    const ww_table table = {cells, 4, 3, 1.5, 0.6, 0.1, 1};
    k->look_up(out, rows, rows + N, u, x, &table, N);
    EACH near("look_up", out[i], (1.5 * u[i] + 1.6) * (0.1 * x[i] + 1));
    EACH near("look_up", rows[i], 0.15 * x[i] + 1.5), near("look_up", rows[N + i], 0.15 * u[i] + 0.16);
    memset(out, 0, sizeof out);
    k->fold(out, u, x);
    near("fold", k->sum(out, WW_REPLICATES), dot);
    k->centre(out, u);
    near("centre", out[0], sum / N);
}

int main(void) {
    const int level = ww_processor_level();
    try_path("baseline", ww_baseline);
    if (ww_avx2 && level >= 1) try_path("avx2", ww_avx2);
    if (ww_avx512 && level >= 2) try_path("avx512", ww_avx512);
    printf("%d failures\n", failures);
    return failures > 0;
}
