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
    float precision;
} Task;

#if LANES == 16
/* A table of 256 floats, in registers. A shuffle reaches twice as many entries of 16 bits as of 32, so the low and
 * the high halves are kept apart. */
typedef struct {
    __m512i halves[2][8];
} Halved;

INLINE Halved halved(const float *table) {
    Halved h;
    UNROLL for (int half = 0; half < 2; half++)
        UNROLL for (int k = 0; k < 8; k++) {
            __m256i first = _mm512_cvtepi32_epi16((__m512i)(INTS_AT(table + 32 * k) >> 16 * half));
            __m256i second = _mm512_cvtepi32_epi16((__m512i)(INTS_AT(table + 32 * k + 16) >> 16 * half));
            h.halves[half][k] = _mm512_inserti64x4(_mm512_castsi256_si512(first), second, 1);
        }
    return h;
}

INLINE void shuffle_row(floats found[2], const float *codes, const Halved *h) {
    __m512i at = (__m512i)(CONVERT(AT(codes), ints) | CONVERT(AT(codes + LANES), ints) << 16), words[2], parts[4];
    __mmask32 odd = _mm512_test_epi16_mask(at, _mm512_set1_epi16(64));
    __mmask32 high = _mm512_test_epi16_mask(at, _mm512_set1_epi16(128));
    UNROLL for (int half = 0; half < 2; half++) {
        const __m512i *from = h->halves[half];
        UNROLL for (int k = 0; k < 4; k++) parts[k] = _mm512_permutex2var_epi16(from[2 * k], at, from[2 * k + 1]);
        words[half] = _mm512_mask_blend_epi16(high, _mm512_mask_blend_epi16(odd, parts[0], parts[1]),
                                              _mm512_mask_blend_epi16(odd, parts[2], parts[3]));
    }
    found[0] = (floats)_mm512_mask_blend_epi16(0xaaaaaaaa, words[0], _mm512_slli_epi32(words[1], 16));
    found[1] = (floats)_mm512_mask_blend_epi16(0xaaaaaaaa, _mm512_srli_epi32(words[0], 16), words[1]);
}
#endif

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

/* For `count` rows of TILE codes. The values go to `out`, which may be `codes`; or are all added to its one row.
 * A table has at least 256 levels. */
INLINE void look_up(float *out, int added, const float *codes, size count, const float *table, size levels) {
    floats found[TILE / LANES], sums[TILE / LANES] = {{0}};
#if LANES == 16
    Halved h = halved(table);
#endif
    for (size i = 0; i < count * TILE; i += TILE) {
#if LANES == 16
        if (levels == 256) shuffle_row(found, codes + i, &h);
        else
#endif
            UNROLL for (int v = 0; v < TILE / LANES; v++) found[v] = gathered(table, AT(codes + i + v * LANES));
        UNROLL for (int v = 0; v < TILE / LANES; v++)
            if (added) sums[v] += found[v];
            else AT(out + i + v * LANES) = found[v];
    }
    if (added) UNROLL for (int v = 0; v < TILE / LANES; v++) AT(out + v * LANES) += sums[v];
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
    if (t->bias) look_up(prior, 1, turned.at, pixels, t->bias, t->levels);
    for (size f = t->table_count - 1; f >= 0; f--)
        look_up(row(turned, f * pixels), 0, turned.at, pixels, t->tables + f * t->levels, t->levels);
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
        if (features) to_features(turned, prior, t);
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
