#include "matrices.h"

enum Into { SET, ADD, SUBTRACT };

INLINE void product_block(Matrix out, enum Into into, Matrix a, Matrix b, size i, size j, size inner,
                          int rows, int span) {
    floats sums[8][SPAN];
    UNROLL for (int r = 0; r < rows; r++)
        UNROLL for (int v = 0; v < span; v++)
            sums[r][v] = into == SET ? (floats){0} : AT(row(out, i + r) + j + v * LANES);
    for (size k = 0; k < inner; k++) {
        floats right[SPAN];
        UNROLL for (int v = 0; v < span; v++) right[v] = AT(row(b, k) + j + v * LANES);
        UNROLL for (int r = 0; r < rows; r++) {
            float left = row(a, i + r)[k * a.across];
            UNROLL for (int v = 0; v < span; v++)
                sums[r][v] = into == SUBTRACT ? sums[r][v] - left * right[v] : sums[r][v] + left * right[v];
        }
    }
    UNROLL for (int r = 0; r < rows; r++)
        UNROLL for (int v = 0; v < span; v++) AT(row(out, i + r) + j + v * LANES) = sums[r][v];
}

INLINE void product_columns(Matrix out, enum Into into, Matrix a, Matrix b, size rows, size j, size inner,
                            int span) {
    size i = 0;
    if (2 * span <= SPAN)
        for (; i + 4 < rows; i += 8) product_block(out, into, a, b, i, j, inner, 8, span);
    for (; i < rows; i += 4) product_block(out, into, a, b, i, j, inner, 4, span);
}

INLINE void product(Matrix out, enum Into into, Matrix a, Matrix b, size rows, size inner, size columns) {
    for (size j = 0; j < columns;) {
        size left = (columns - j + LANES - 1) / LANES;
        size span = left == SPAN + 1 ? (SPAN + 1) / 2 : MIN(left, SPAN);
        if (span == SPAN) product_columns(out, into, a, b, rows, j, inner, SPAN);
        else if (SPAN > 3 && span == 3) product_columns(out, into, a, b, rows, j, inner, MIN(SPAN, 3));
        else if (SPAN > 2 && span == 2) product_columns(out, into, a, b, rows, j, inner, 2);
        else product_columns(out, into, a, b, rows, j, inner, 1);
        j += span * LANES;
    }
}

void multiply(Matrix out, Matrix a, Matrix b, size rows, size inner, size columns) {
    product(out, SET, a, b, rows, inner, columns);
}

void multiply_add(Matrix out, Matrix a, Matrix b, size rows, size inner, size columns) {
    product(out, ADD, a, b, rows, inner, columns);
}

INLINE void transpose_block(floats block[LANES]) {
    floats next[LANES];
#if LANES == 8 /* AVX2 interleaves only within each half of a vector, so the halves are exchanged first. */
    UNROLL for (int r = 0; r < 4; r++) {
        next[r] = _mm256_permute2f128_ps(block[r], block[r + 4], 0x20);
        next[r + 4] = _mm256_permute2f128_ps(block[r], block[r + 4], 0x31);
    }
    UNROLL for (int stage = 0; stage < 2; stage++) {
        UNROLL for (int r = 0; r < LANES; r += 2) {
            int from = r / 4 * 4 + r % 4 / 2;
            block[r] = _mm256_unpacklo_ps(next[from], next[from + 2]);
            block[r + 1] = _mm256_unpackhi_ps(next[from], next[from + 2]);
        }
        UNROLL for (int r = 0; r < LANES; r++) next[r] = block[r];
    }
#else
    UNROLL for (int stage = 1; stage < LANES; stage *= 2) {
        UNROLL for (int r = 0; r < LANES / 2; r++) {
            next[2 * r] = SHUFFLE(block[r], block[r + LANES / 2], LOW_HALVES);
            next[2 * r + 1] = SHUFFLE(block[r], block[r + LANES / 2], HIGH_HALVES);
        }
        UNROLL for (int r = 0; r < LANES; r++) block[r] = next[r];
    }
#endif
}

void transpose(Matrix out, Matrix in, size rows, size columns) {
    for (size i = 0; i < rows; i += LANES)
        for (size j = 0; j < columns; j += LANES) {
            floats block[LANES];
            UNROLL for (int r = 0; r < LANES; r++)
                block[r] = i + r < rows ? AT(row(in, i + r) + j) : (floats){0};
            transpose_block(block);
            UNROLL for (int r = 0; r < LANES; r++) AT(row(out, j + r) + i) = block[r];
        }
}

/* This is the sweep operator, four pivots at a time. With D their block, and U their rows with D - I in its
 * place, subtracting U' D^-1 U sweeps the whole matrix in one product. That cancels no digits if D <= I. */
void invert(Matrix m, float ridge, size order, float *panel) {
    order = round_up(order, 4);
    float largest = 0;
    for (size i = 0; i < order; i++) {
        row(m, i)[i] += ridge;
        largest = MAX(largest, row(m, i)[i]);
    }
    scale(m, 1 / largest, order, order);
    float least = ridge / largest;
    Matrix solved = matrix(panel, m.down), divided = matrix(panel + 4 * m.down, m.down);
    for (size k = 0; k < order; k += 4) {
        float lower[4][4], reciprocal[4], d[4][4]; /* D = L diag(1 / reciprocal) L' */
        UNROLL for (int i = 0; i < 4; i++)
            UNROLL for (int j = 0; j <= i; j++) d[i][j] = row(m, k + j)[k + i];
        UNROLL for (int j = 0; j < 4; j++) {
            reciprocal[j] = 1 / MAX(d[j][j], least);
            UNROLL for (int i = j + 1; i < 4; i++) {
                lower[i][j] = d[i][j] * reciprocal[j];
                UNROLL for (int l = j + 1; l <= i; l++) d[i][l] -= lower[i][j] * d[l][j];
            }
        }
        for (size j = 0; j < order; j += LANES) {
            floats u[4];
            ints column = (ints){EACH_LANE} + (int32_t)(j - k);
            UNROLL for (int i = 0; i < 4; i++) {
                floats one = (floats)((column == i) & (ints)((floats){0} + 1));
                floats given = AT(row(m, k + i) + j);
                AT(row(m, k + i) + j) = given - 2 * one;
                u[i] = given - one;
                UNROLL for (int l = 0; l < i; l++) u[i] -= lower[i][l] * u[l];
                AT(row(solved, i) + j) = u[i];
                AT(row(divided, i) + j) = u[i] * reciprocal[i];
            }
        }
        product(m, SUBTRACT, transposed(solved), divided, order, 4, order);
    }
    scale(m, -1 / largest, order, order);
}
