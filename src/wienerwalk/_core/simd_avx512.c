/* The primitives on eight lanes. The build gives this file alone the flags for AVX-512. */
#include "simd.h"

#ifdef __AVX512F__
#include <immintrin.h>

#define WIDTH 8
typedef __m512d real;
typedef __m512i word;

static inline __m128 pair(const double *p) { return _mm_castpd_ps(_mm_loadu_pd(p)); }

static inline real four_pairs(const double *table, const uint64_t *at) {
    __m512 all = _mm512_castps128_ps512(pair(table + at[0]));
    all = _mm512_insertf32x4(all, pair(table + at[2]), 1);
    all = _mm512_insertf32x4(all, pair(table + at[4]), 2);
    return _mm512_castps_pd(_mm512_insertf32x4(all, pair(table + at[6]), 3));
}

static inline void load_pairs(const double *table, const uint64_t *at, real *first, real *second) {
    const real even = four_pairs(table, at), odd = four_pairs(table, at + 1);
    *first = _mm512_unpacklo_pd(even, odd);
    *second = _mm512_unpackhi_pd(even, odd);
}

#define AS_REAL _mm512_castsi512_pd
#define AS_WORD _mm512_castpd_si512
#define LOAD _mm512_loadu_pd
#define STORE _mm512_storeu_pd
#define SET _mm512_set1_pd
#define ADD _mm512_add_pd
#define SUB _mm512_sub_pd
#define MUL _mm512_mul_pd
#define DIV _mm512_div_pd
#define FMA _mm512_fmadd_pd
#define MAX _mm512_max_pd
#define MIN _mm512_min_pd
#define SQRT _mm512_sqrt_pd
#define FLOOR _mm512_floor_pd
#define TOTAL _mm512_reduce_add_pd
#define NOT_BELOW(x, y) ((unsigned)_mm512_cmp_pd_mask(x, y, _CMP_GE_OQ))
#define IF_BELOW(x, y, yes, no) _mm512_mask_blend_pd(_mm512_cmp_pd_mask(x, y, _CMP_LT_OQ), no, yes)
#define IF_AT_MOST(x, y, yes, no) _mm512_mask_blend_pd(_mm512_cmp_pd_mask(x, y, _CMP_LE_OQ), no, yes)
#define IF_EQUAL(x, y, yes, no) _mm512_mask_blend_pd(_mm512_cmp_pd_mask(x, y, _CMP_EQ_OQ), no, yes)
#define WLOAD _mm512_loadu_si512
#define WSTORE _mm512_storeu_si512
#define WSET(w) _mm512_set1_epi64((long long)(w))
#define WADD _mm512_add_epi64
#define AND _mm512_and_si512
#define OR _mm512_or_si512
#define XOR _mm512_xor_si512
#define LEFT _mm512_slli_epi64
#define RIGHT _mm512_srli_epi64
#define ROTATE _mm512_rol_epi64
#define WORDS_ABOVE(v, w) ((unsigned)_mm512_cmpgt_epi64_mask(v, w))

#include "simd_kernels.h"

const ww_kernels *const ww_avx512 = &kernels;
#else
const ww_kernels *const ww_avx512 = 0;
#endif
