/* Read examples, as floats, from the integer codes of the atlas that holds them. */
#pragma once
#include "matrices.h"

/* Examples lie anywhere, so each is asked into the cache this many before it is read. */
#define AHEAD 4

typedef struct {
    const void *codes;
    size code_bytes, width, side;
} Atlas;

typedef uint8_t bytes __attribute__((vector_size(STRIP), aligned(1), may_alias));
typedef uint16_t shorts __attribute__((vector_size(2 * STRIP), aligned(2), may_alias));
typedef int32_t strip_ints __attribute__((vector_size(4 * STRIP)));

INLINE strip strip_of_codes(const char *at, int wide) {
#if STRIP == 8 /* GCC widens a vector one element at a time. */
    strip_ints some = (strip_ints)(wide ? _mm256_cvtepu16_epi32(_mm_loadu_si128((void *)at))
                                        : _mm256_cvtepu8_epi32(_mm_loadl_epi64((void *)at)));
#else
    strip_ints some = wide ? CONVERT(*(shorts *)at, strip_ints) : CONVERT(*(bytes *)at, strip_ints);
#endif
    return CONVERT(some, strip);
}

INLINE void read_row(float *to, const char *from, size side, int wide) {
    if (side < STRIP)
        for (size x = 0; x < side; x++) to[x] = wide ? ((uint16_t *)from)[x] : ((uint8_t *)from)[x];
#if LANES == 16
    else if (side == LANES)
        AT(to) = _mm512_cvtepi32_ps(wide ? _mm512_cvtepu16_epi32(_mm256_loadu_si256((void *)from))
                                         : _mm512_cvtepu8_epi32(_mm_loadu_si128((void *)from)));
#endif
    else {
        for (size x = 0; x < side - STRIP; x += STRIP) STRIP_AT(to + x) = strip_of_codes(from + (x << wide), wide);
        STRIP_AT(to + side - STRIP) = strip_of_codes(from + ((side - STRIP) << wide), wide);
    }
}

INLINE void read_sized(Matrix out, Atlas atlas, const size *corners, size count, size left, size side, int wide) {
    for (size n = 0; n < count; n++) {
        const char *from = (const char *)atlas.codes + (corners[n] << wide);
        const char *later = (const char *)atlas.codes + (corners[MIN(n + AHEAD, left - 1)] << wide);
        for (size y = 0, at = 0; y < side; y++, at += atlas.width << wide) {
            __builtin_prefetch(later + at);
            read_row(row(out, n) + y * side, from + at, side, wide);
        }
    }
}

/* The first `count` of the `left` examples at `corners`, one a row. The usual sides get loops of their own. */
static inline void read_examples(Matrix out, Atlas atlas, const size *corners, size count, size left) {
    UNROLL for (int wide = 0; wide < 2; wide++) {
        if (atlas.code_bytes != 1 << wide) continue;
        if (atlas.side == 16) read_sized(out, atlas, corners, count, left, 16, wide);
        else if (atlas.side == 8) read_sized(out, atlas, corners, count, left, 8, wide);
        else read_sized(out, atlas, corners, count, left, atlas.side, wide);
    }
}
