/* One cluster's posterior for some patches, mixed into theirs so far. See clusters.py. */
#include "softmax.h"

/* What stands for 1 in a basis of 16 bits: `StoredAxes.UNIT`. */
#define UNIT 32767

/* As `Clusters` in clusters.py. */
typedef struct {
    const float *means;
    const void *bases;
    const size *ranks;
    const float *clean_means, *regression, *by_direction, *by_cluster;
    size count, directions, pixels, values, basis_bytes, step;
    float log_unseen;
} Clusters;

/* One of them. */
typedef struct {
    const float *kept, *precision_gaps, *precisions, *shrinkage, *sharper;
    float constant, rest_precision, rest_kept, variance, example_variance, odds;
    const float *mean, *clean_mean, *regression, *table;
    const void *basis;
    size basis_bytes, pixels, values, rank, examples;
    float log_unseen;
} Cluster;

typedef struct {
    const float *degraded;
    float *means, *variances;
    double *log_evidence;
} Mixture;

typedef struct {
    Matrix basis, turned, regression, readout, centred, coordinates, estimates, values;
    float *variances, *log_evidence;
    Weighing weighing;
} Work;

static void lay_out(Work *w, const Cluster *c, size patches, Arena *arena) {
    size rows = round_up(MIN(patches, CHUNK), 4);
    w->turned = take_matrix(arena, round_up(c->pixels, LANES), c->rank);
    w->basis = take_matrix(arena, round_up(c->rank, 4), c->pixels);
    w->regression = take_matrix(arena, c->regression && c->values % LANES ? c->pixels : 0, c->values);
    w->readout = take_matrix(arena, c->regression && c->examples ? round_up(c->rank, 4) : 0, c->values);
    w->centred = take_matrix(arena, rows, c->pixels);
    w->coordinates = take_matrix(arena, rows, c->rank);
    w->estimates = take_matrix(arena, rows, c->rank);
    w->values = take_matrix(arena, c->regression ? rows : 0, c->values);
    w->variances = take(arena, rows), w->log_evidence = take(arena, rows);
    if (c->examples) lay_out_weighing(&w->weighing, arena, patches, c->rank + 1, c->rank + 2);
}

/* The caller's matrix itself if its rows are whole vectors, and else a copy of it in `spare`. */
static Matrix padded(const float *at, size rows, size columns, Matrix spare) {
    if (columns % LANES == 0) return matrix((float *)at, columns);
    for (size i = 0; i < rows; i++) copy(row(spare, i), at + i * columns, columns);
    return spare;
}

static void read_basis(Matrix out, const Cluster *c) {
    for (size r = 0; r < c->rank; r++) {
        if (c->basis_bytes == 4) {
            copy(row(out, r), (const float *)c->basis + r * c->pixels, c->pixels);
            continue;
        }
        const int16_t *from = (const int16_t *)c->basis + r * c->pixels;
        size j = 0;
#if LANES == 16 /* GCC widens a vector one element at a time. */
        for (; j + LANES <= c->pixels; j += LANES)
            AT(row(out, r) + j) = _mm512_cvtepi32_ps(_mm512_cvtepi16_epi32(_mm256_loadu_si256((void *)(from + j)))) * (1.f / UNIT);
#elif LANES == 8
        for (; j + LANES <= c->pixels; j += LANES)
            AT(row(out, r) + j) = _mm256_cvtepi32_ps(_mm256_cvtepi16_epi32(_mm_loadu_si128((void *)(from + j)))) * (1.f / UNIT);
#endif
        for (; j < c->pixels; j++) row(out, r)[j] = from[j] * (1.f / UNIT);
    }
}

/* `out = a * x + b * y`, where `out` may be `x`. */
INLINE void combine(float *out, float a, const float *x, float b, const float *y, size count) {
    size j = 0;
    for (; j + LANES <= count; j += LANES) AT(out + j) = a * AT(x + j) + b * AT(y + j);
    for (; j < count; j++) out[j] = a * x[j] + b * y[j];
}

