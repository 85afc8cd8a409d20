/* Vectors of the widest kind that this build's instructions have, through GCC's and clang's extensions. */
#pragma once
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#endif

#if defined(__AVX512F__)
#define LANES 16
#elif defined(__AVX2__)
#define LANES 8
#else
#define LANES 4
#endif
#if LANES > 4
#include <immintrin.h>
#endif

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

typedef ptrdiff_t size;
/* Both may lie anywhere in an array of their scalars. */
typedef float floats __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int32_t ints __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
/* A row of a patch seldom has more than eight pixels, and wider moves straddle more cache lines. */
#define STRIP MIN(LANES, 8)
typedef float strip __attribute__((vector_size(4 * STRIP), aligned(4), may_alias));

#define AT(pointer) (*(floats *)(pointer))
#define INTS_AT(pointer) (*(ints *)(pointer))
#define STRIP_AT(pointer) (*(strip *)(pointer))

#if LANES == 16
#define EACH_LANE 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
#define LOW_HALVES 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23
#define HIGH_HALVES 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31
#elif LANES == 8
#define EACH_LANE 0, 1, 2, 3, 4, 5, 6, 7
#define LOW_HALVES 0, 8, 1, 9, 2, 10, 3, 11
#define HIGH_HALVES 4, 12, 5, 13, 6, 14, 7, 15
#else
#define EACH_LANE 0, 1, 2, 3
#define LOW_HALVES 0, 4, 1, 5
#define HIGH_HALVES 2, 6, 3, 7
#endif
#ifdef __clang__
#define SHUFFLE(a, b, order) __builtin_shufflevector(a, b, order)
#else
#define SHUFFLE(a, b, order) __builtin_shuffle(a, b, (ints){order})
#endif
#if defined(__clang__) || __GNUC__ >= 9
#define CONVERT(vector, type) __builtin_convertvector(vector, type)
#else
#define CONVERT(vector, type) ({                                                                    \
    __auto_type from_ = (vector);                                                                   \
    type to_;                                                                                       \
    UNROLL for (size_t lane = 0; lane < sizeof to_ / sizeof to_[0]; lane++) to_[lane] = from_[lane]; \
    to_;                                                                                            \
})
#endif

INLINE size round_up(size count, size step) { return (count + step - 1) / step * step; }

/* `mask` is all ones or all zeros in each lane, as a comparison leaves it. */
INLINE ints choose(ints mask, ints yes, ints no) { return (mask & yes) | (~mask & no); }

/* One bit for each lane in which `a <= b`. */
INLINE unsigned at_most(ints a, ints b) {
#if LANES == 16
    return _mm512_cmple_epi32_mask((__m512i)a, (__m512i)b);
#elif LANES == 8
    return _mm256_movemask_ps((__m256)(a <= b));
#else
    ints bits = (a <= b) & (ints){1, 2, 4, 8};
    return bits[0] | bits[1] | bits[2] | bits[3];
#endif
}

/* One bit for each lane that exceeds `bound`. */
INLINE unsigned above(floats a, float bound) {
#if LANES == 16
    return _mm512_cmp_ps_mask(a, _mm512_set1_ps(bound), _CMP_GT_OQ);
#else
    return at_most(a > bound, (ints){0} - 1);
#endif
}

/* `b` where either is NaN. */
INLINE floats larger(floats a, floats b) {
#if LANES == 16
    return _mm512_max_ps(a, b);
#elif LANES == 8
    return _mm256_max_ps(a, b);
#else
    return (floats)choose(a > b, (ints)a, (ints)b);
#endif
}

INLINE float sum_of(floats a) {
    UNROLL for (int stage = 1; stage < LANES; stage *= 2) a = SHUFFLE(a, a, LOW_HALVES) + SHUFFLE(a, a, HIGH_HALVES);
    return a[0];
}

/* These two touch nothing beyond `count`. */
INLINE float dot(const float *a, const float *b, size count) {
    floats totals = {0};
    size j = 0;
    for (; j + LANES <= count; j += LANES) totals += AT(a + j) * AT(b + j);
    float total = sum_of(totals);
    for (; j < count; j++) total += a[j] * b[j];
    return total;
}

INLINE void copy(float *to, const float *from, size count) { memcpy(to, from, 4 * count); }

/* Working memory, handed out piece by piece. With no block yet, `take` only adds up what is asked. */
typedef struct {
    char *block;
    size used;
} Arena;

INLINE void *take(Arena *arena, size words) {
    uintptr_t start = ((uintptr_t)arena->block + 63) / 64 * 64 + arena->used;
    arena->used += round_up(4 * words, 64) + 64;
#ifdef __SANITIZE_ADDRESS__ /* It would otherwise see only the ends of the whole block. */
    if (arena->block) ASAN_POISON_MEMORY_REGION((char *)start + 4 * words, round_up(4 * words, 64) + 64 - 4 * words);
#endif
    return (void *)start;
}

INLINE int reserve(Arena *arena) {
    arena->block = calloc(arena->used + 64, 1);
    arena->used = 0;
    return arena->block != NULL;
}
