/* See products.py. */
#include "atlas.h"
#include "softmax.h"

/* Patches side by side in the vectors of `rank_gaussians`. */
#define ABREAST (SPAN * LANES)

EXPORT int weigh(const float *queries, size patches, size features, const float *examples, size example_step,
                 const float *values, size value_step, size count, size width, float *highest, float *sums) {
    Weighing w;
    Arena arena = {0};
    lay_out_weighing(&w, &arena, patches, features, width);
    if (!reserve(&arena)) return 1;
    lay_out_weighing(&w, &arena, patches, features, width);
    for (size first = 0; first < patches; first += CHUNK) {
        size chunk = MIN(CHUNK, patches - first);
        for (size p = 0; p < chunk; p++) memcpy(row(w.queries, p), queries + (first + p) * features, 4 * features);
        weigh_chunk(&w, chunk, (Rows){examples, example_step, count, features}, (Rows){values, value_step, count, width});
        for (size p = 0; p < chunk; p++) memcpy(sums + (first + p) * width, row(w.sums, p), 4 * width);
        memcpy(highest + first, w.highest, 4 * chunk);
    }
    free(arena.block);
    return 0;
}

/* As `Contenders` in products.py. `rank` is a multiple of four, and `linear` has rows in fours. */
typedef struct {
    const float *axes, *centres, *linear, *constants, *precisions;
    size count, rank, pixels;
} Contenders;

/* Gaussians whose linear terms are taken in one product. */
#define AT_ONCE 16

/* Sorts each lane's score into its `wanted` best so far, which lie ABREAST apart. */
INLINE void insert(floats score, ints number, float *scores, int32_t *numbers, size wanted) {
    if (!above(score - AT(scores + (wanted - 1) * ABREAST), 0)) return;
    for (size at = 0; at < wanted * ABREAST; at += ABREAST) {
        ints better = score > AT(scores + at), held = (ints)AT(scores + at), its = INTS_AT(numbers + at);
        AT(scores + at) = (floats)choose(better, (ints)score, held);
        INTS_AT(numbers + at) = choose(better, number, its);
        score = (floats)choose(better, held, (ints)score), number = choose(better, its, number);
    }
}

EXPORT int rank_gaussians(const Contenders *c, const float *patches, const size *rows, size count, size first_number,
                          size wanted, float *scores, int32_t *numbers) {
    size pixels = c->pixels, rank = c->rank;
    Matrix some, turned, along, linear;
    float *best, energies[ABREAST];
    int32_t *which;
    Arena arena = {0};
    for (int pass = 0; pass < 2; pass++) {
        if (pass && !reserve(&arena)) return 1;
        some = take_matrix(&arena, LANES, pixels);
        turned = take_matrix(&arena, round_up(pixels, LANES), ABREAST);
        along = take_matrix(&arena, rank, ABREAST);
        linear = take_matrix(&arena, AT_ONCE, ABREAST);
        best = take(&arena, wanted * ABREAST), which = take(&arena, wanted * ABREAST);
    }
    for (size first = 0; first < count; first += ABREAST, rows += ABREAST) {
        size block = MIN(ABREAST, count - first);
        for (size j = 0; j < block; j += LANES) {
            size lanes = MIN(LANES, block - j);
            for (size p = 0; p < lanes; p++) copy(row(some, p), patches + rows[j + p] * pixels, pixels);
            transpose(matrix(turned.at + j, turned.down), some, lanes, pixels);
            floats total = {0};
            for (size i = 0; i < pixels; i++) total += AT(row(turned, i) + j) * AT(row(turned, i) + j);
            AT(energies + j) = -0.5f * total;
        }
        for (size p = 0; p < block; p++)
            for (size at = 0; at < wanted; at++)
                best[at * ABREAST + p] = scores[rows[p] * wanted + at], which[at * ABREAST + p] = numbers[rows[p] * wanted + at];
        for (size k = 0; k < c->count; k++) {
            if (k % AT_ONCE == 0)
                multiply(linear, matrix((float *)c->linear + k * pixels, pixels), turned, MIN(AT_ONCE, c->count - k), pixels, block);
            if (rank) multiply(along, matrix((float *)c->axes + k * rank * pixels, pixels), turned, rank, pixels, block);
            for (size j = 0; j < block; j += LANES) {
                floats total = c->precisions[k] * AT(energies + j) + AT(row(linear, k % AT_ONCE) + j) + c->constants[k];
                for (size r = 0; r < rank; r++) {
                    floats coordinate = AT(row(along, r) + j) - c->centres[k * rank + r];
                    total += coordinate * coordinate;
                }
                insert(total, (ints){0} + (int32_t)(first_number + k), best + j, which + j, wanted);
            }
        }
        for (size p = 0; p < block; p++)
            for (size at = 0; at < wanted; at++)
                scores[rows[p] * wanted + at] = best[at * ABREAST + p], numbers[rows[p] * wanted + at] = which[at * ABREAST + p];
    }
    free(arena.block);
    return 0;
}

/* `projection` has `pixels` rows and then the offsets, `first_weights` and `last_weights`, all padded to `step`. */
EXPORT int tabulate(const void *codes, size code_bytes, size width, size side, const size *corners, size count,
                    const float *projection, size step, size rank, float *table) {
    Atlas atlas = {codes, code_bytes, width, side};
    size pixels = side * side;
    Matrix some, centres;
    Arena arena = {0};
    for (int pass = 0; pass < 2; pass++) {
        if (pass && !reserve(&arena)) return 1;
        some = take_matrix(&arena, TILE, pixels), centres = take_matrix(&arena, TILE, rank);
    }
    const float *offsets = projection + pixels * step, *first_weights = offsets + step, *last_weights = offsets + 2 * step;
    for (size first = 0; first < count; first += TILE) {
        size block = MIN(TILE, count - first);
        read_examples(some, atlas, corners + first, block, count - first);
        multiply(centres, some, matrix((float *)projection, step), block, pixels, rank);
        for (size p = 0; p < block; p++, table += rank + 3) {
            floats one = {0}, other = {0};
            for (size j = 0; j < rank; j += LANES) {
                floats centre = AT(row(centres, p) + j) += AT(offsets + j);
                one += centre * centre * AT(first_weights + j), other += centre * centre * AT(last_weights + j);
            }
            copy(table + 1, row(centres, p), rank);
            table[0] = sum_of(one), table[rank + 1] = sum_of(other), table[rank + 2] = 1;
        }
    }
    free(arena.block);
    return 0;
}