/* `out = x * y`, for an `out` and an `x` that are padded. `y` is too: clusters.py sees to it. */
INLINE void times(float *out, const float *x, const float *y, size count) {
    for (size j = 0; j < count; j += LANES) AT(out + j) = AT(x + j) * AT(y + j);
}

INLINE float weighted_squares(const float *x, const float *weights, size count) {
    floats total = {0};
    for (size j = 0; j < count; j += LANES) total += AT(x + j) * AT(x + j) * AT(weights + j);
    return sum_of(total);
}

/* The squared lengths of the values that rows of coordinates stand for. */
static void energies(float *out, Matrix coordinates, size count, const Work *w, const Cluster *c) {
    if (c->regression) multiply(w->values, coordinates, w->readout, count, c->rank, c->values);
    Matrix m = c->regression ? w->values : coordinates;
    for (size p = 0; p < count; p++) out[p] = dot(row(m, p), row(m, p), c->regression ? c->values : c->rank);
}

INLINE float log_one_plus_exp(float x) { return MAX(x, 0) + __builtin_log1pf(__builtin_expf(-__builtin_fabsf(x))); }

/* Mixes the examples' estimates into those of the cluster's Gaussian. */
static void add_examples(Work *w, const Cluster *c, size count) {
    Weighing *weighing = &w->weighing;
    Matrix queries = weighing->queries, sums = weighing->sums;
    size rank = c->rank;
    for (size p = 0; p < count; p++) {
        row(queries, p)[0] = 1;
        for (size r = 0; r < rank; r++) row(queries, p)[r + 1] = row(w->coordinates, p)[r] * c->precisions[r];
    }
    weigh_chunk(weighing, count, (Rows){c->table, rank + 3, c->examples, rank + 1},
                (Rows){c->table + 1, rank + 3, c->examples, rank + 2});
    float spread[CHUNK], unseen[CHUNK], energy[CHUNK];
    for (size p = 0; p < count; p++) {
        float *shrunk = row(sums, p), total = shrunk[rank + 1];
        float log_odds = weighing->highest[p] + __builtin_logf(total) + c->odds -
                         0.5f * weighted_squares(row(w->coordinates, p), c->sharper, rank);
        float surplus = log_one_plus_exp(log_odds);
        w->log_evidence[p] += surplus + c->log_unseen;
        unseen[p] = __builtin_expf(-MIN(surplus, 30));
        spread[p] = shrunk[rank] / total;
        for (size j = 0; j < rank; j += LANES) AT(shrunk + j) *= AT(c->shrinkage + j) * (1 / total);
    }
    energies(energy, sums, count, w, c);
    for (size p = 0; p < count; p++) {
        spread[p] = MAX(spread[p] - energy[p], 0) + c->example_variance;
        float *apart = row(sums, p), *estimate = row(w->estimates, p);
        for (size j = 0; j < rank; j += LANES) {
            floats own = AT(apart + j) + AT(row(w->coordinates, p) + j) * (1 - AT(c->shrinkage + j));
            AT(apart + j) = AT(estimate + j) - own;
            AT(estimate + j) = own + unseen[p] * AT(apart + j);
        }
    }
    energies(energy, sums, count, w, c);
    for (size p = 0; p < count; p++)
        w->variances[p] = spread[p] + unseen[p] * (c->variance - spread[p] + (1 - unseen[p]) * energy[p]);
}

