/* The primitives of simd.h for the normal law and for Sobol points.
 *
 * Each table is a polynomial, from its highest power, that interpolates its function at Chebyshev's
 * points. Its variable runs from -1 to 1 over the stated range.
 */

/* The normal quantile of u, over 2 u - 1, in w = -log(4 u (1 - u)) from 0 to 6.25. It errs by 4e-12. */
static const double QUANTILE_BODY[] = {
    -1.2115815479774028e-06, 9.2253003458608873e-07, 9.4773749879095703e-06,
    -1.8419409059333702e-05, -2.0691551867457747e-05, 0.000133933908166739, -0.00016557990142018753,
    -0.00037473914246888285, 0.0017430691472881676, -0.0017982417560289399, -0.0058510551277461964,
    0.025184802101985593, -0.031967515726991524, -0.083329092366972543, 1.0613592459377106,
    2.3386207100175467,
};
/* The same in the root of w, from 2.5 to 4.7, which reaches u = 2^-33. */
static const double QUANTILE_TAIL[] = {
    -8.5843203123658895e-07, 2.1032465156167746e-06, 1.4594506865250878e-06,
    -1.2785120247826853e-05, 2.4807645218061225e-05, -1.7324483650327238e-05,
    -4.8003349320424604e-05, 0.00020850045413567386, -0.00045643098356862311,
    0.00073781661396932208, -0.0010576567904498901, 0.0016788052112625129, -0.0031734135032948085,
    0.0046498801679709378, 1.5680276492322076, 4.8595961716460039,
};
/* The tail beyond x, over t exp(-x^2 / 2), in t = 4 / (4 + x) from 1/11 to 1. It errs by 1e-13. */
static const double TAIL_RATIO[] = {
    1.9642053909289339e-09, 1.0038800408235854e-08, -3.1967702953908087e-08,
    -9.2069133946400389e-08, 3.1756392597041361e-07, 5.3363826029655878e-07,
    -2.6999585808577344e-06, -3.4065430480407285e-06, 2.2666349639926471e-05,
    3.7016840604309202e-05, -0.00018807766153502067, -0.00063110548084472425,
    0.00083307886190201526, 0.01081731094036879, 0.039265829599956184, 0.091127013489115574,
    0.15524857171253276, 0.20347306268154852,
};

/* The even and the odd powers are two chains, which the processor runs side by side. */
static inline real polynomial(const double *table, int count, real x) {
    const real square = MUL(x, x);
    real odd = SET(table[0]), even = SET(table[1]);
    for (int k = 2; k < count; k += 2) {
        odd = FMA(odd, square, SET(table[k]));
        even = FMA(even, square, SET(table[k + 1]));
    }
    return FMA(odd, x, even);
}
#define POLYNOMIAL(table, x) polynomial(table, (int)(sizeof table / sizeof *table), x)

static void k_quantile(double *out, const double *u, int n) {
    double logs[WW_BATCH]; /* two short passes keep the processor fuller than one long one */
    EACH(i) {
        const real p = LOAD(u + i);
        STORE(logs + i, logarithm(MUL(MUL(SET(4.0), p), SUB(SET(1.0), p))));
    }
    EACH(i) {
        const real w = SUB(SET(0.0), LOAD(logs + i));
        real ratio = POLYNOMIAL(QUANTILE_BODY, FMA(w, SET(2 / 6.25), SET(-1.0)));
        if (NOT_BELOW(w, SET(6.25))) {
            const real place = FMA(SQRT(w), SET(1 / 1.1), SET(-3.6 / 1.1));
            ratio = IF_BELOW(w, SET(6.25), ratio, POLYNOMIAL(QUANTILE_TAIL, place));
        }
        STORE(out + i, MUL(ratio, FMA(LOAD(u + i), SET(2.0), SET(-1.0))));
    }
}

static void k_normal_cdf(double *out, double a, const double *x, double b, int n) {
    double ratios[WW_BATCH];
    EACH(i) {
        const real y = MIN(SET(40.0), magnitude(FMA(SET(a), LOAD(x + i), SET(b))));
        const real t = DIV(SET(4.0), ADD(SET(4.0), y));
        STORE(ratios + i, MUL(t, POLYNOMIAL(TAIL_RATIO, FMA(t, SET(2.2), SET(-1.2)))));
    }
    EACH(i) {
        const real y = FMA(SET(a), LOAD(x + i), SET(b));
        const real tail = MUL(LOAD(ratios + i), exponential(MUL(MUL(y, y), SET(-0.5))));
        STORE(out + i, IF_BELOW(y, SET(0.0), tail, SUB(SET(1.0), tail)));
    }
}

static inline uint32_t stir(uint32_t x) {
    x = (x ^ x >> 16) * 0x85EBCA6Bu;
    x = (x ^ x >> 13) * 0xC2B2AE35u;
    return x ^ x >> 16;
}

