/* The primitives in plain C, which the compiler may vectorise for SSE2 or NEON, and processor
 * detection. This file is compiled with no instruction-set flag. */
#include <math.h>
#include <string.h>

#include "simd.h"

#define WIDTH 1
typedef double real;
typedef uint64_t word;

static inline real AS_REAL(word w) { real x; memcpy(&x, &w, sizeof x); return x; }
static inline word AS_WORD(real x) { word w; memcpy(&w, &x, sizeof w); return w; }
static inline real MAX(real x, real y) { return x > y ? x : y; }
static inline real MIN(real x, real y) { return x < y ? x : y; }

static inline void load_pairs(const double *table, const uint64_t *at, real *first, real *second) {
    *first = table[*at];
    *second = table[*at + 1];
}

#define LOAD(p) (*(p))
#define STORE(p, x) (*(p) = (x))
#define SET(x) (x)
#define ADD(x, y) ((x) + (y))
#define SUB(x, y) ((x) - (y))
#define MUL(x, y) ((x) * (y))
#define DIV(x, y) ((x) / (y))
#ifdef FP_FAST_FMA
#define FMA fma
#else
#define FMA(x, y, z) ((x) * (y) + (z))
#endif
#define SQRT sqrt
#define FLOOR floor
#define TOTAL(x) (x)
#define NOT_BELOW(x, y) ((unsigned)((x) >= (y)))
#define IF_BELOW(x, y, yes, no) ((x) < (y) ? (yes) : (no))
#define IF_AT_MOST(x, y, yes, no) ((x) <= (y) ? (yes) : (no))
#define IF_EQUAL(x, y, yes, no) ((x) == (y) ? (yes) : (no))
#define WLOAD LOAD
#define WSTORE STORE
#define WSET(w) ((word)(w))
#define WADD ADD
#define AND(v, w) ((v) & (w))
#define OR(v, w) ((v) | (w))
#define XOR(v, w) ((v) ^ (w))
#define LEFT(w, k) ((w) << (k))
#define RIGHT(w, k) ((w) >> (k))
#define ROTATE(w, k) OR(LEFT(w, k), RIGHT(w, 64 - (k)))
#define WORDS_ABOVE(v, w) ((unsigned)((v) > (w)))

#include "simd_kernels.h"

const ww_kernels *const ww_baseline = &kernels;

#if defined(__x86_64__) || (defined(_M_X64) && !defined(_M_ARM64EC))

#ifdef _MSC_VER
#include <intrin.h>
static void identify(unsigned leaf, unsigned r[4]) { __cpuidex((int *)r, (int)leaf, 0); }
static unsigned saved_registers(void) { return (unsigned)_xgetbv(0); }
#else
#include <cpuid.h>
static void identify(unsigned leaf, unsigned r[4]) { __cpuid_count(leaf, 0, r[0], r[1], r[2], r[3]); }
static unsigned saved_registers(void) {
    unsigned low, high;
    __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
    return low;
}
#endif

static int has(unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; }

int ww_processor_level(void) {
    const unsigned fma_osxsave_avx = 1u << 12 | 1u << 27 | 1u << 28;
    const unsigned bmi1_avx2_bmi2 = 1u << 3 | 1u << 5 | 1u << 8;
    /* F, DQ, CD, BW and VL: all that MSVC's /arch:AVX512 may emit. */
    const unsigned avx512 = 1u << 16 | 1u << 17 | 1u << 28 | 1u << 30 | 1u << 31;
    unsigned r[4];
    identify(0, r);
    if (r[0] < 7) return 0;
    identify(1, r);
    if (!has(r[2], fma_osxsave_avx) || !has(saved_registers(), 0x06)) return 0;
    identify(7, r);
    if (!has(r[1], bmi1_avx2_bmi2)) return 0;
    return has(r[1], avx512) && has(saved_registers(), 0xE6) ? 2 : 1;
}

#else
int ww_processor_level(void) { return 0; }
#endif