/* Parts count by their evidence, and their disagreement adds to the variance. Spoils `part`. */
static void mix(const Mixture *m, size patch, float *part, float variance, float log_evidence, const Cluster *c) {
    float *mean = m->means + patch * c->values, share = 1;
    double before = m->log_evidence[patch];
    combine(part, 1, part, 1, c->clean_mean, c->values);
    m->log_evidence[patch] = log_evidence;
    if (before == -__builtin_inf()) {
        copy(mean, part, c->values);
        m->variances[patch] = variance / c->values;
        return;
    }
    float log_ratio = log_evidence - before, lesser = __builtin_expf(MAX(-__builtin_fabsf(log_ratio), -30));
    share = (log_ratio > 0 ? 1 : lesser) / (1 + lesser);
    m->log_evidence[patch] = MAX(before, log_evidence) + __builtin_logf(1 + lesser);
    combine(part, 1, part, -1, mean, c->values);
    variance += dot(part, part, c->values) * (1 - share);
    m->variances[patch] += share * (variance / c->values - m->variances[patch]);
    combine(mean, 1, mean, share, part, c->values);
}

static int add_cluster(const Mixture *m, const Cluster *c, const size *rows, size patches) {
    Work work, *w = &work;
    Arena arena = {0};
    lay_out(w, c, patches, &arena);
    if (!reserve(&arena)) return 1;
    lay_out(w, c, patches, &arena);
    size pixels = c->pixels, rank = c->rank;
    read_basis(w->basis, c);
    transpose(w->turned, w->basis, rank, pixels);
    if (c->regression) {
        w->regression = padded(c->regression, pixels, c->values, w->regression);
        if (c->examples) multiply(w->readout, w->basis, w->regression, rank, pixels, c->values);
    }
    for (size first = 0; first < patches; first += CHUNK, rows += CHUNK) {
        size count = MIN(CHUNK, patches - first);
        for (size p = 0; p < count; p++) combine(row(w->centred, p), 1, m->degraded + rows[p] * pixels, -1, c->mean, pixels);
        multiply(w->coordinates, w->centred, w->turned, count, pixels, rank);
        for (size p = 0; p < count; p++) {
            float *centred = row(w->centred, p), *coordinates = row(w->coordinates, p);
            w->log_evidence[p] = c->constant - 0.5f * c->rest_precision * dot(centred, centred, pixels) +
                                 weighted_squares(coordinates, c->precision_gaps, rank);
            w->variances[p] = c->variance;
            times(row(w->estimates, p), coordinates, c->kept, rank);
        }
        if (c->examples) add_examples(w, c, count);
        /* Directions outside the basis shrink alike. */
        scale(w->centred, c->rest_kept, count, pixels);
        for (size p = 0; p < count; p++)
            combine(row(w->estimates, p), 1, row(w->estimates, p), -c->rest_kept, row(w->coordinates, p), round_up(rank, LANES));
        multiply_add(w->centred, w->estimates, w->basis, count, rank, pixels);
        if (c->regression) multiply(w->values, w->centred, w->regression, count, pixels, c->values);
        for (size p = 0; p < count; p++)
            mix(m, rows[p], row(c->regression ? w->values : w->centred, p), w->variances[p], w->log_evidence[p], c);
    }
    free(arena.block);
    return 0;
}

/* For each cluster, `turns` has its number, the end of its rows, and its table's address and length. */
EXPORT int add_clusters(const Mixture *m, const Clusters *all, const size *turns, size count, const size *rows) {
    for (size start = 0; count--; start = turns[1], turns += 4) {
        size k = turns[0], step = all->step;
        const float *d = all->by_direction + 5 * k * step, *s = all->by_cluster + 6 * k;
        Cluster c = {
            d, d + step, d + 2 * step, d + 3 * step, d + 4 * step, s[0], s[1], s[2], s[3], s[4], s[5],
            .mean = all->means + k * all->pixels, .clean_mean = all->clean_means + k * all->values,
            .regression = all->regression, .table = (const float *)turns[2], .examples = turns[3],
            .basis = (const char *)all->bases + k * all->directions * all->pixels * all->basis_bytes,
            .basis_bytes = all->basis_bytes, .pixels = all->pixels, .values = all->values, .rank = all->ranks[k],
            .log_unseen = all->log_unseen,
        };
        if (add_cluster(m, &c, rows + start, turns[1] - start)) return 1;
    }
    return 0;
}
