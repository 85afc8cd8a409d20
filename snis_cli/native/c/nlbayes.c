/* NL-Bayes: Wiener filters learnt from groups of similar patches. nlbayes_numpy.py says it in fewer words. */
#include "matrices.h"
#include "search.h"

#define MOST_CHANNELS 4
/* A ridge of this share of a matrix's trace keeps its inverse within what float32 can hold. */
#define LEAST_RIDGE 1e-6f

/* As `_Task` in nlbayes.py. The planes are followed by the slack that `find_group` reads. */
typedef struct {
    const float *noisy, *pilot, *guide, *sigmas, *taper;
    const size *anchors;
    float *sums, *weights, *variances;
    size anchor_count, channels, members, from_noisy, sharpenings;
    Box shape, patch, reach;
    size sigma_steps[4];
    float noise_factor, noisy_mean_share, threshold, variance_growth, mean_variance;
} Task;

typedef struct {
    size count, values; /* members, and values in each */
    size *corners, *row_starts;
    int32_t *keys;
    Matrix noisy, pilot; /* one member a row; centred and in units of sigma */
    Matrix wide, tall, squares[3];
    float directions; /* how many the filter keeps: its trace */
    float *mean, *sigma, *gain, *window, *panel;
} Group;

static void lay_out(Group *g, const Task *t, Arena *arena) {
    g->values = t->channels * volume(t->patch);
    size members = round_up(t->members, LANES), values = round_up(g->values, LANES);
    size order = MIN(round_up(2 * t->members, LANES), values);
    order = MAX(order, members);
    g->corners = take(arena, 2 * members);
    g->row_starts = take(arena, 2 * t->channels * t->patch.depth * t->patch.height);
    g->keys = take(arena, room_for_keys(t->reach));
    Matrix *wide[] = {&g->noisy, &g->pilot, &g->wide};
    for (int i = 0; i < 3; i++) {
        *wide[i] = matrix(take(arena, members * (values + LANES)), values + LANES);
        g->squares[i] = matrix(take(arena, order * order), order);
    }
    g->tall = matrix(take(arena, values * members), members);
    float **rows[] = {&g->mean, &g->sigma, &g->gain};
    for (int i = 0; i < 3; i++) *rows[i] = take(arena, values + LANES);
    g->window = take(arena, t->channels * t->patch.depth * t->patch.height * round_up(t->patch.width, STRIP));
    g->panel = take(arena, 8 * order);
}

static void describe_patch(Group *g, const Task *t) {
    size line = 0, width = t->patch.width;
    for (size c = 0; c < t->channels; c++)
        for (size z = 0; z < t->patch.depth; z++)
            for (size y = 0; y < t->patch.height; y++, line++) {
                g->row_starts[line] = c * volume(t->shape) + place(t->shape, z, y, 0);
                for (size x = 0; x < width; x++)
                    g->window[line * round_up(width, STRIP) + x] = t->taper[y] * t->taper[t->patch.height + x];
            }
}

static void gather(Matrix out, const float *planes, const Group *g, const Task *t) {
    size width = t->patch.width, lines = g->values / width;
    for (size k = 0; k < g->count; k++) {
        const float *corner = planes + g->corners[k];
        float *to = row(out, k);
        /* What a strip copies beyond its row, the next row overwrites. */
        if (width <= STRIP)
            for (size line = 0; line < lines; line++, to += width)
                STRIP_AT(to) = STRIP_AT(corner + g->row_starts[line]);
        else
            for (size line = 0; line < lines; line++, to += width)
                for (size x = 0; x < width; x += STRIP) STRIP_AT(to + x) = STRIP_AT(corner + g->row_starts[line] + x);
        AT(to) = (floats){0};
    }
    for (size k = g->count; k % 4; k++) memset(row(out, k), 0, 4 * out.down);
}

static void scatter(float *planes, Matrix patches, const Group *g, const Task *t) {
    size width = t->patch.width, lines = g->values / width, step = round_up(width, STRIP);
    for (size k = 0; k < g->count; k++)
        for (size x = 0; x < width; x += STRIP) {
            float *corner = planes + g->corners[k] + x;
            const float *from = row(patches, k) + x, *window = g->window + x;
            for (size line = 0; line < lines; line++, from += width, window += step)
                STRIP_AT(corner + g->row_starts[line]) += STRIP_AT(from) * STRIP_AT(window);
        }
}

