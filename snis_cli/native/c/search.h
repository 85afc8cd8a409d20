/* The patches most like a given one, by squared distance, within a window around it. */
#pragma once
#include "vectors.h"

/* Rows of candidates measured at once: each row of pixels, loaded once, serves them all. */
#define BAND (LANES == 16 ? 8 : 6)

typedef struct {
    size depth, height, width;
} Box;

INLINE size volume(Box box) { return box.depth * box.height * box.width; }
INLINE size place(Box shape, size z, size y, size x) { return (z * shape.height + y) * shape.width + x; }

/* Distances from the patch at `own` to those that start in BAND rows and LANES columns from `first`. */
INLINE void band_distances(floats sums[BAND], const float *own, const float *first, Box patch, Box shape) {
    UNROLL for (int k = 0; k < BAND; k++) sums[k] = (floats){0};
    for (size z = 0; z < patch.depth; z++)
        for (size x = 0; x < patch.width; x++) {
            const float *ours = own + place(shape, z, 0, x), *theirs = first + place(shape, z, 0, x);
            floats ring[BAND];
            UNROLL for (int k = 0; k < BAND - 1; k++, theirs += shape.width) ring[k] = AT(theirs);
            for (size left = patch.height; left > 0; left -= BAND) {
                UNROLL for (int turn = 0; turn < BAND; turn++) {
                    if (turn >= left) break;
                    ring[(turn + BAND - 1) % BAND] = AT(theirs);
                    UNROLL for (int k = 0; k < BAND; k++) {
                        floats difference = ring[(turn + k) % BAND] - *ours;
                        sums[k] += difference * difference;
                    }
                    ours += shape.width, theirs += shape.width;
                }
            }
        }
}

/* Moves the keys that are at most `bound` to the front, in order, and pads them to a whole vector. */
INLINE size keep_up_to(int32_t *keys, size count, int32_t bound) {
    size kept = 0;
#if LANES == 16
    for (size i = 0; i < count; i += LANES) {
        ints some = INTS_AT(keys + i);
        unsigned mask = at_most(some, (ints){0} + bound);
        INTS_AT(keys + kept) = (ints)_mm512_maskz_compress_epi32(mask, (__m512i)some);
        kept += __builtin_popcount(mask);
    }
#else /* The end of a loop over bits is mispredicted, so each covers many keys. */
    for (size i = 0; i < count; i += 64) {
        uint64_t mask = 0;
        UNROLL for (int j = 0; j < 64; j += LANES)
            if (i + j < count) mask |= (uint64_t)at_most(INTS_AT(keys + i + j), (ints){0} + bound) << j;
        for (; mask; mask &= mask - 1) keys[kept++] = keys[i + __builtin_ctzll(mask)];
    }
#endif
    INTS_AT(keys + kept) = (ints){0} + INT32_MAX;
    return kept;
}

/* Moves the `wanted` smallest of distinct keys to the front, by bisecting for the bound between them. */
static inline void keep_smallest(int32_t *keys, size count, size wanted) {
    ints lows = (ints){0} + INT32_MAX, highs = {0};
    for (size i = 0; i < count; i += LANES) {
        ints some = INTS_AT(keys + i);
        lows = choose((some < lows) & (some >= 0), some, lows);
        highs = choose((some > highs) & (some < INT32_MAX), some, highs);
    }
    int64_t low = INT32_MAX, high = 0;
    for (int lane = 0; lane < LANES; lane++) low = MIN(low, lows[lane]), high = MAX(high, highs[lane]);
    if (wanted == 1) high = -1;
    for (low--; high - low > 1;) {
        int32_t middle = (low + high) / 2;
        size under = 0;
        for (size i = 0; i < count; i += LANES)
            under += __builtin_popcount(at_most(INTS_AT(keys + i), (ints){0} + middle));
        if (under < wanted) low = middle;
        else high = middle;
        if (under == wanted) break;
        if (under > wanted && 3 * under < count) count = keep_up_to(keys, count, middle);
    }
    keep_up_to(keys, count, high);
}

