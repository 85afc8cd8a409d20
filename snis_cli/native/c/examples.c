/* Weigh examples straight from the atlas's integer codes. See examples.py. */
#include "atlas.h"
#include "softmax.h"

/* After its pixels, a row of sums has their squared length, the total weight, and that of this call alone. */
#define EXTRAS 3

/* As `_Task` in examples.py. */
typedef struct {
    const void *codes;
    const float *queries, *tables, *bias;
    const int32_t *known, *known_counts;
    float *highest, *sums, *best;
    size *labels;
    size code_bytes, atlas_width, side, levels, table_count, sums_step;
    float precision, rate_slope, rate_intercept, least_rate;
} Task;

/* log(x) for a positive, normal x, to 1e-7: its exponent, and the series of atanh for the rest. */
INLINE floats logarithm(floats x) {
    const int32_t root_half = 0x3f3504f3;
    ints shifted = (ints)x - root_half;
    floats rest = (floats)((shifted & 0x7fffff) + root_half), s = (rest - 1) / (rest + 1), z = s * s;
    return CONVERT(shifted >> 23, floats) * 0.693147181f + s * (2 + z * (2.f / 3 + z * (2.f / 5 + z * (2.f / 7))));
}

INLINE floats gathered(const float *table, floats codes) {
    ints at = CONVERT(codes, ints);
#if LANES == 16
    return (floats)_mm512_i32gather_ps((__m512i)at, table, 4);
#else
    floats found = {0};
    UNROLL for (int lane = 0; lane < LANES; lane++) found[lane] = table[at[lane]];
    return found;
#endif
}

/* `prior - precision / 2 |example - patch|^2` over the patch's known pixels alone. */
INLINE void score_by_distance(float *scores, const float *prior, Matrix turned, const Task *t, size patch) {
    size pixels = t->side * t->side, count = t->known_counts[patch], i = 0;
    const float *values = t->queries + patch * pixels;
    const int32_t *known = t->known + patch * pixels;
    floats totals[2][TILE / LANES] = {{{0}}};
    for (; i < count; i += 2)
        UNROLL for (int half = 0; half < 2; half++) {
            if (i + half == count) break;
            UNROLL for (int v = 0; v < TILE / LANES; v++) {
                floats miss = AT(turned.at + known[i + half] * TILE + v * LANES) - values[i + half];
                totals[half][v] += miss * miss;
            }
        }
    UNROLL for (int v = 0; v < TILE / LANES; v++)
        AT(scores + v * LANES) = AT(prior + v * LANES) - 0.5f * t->precision * (totals[0][v] + totals[1][v]);
}

/* Replaces the codes in `turned` with each table's values for them, and adds their bias to `prior`. */
static void to_features(Matrix turned, float *prior, const Task *t) {
    size pixels = t->side * t->side;
    for (size i = 0; i < pixels; i++)
        UNROLL for (int j = 0; j < TILE; j += LANES) {
            floats codes = AT(row(turned, i) + j);
            if (t->bias) AT(prior + j) += gathered(t->bias, codes);
            for (size f = 0; f < t->table_count; f++)
                AT(row(turned, f * pixels + i) + j) = gathered(t->tables + f * t->levels, codes);
        }
}

/* The same for photons, whose two functions of a code are quicker to compute than to look up. */
static void to_photon_features(Matrix turned, float *prior, const Task *t) {
    size pixels = t->side * t->side;
    float slope = t->rate_slope, intercept = t->rate_intercept, least = t->least_rate;
    int masked = t->table_count == 2;
    floats totals[TILE / LANES] = {{0}};
    for (size i = 0; i < pixels; i++)
        UNROLL for (int j = 0; j < TILE; j += LANES) {
            floats rate = larger(AT(row(turned, i) + j) * slope + intercept, (floats){0} + least);
            AT(row(turned, i) + j) = logarithm(rate);
            if (masked) AT(row(turned, pixels + i) + j) = -rate;
            else totals[j / LANES] += rate;
        }
    UNROLL for (int j = 0; j < TILE; j += LANES) AT(prior + j) -= totals[j / LANES];
}

EXPORT int weigh_examples(const Task *t, const size *corners, const float *log_priors, size count, const size *rows,
                          size patches, size label) {
    size pixels = t->side * t->side, features = t->table_count * pixels;
    float depth = NEGLIGIBLE + __builtin_logf(count);
    Atlas atlas = {t->codes, t->code_bytes, t->atlas_width, t->side};
    Matrix examples, turned, queries, scores;
    Arena arena = {0};
    for (int pass = 0; pass < 2; pass++) {
        if (pass && !reserve(&arena)) return 1;
        examples = take_matrix(&arena, TILE, pixels + EXTRAS);
        turned = take_matrix(&arena, round_up(MAX(features, pixels), LANES), TILE);
        queries = take_matrix(&arena, round_up(patches, 4), features);
        scores = take_matrix(&arena, round_up(MIN(patches, CHUNK), 4), TILE);
    }
    for (size p = 0; p < patches; p++) copy(row(queries, p), t->queries + rows[p] * features, features);
    for (size first = 0; first < count; first += TILE) {
        float prior[TILE];
        for (size n = 0; n < TILE; n++) prior[n] = first + n < count ? log_priors[first + n] : -__builtin_inff();
        read_examples(examples, atlas, corners + first, MIN(TILE, count - first), count - first);
        transpose(turned, examples, TILE, pixels);
        if (features) (t->tables ? to_features : to_photon_features)(turned, prior, t);
        uint32_t complete = 0;
        for (size p = 0; p < patches; p++) {
            float *own = row(scores, p % CHUNK), *highest = t->highest + rows[p];
            if (features && p % CHUNK == 0)
                multiply(scores, matrix(row(queries, p), queries.down), turned, MIN(CHUNK, patches - p), features, TILE);
            if (features) for (size j = 0; j < TILE; j += LANES) AT(own + j) += AT(prior + j);
            else score_by_distance(own, prior, turned, t, rows[p]);
            float *sums = t->sums + rows[p] * t->sums_step;
            uint32_t kept = to_weights(own, highest, sums, pixels + EXTRAS, depth);
            if (!kept) continue;
            for (uint32_t lacking = kept & ~complete; lacking; lacking &= lacking - 1) {
                float *example = row(examples, __builtin_ctz(lacking));
                example[pixels] = dot(example, example, pixels), example[pixels + 1] = example[pixels + 2] = 1;
            }
            complete |= kept;
            add_kept(sums, own, kept, examples, pixels + EXTRAS);
        }
    }
    for (size p = 0; p < patches; p++) {
        float *own = t->sums + rows[p] * t->sums_step + pixels + 2;
        float log_total = t->highest[rows[p]] + __builtin_logf(*own);
        if (log_total > t->best[rows[p]]) t->best[rows[p]] = log_total, t->labels[rows[p]] = label;
        *own = 0;
    }
    free(arena.block);
    return 0;
}