/* The root mean square of each channel's sigma over the members' centres, for every value of a patch. */
static void find_sigmas(Group *g, const Task *t) {
    const size *steps = t->sigma_steps;
    size count = steps[1] || steps[2] || steps[3] ? g->count : 1, pixels = volume(t->patch);
    float totals[MOST_CHANNELS] = {0};
    for (size k = 0; k < count; k++) {
        size line = g->corners[k] / t->shape.width;
        size centre = (line / t->shape.height + t->patch.depth / 2) * steps[1] +
                      (line % t->shape.height + t->patch.height / 2) * steps[2] +
                      (g->corners[k] % t->shape.width + t->patch.width / 2) * steps[3];
        for (size c = 0; c < t->channels; c++) {
            float sigma = t->sigmas[c * steps[0] + centre];
            totals[c] += sigma * sigma;
        }
    }
    for (size c = 0; c < t->channels; c++) {
        floats sigma = (floats){0} + __builtin_sqrtf(totals[c] / count);
        for (size i = 0; i < pixels; i += LANES) AT(g->sigma + c * pixels + i) = sigma;
    }
    AT(g->sigma + g->values) = (floats){0} + 1;
}

/* Of differences from the first member, which float32 holds more exactly than the values' own sum. */
INLINE floats column_mean(Matrix m, size j, size count) {
    floats first = AT(m.at + j), total = {0};
    for (size k = 1; k < count; k++) total += AT(row(m, k) + j) - first;
    return first + total * (1.f / count);
}

static void standardise(Group *g, const Task *t) {
    for (size j = 0; j < g->values; j += LANES) {
        floats mean = column_mean(g->noisy, j, g->count), factor = 1 / AT(g->sigma + j);
        if (!t->from_noisy) {
            floats own = column_mean(g->pilot, j, g->count);
            mean = own + t->noisy_mean_share * (mean - own);
            for (size k = 0; k < g->count; k++) AT(row(g->pilot, k) + j) = (AT(row(g->pilot, k) + j) - own) * factor;
        }
        for (size k = 0; k < g->count; k++) AT(row(g->noisy, k) + j) = (AT(row(g->noisy, k) + j) - mean) * factor;
        AT(g->mean + j) = mean;
    }
}

/* Leaves `(P'P + ridge)^-1` in the first square, or `(PP' + ridge)^-1` and `P'` in `tall` if `by_members`.
 * Returns the ridge that was used, which is larger where the noise is very faint. */
static float invert_scatter(Group *g, Matrix patches, float ridge, int by_members) {
    Matrix square = g->squares[0];
    size order = by_members ? g->count : g->values;
    if (by_members) {
        transpose(g->tall, patches, g->count, g->values);
        multiply(square, patches, g->tall, order, g->values, order);
    } else
        multiply(square, transposed(patches), patches, order, g->count, order);
    ridge = MAX(ridge, LEAST_RIDGE * trace(square, order));
    invert(square, ridge, order, g->panel);
    g->directions = order - ridge * trace(square, order);
    return ridge;
}

/* `Y - Y R` for the part `R` of each patch that a filter removes; its diagonal gives the gains. */
static Matrix remove_by_values(Group *g, Matrix removed, float factor) {
    scale(removed, -factor, g->values, g->values);
    for (size i = 0; i < g->values; i++) g->gain[i] = row(removed, i)[i] += 1;
    multiply(g->wide, g->noisy, removed, g->count, g->values, g->values);
    return g->wide;
}

/* `Y (P'P + ridge)^-1 P'P`, through the smaller of the two matrices that can be inverted for it. */
static Matrix wiener(Group *g, const Task *t) {
    size count = g->count, values = g->values;
    float ridge = count * t->noise_factor;
    int by_members = 4 * values > 5 * count;
    invert_scatter(g, g->pilot, ridge, by_members);
    Matrix inverse = g->squares[0], mix = g->squares[1], solved = g->squares[2];
    if (!by_members) return remove_by_values(g, inverse, ridge);
    /* As P + ((Y - P) P' - ridge) (PP' + ridge)^-1 P, so that rounding spoils only a correction as small as
     * the noise. */
    for (size k = 0; k < count; k++)
        for (size j = 0; j < values; j += LANES) AT(row(g->noisy, k) + j) -= AT(row(g->pilot, k) + j);
    multiply(mix, g->noisy, g->tall, count, values, count);
    for (size k = 0; k < count; k++) row(mix, k)[k] -= ridge;
    if (t->variances) {
        multiply(g->wide, inverse, g->pilot, count, count, values);
        for (size j = 0; j < values; j += LANES) {
            floats gain = {0};
            for (size k = 0; k < count; k++) gain += AT(row(g->wide, k) + j) * AT(row(g->pilot, k) + j);
            AT(g->gain + j) = gain;
        }
        multiply_add(g->pilot, mix, g->wide, count, count, values);
        return g->pilot;
    }
    multiply(solved, mix, inverse, count, count, count);
    for (size k = 0; k < count; k++) row(solved, k)[k] += 1;
    multiply(g->wide, solved, g->pilot, count, count, values);
    return g->wide;
}