/* Each step below changes a bit only by the bits under it, which are the digits before it. So it is
 * a nested scramble, as in Laine and Karras (2011). The compiler vectorises these loops. */
static inline void scramble(uint32_t *words, const uint32_t *points, const uint32_t *seeds,
                            uint32_t axis) {
    uint32_t shifts[WW_REPLICATES], factors[WW_REPLICATES];
    for (int r = 0; r < WW_REPLICATES; r++) {
        shifts[r] = stir(seeds[r] + axis * 0x9E3779B9u);
        factors[r] = stir(seeds[WW_REPLICATES + r] + axis * 0x9E3779B9u);
    }
    for (int k = 0; k < WW_BATCH / WW_REPLICATES; k++)
        for (int r = 0; r < WW_REPLICATES; r++) {
            uint32_t x = (points[k] + shifts[r]) * (factors[r] | 1);
            x ^= x * 0x6A09E666u;
            x = (x + (factors[r] >> 11 | factors[r] << 21)) * (shifts[r] >> 13 | 1);
            words[k * WW_REPLICATES + r] = x ^ x * 0xBB67AE86u;
        }
    for (int i = 0; i < WW_BATCH; i++) { /* the digits, in reverse */
        uint32_t x = words[i];
        x = (x & 0x55555555u) << 1 | (x >> 1 & 0x55555555u);
        x = (x & 0x33333333u) << 2 | (x >> 2 & 0x33333333u);
        x = (x & 0x0F0F0F0Fu) << 4 | (x >> 4 & 0x0F0F0F0Fu);
        words[i] = x << 24 | (x & 0xFF00u) << 8 | (x >> 8 & 0xFF00u) | x >> 24;
    }
}

static inline double uniform_of(uint32_t word) { return (int32_t)word * 0x1p-32 + (0.5 + 0x1p-33); }

static void k_scramble(double *out, const uint32_t *points, const uint32_t *seeds, uint32_t axis) {
    uint32_t words[WW_BATCH];
    scramble(words, points, seeds, axis);
    for (int i = 0; i < WW_BATCH; i++) out[i] = uniform_of(words[i]);
}

#if WIDTH > 1
#define FMAF fmaf
#else
#define FMAF(a, b, c) ((a) * (b) + (c))
#endif

/* `k_quantile` again in single precision, which has twice the lanes. The tails keep double. */
static void k_scrambled_normals(double *out, const uint32_t *points, const uint32_t *seeds,
                                uint32_t axis) {
    const uint32_t root_half = 0x3F3504F3u, one = 0x3F800000u;
    uint32_t words[WW_BATCH];
    float places[WW_BATCH];
    int beyond = 0;
    scramble(words, points, seeds, axis);
    for (int i = 0; i < WW_BATCH; i++) {
        const int32_t word = (int32_t)words[i], to_an_end = INT32_MAX - (word < 0 ? ~word : word);
        const float p = FMAF((float)to_an_end, 0x1p-32f, 0x1p-33f); /* the lesser of u and 1 - u */
        union { float real; uint32_t bits; } x = {FMAF(p, -4.0f, 4.0f) * p};
        const uint32_t bits = x.bits + (one - root_half);
        x.bits = (bits & 0x7FFFFFu) + root_half;
        const float f = (x.real - 1) / (x.real + 1), f2 = f * f;
        const float k = (float)((int32_t)(bits >> 23) - 127);
        const float series =
            FMAF(f2, FMAF(f2, FMAF(f2, FMAF(f2, 2 / 9.0f, 2 / 7.0f), 0.4f), 2 / 3.0f), 2.0f);
        places[i] = FMAF(FMAF(k, 0.69314718f, f * series), -2 / 6.25f, -1.0f);
        beyond |= places[i] > 1;
    }
    for (int i = 0; i < WW_BATCH; i++) {
        const float square = places[i] * places[i];
        float odd = (float)QUANTILE_BODY[0], even = (float)QUANTILE_BODY[1];
        for (int k = 2; k < 16; k += 2) {
            odd = FMAF(odd, square, (float)QUANTILE_BODY[k]);
            even = FMAF(even, square, (float)QUANTILE_BODY[k + 1]);
        }
        out[i] = FMAF(odd, places[i], even) * ((float)(int32_t)words[i] * 0x1p-31f);
    }
    for (int first = 0; beyond && first < WW_BATCH; first += 16) {
        double u[16];
        int any = 0;
        for (int i = first; i < first + 16; i++) any |= places[i] > 1;
        if (!any) continue;
        for (int i = 0; i < 16; i++) u[i] = uniform_of(words[first + i]);
        k_quantile(out + first, u, 16);
    }
}
