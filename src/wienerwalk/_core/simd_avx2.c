/* The primitives on four lanes. The build gives this file alone the flags for AVX2 and FMA. */
#include "simd.h"

#ifdef __AVX2__
#include <immintrin.h>

#define WIDTH 4
typedef __m256d real;
typedef __m256i word;

static inline double TOTAL(real x) {
    const __m128d pair = _mm_add_pd(_mm256_castpd256_pd128(x), _mm256_extractf128_pd(x, 1));
    return _mm_cvtsd_f64(_mm_add_sd(pair, _mm_unpackhi_pd(pair, pair)));
}

static inline real two_pairs(const double *table, const uint64_t *at) {
    const real low = _mm256_castpd128_pd256(_mm_loadu_pd(table + at[0]));
    return _mm256_insertf128_pd(low, _mm_loadu_pd(table + at[2]), 1);
}

static inline void load_pairs(const double *table, const uint64_t *at, real *first, real *second) {
    const real even = two_pairs(table, at), odd = two_pairs(table, at + 1);
    *first = _mm256_unpacklo_pd(even, odd);
    *second = _mm256_unpackhi_pd(even, odd);
}

#define AS_REAL _mm256_castsi256_pd
#define AS_WORD _mm256_castpd_si256
#define LOAD _mm256_loadu_pd
#define STORE _mm256_storeu_pd
#define SET _mm256_set1_pd
#define ADD _mm256_add_pd
#define SUB _mm256_sub_pd
#define MUL _mm256_mul_pd
#define DIV _mm256_div_pd
#define FMA _mm256_fmadd_pd
#define MAX _mm256_max_pd
#define MIN _mm256_min_pd
#define SQRT _mm256_sqrt_pd
#define FLOOR _mm256_floor_pd
#define NOT_BELOW(x, y) ((unsigned)_mm256_movemask_pd(_mm256_cmp_pd(x, y, _CMP_GE_OQ)))
#define IF_BELOW(x, y, yes, no) _mm256_blendv_pd(no, yes, _mm256_cmp_pd(x, y, _CMP_LT_OQ))
#define IF_AT_MOST(x, y, yes, no) _mm256_blendv_pd(no, yes, _mm256_cmp_pd(x, y, _CMP_LE_OQ))
#define IF_EQUAL(x, y, yes, no) _mm256_blendv_pd(no, yes, _mm256_cmp_pd(x, y, _CMP_EQ_OQ))
#define WLOAD(p) _mm256_loadu_si256((const __m256i *)(p))
#define WSTORE(p, w) _mm256_storeu_si256((__m256i *)(p), w)
#define WSET(w) _mm256_set1_epi64x((long long)(w))
#define WADD _mm256_add_epi64
#define AND _mm256_and_si256
#define OR _mm256_or_si256
#define XOR _mm256_xor_si256
#define LEFT _mm256_slli_epi64
#define RIGHT _mm256_srli_epi64
#define ROTATE(w, k) OR(LEFT(w, k), RIGHT(w, 64 - (k)))
#define WORDS_ABOVE(v, w) ((unsigned)_mm256_movemask_pd(AS_REAL(_mm256_cmpgt_epi64(v, w))))

#include "simd_kernels.h"

const ww_kernels *const ww_avx2 = &kernels;
#else
const ww_kernels *const ww_avx2 = 0;
#endif