/* Keeps the directions in which the noisy group varies more than noise alone would make it. The step
 * `3 r^2 - 2 r^3` drives each eigenvalue of `R` towards 0 or 1 with two products and no eigenvectors. */
static Matrix low_rank(Group *g, const Task *t) {
    size count = g->count, values = g->values, order = MIN(count, values);
    float edge = __builtin_sqrtf(count) + __builtin_sqrtf(values), wanted = t->threshold * edge * edge;
    float ridge = invert_scatter(g, g->noisy, wanted, count < values);
    Matrix removed = g->squares[0], squared = g->squares[1], next = g->squares[2];
    scale(removed, ridge, order, order);
    for (size step = 0; step < t->sharpenings; step++) {
        multiply(squared, removed, removed, order, order, order);
        scale(removed, -2, order, order);
        for (size i = 0; i < order; i++) row(removed, i)[i] += 3;
        multiply(next, squared, removed, order, order, order);
        Matrix spare = removed;
        removed = next, next = spare;
    }
    g->directions = order - trace(removed, order);
    if (count >= values) return remove_by_values(g, removed, wanted / ridge);
    scale(removed, -wanted / ridge, order, order);
    for (size k = 0; k < count; k++) row(removed, k)[k] += 1;
    for (size j = 0; j < values; j++) g->gain[j] = g->directions / values;
    multiply(g->wide, removed, g->noisy, count, count, values);
    return g->wide;
}

/* Each corner's weight spread over its patch, in place: backwards, so that nothing is read once changed. */
static void spread(float *plane, size length, size step, const float *taper, size taps) {
    size i = length;
    for (; i - LANES >= (taps - 1) * step; i -= LANES) {
        floats total = {0};
        for (size k = 0; k < taps; k++) total += (taper ? taper[k] : 1) * AT(plane + i - LANES - k * step);
        AT(plane + i - LANES) = total;
    }
    while (i--) {
        float total = 0;
        for (size k = 0; k < taps && k * step <= i; k++) total += (taper ? taper[k] : 1) * plane[i - k * step];
        plane[i] = total;
    }
}

EXPORT int filter_groups(const Task *t) {
    Group group, *g = &group;
    Arena arena = {0};
    lay_out(g, t, &arena);
    if (!reserve(&arena)) return 1;
    lay_out(g, t, &arena);
    describe_patch(g, t);
    for (const size *at = t->anchors; at < t->anchors + 3 * t->anchor_count; at += 3) {
        Box anchor = {at[0], at[1], at[2]};
        g->count = find_group(g->corners, t->members, t->guide, t->shape, t->patch, t->reach, anchor, g->keys);
        gather(g->noisy, t->noisy, g, t);
        if (!t->from_noisy) gather(g->pilot, t->pilot, g, t);
        find_sigmas(g, t);
        standardise(g, t);
        Matrix estimates = t->from_noisy ? low_rank(g, t) : wiener(g, t);
        /* Each direction that is kept lets its noise through, as does the mean. */
        float weight = 1 / (1 + MAX(g->directions, 0));
        for (size j = 0; j < g->values; j += LANES) {
            floats sigma = weight * AT(g->sigma + j), mean = weight * AT(g->mean + j);
            for (size k = 0; k < g->count; k++) AT(row(estimates, k) + j) = AT(row(estimates, k) + j) * sigma + mean;
        }
        scatter(t->sums, estimates, g, t);
        for (size k = 0; k < g->count; k++) t->weights[g->corners[k]] += weight;
        if (t->variances) {
            for (size j = 0; j < g->values; j++) {
                float gain = MAX(g->gain[j], 0), share = gain * (1 + t->variance_growth * gain) + t->mean_variance / g->count;
                g->gain[j] = weight * MIN(share, 1) * g->sigma[j] * g->sigma[j];
            }
            AT(g->gain + g->values) = (floats){0}; /* Or a NaN of an earlier group would reach this one. */
            scatter(t->variances, matrix(g->gain, 0), g, t);
        }
    }
    spread(t->weights, volume(t->shape), 1, t->taper + t->patch.height, t->patch.width);
    spread(t->weights, volume(t->shape), t->shape.width, t->taper, t->patch.height);
    if (t->patch.depth > 1) spread(t->weights, volume(t->shape), place(t->shape, 1, 0, 0), NULL, t->patch.depth);
    free(arena.block);
    return 0;
}