INLINE int bits_for(size count) { return count > 1 ? 64 - __builtin_clzll(count - 1) : 0; }

INLINE size room_for_keys(Box reach) {
    Box window = {2 * reach.depth + 1, 2 * reach.height + 1, round_up(2 * reach.width + 1, LANES)};
    return volume(window) + 2 * window.width + 3 * LANES;
}

/* Writes the corners of the patch at `anchor` and of its likest neighbours, and returns their number.
 * Reads up to BAND rows and LANES pixels beyond the end of `guide`. */
static inline size find_group(size *corners, size wanted, const float *guide, Box shape, Box patch, Box reach,
                              Box anchor, int32_t *keys) {
    Box first = {MAX(anchor.depth - reach.depth, 0), MAX(anchor.height - reach.height, 0),
                 MAX(anchor.width - reach.width, 0)};
    Box window = {MIN(anchor.depth + reach.depth, shape.depth - patch.depth) + 1 - first.depth,
                  MIN(anchor.height + reach.height, shape.height - patch.height) + 1 - first.height,
                  MIN(anchor.width + reach.width, shape.width - patch.width) + 1 - first.width};
    /* A key is a distance's bits, which sort as it does, with the candidate's place for the lowest ones. */
    int x_bits = bits_for(window.width), y_bits = bits_for(window.height);
    int32_t place_mask = (1 << (x_bits + y_bits + bits_for(window.depth))) - 1;
    Box padded = {window.depth, window.height, round_up(window.width, LANES)};
    size own = place(shape, anchor.depth, anchor.height, anchor.width);
    size start = place(shape, first.depth, first.height, first.width);
    /* The least key of each column, in even and in odd rows. Enough of those bound the wanted ones closely. */
    size columns = 2 * padded.width;
    int32_t *least = keys + round_up(volume(padded), LANES) + LANES;
    for (size i = 0; i <= columns; i += LANES) INTS_AT(least + i) = (ints){0} + INT32_MAX;
    for (size z = 0; z < window.depth; z++)
        for (size y = 0; y < window.height; y += BAND)
            for (size x = 0; x < window.width; x += LANES) {
                floats distances[BAND];
                band_distances(distances, guide + own, guide + start + place(shape, z, y, x), patch, shape);
                ints across = (ints){EACH_LANE} + (int32_t)x;
                UNROLL for (int k = 0; k < BAND; k++) {
                    if (y + k >= window.height) break;
                    ints bits = (ints)distances[k] & INT32_MAX, infinity = (ints){0} + 0x7f800000;
                    ints key = (choose(bits < infinity, bits, infinity) & ~place_mask) | across |
                               (int32_t)(((z << y_bits) + y + k) << x_bits);
                    key = choose(across < (int32_t)window.width, key, (ints){0} + INT32_MAX);
                    INTS_AT(keys + place(padded, z, y + k, x)) = key;
                    int32_t *own_least = least + k % 2 * padded.width + x;
                    INTS_AT(own_least) = choose(key < INTS_AT(own_least), key, INTS_AT(own_least));
                }
            }
    keys[place(padded, anchor.depth - first.depth, anchor.height - first.height, anchor.width - first.width)] = -1;
    wanted = MIN(wanted, volume(window));
    size count = volume(padded);
    if (wanted > 1 && window.height > 1 && wanted <= 2 * window.width) {
        int32_t bound = 0;
        keep_smallest(least, columns, wanted);
        for (size i = 0; i < wanted; i++) bound = MAX(bound, least[i]);
        count = keep_up_to(keys, count, bound);
    }
    keep_smallest(keys, count, wanted);
    for (size i = 0; i < wanted; i++) {
        size at = keys[i] & place_mask, x = at & ((1 << x_bits) - 1), y = (at >> x_bits) & ((1 << y_bits) - 1);
        corners[i] = keys[i] < 0 ? own : start + place(shape, at >> (x_bits + y_bits), y, x);
    }
    return wanted;
}
