/* Loss and gradient in one pass over memory. Rows are taken a tile at a time: their products with
 * the coefficients, then their losses, then the gradient while the tile is still in the cache. */
#include <stdlib.h>

#include "kernel.h"

#define GROUP 8 /* rows that share each load of a coefficient */
#define CLASSES (LANES == 8 ? 3 : 1) /* that share each load of a row, as the registers allow */
#define TILE_ROWS 64
#define TILE_BYTES 8192
#define CACHE_LINE 64

#include "losses.h"

INLINE ptrdiff_t smaller(ptrdiff_t a, ptrdiff_t b) { return a < b ? a : b; }
INLINE ptrdiff_t round_up(ptrdiff_t n, ptrdiff_t unit) { return (n + unit - 1) / unit * unit; }
INLINE ptrdiff_t item_size(Storage type) { return type == UINT8 ? 1 : type == FLOAT32 ? 4 : 8; }

INLINE Vector widen(const char *row, ptrdiff_t j, Storage type)
{
    return type == UINT8     ? widen_uint8((const uint8_t *)row + j)
           : type == FLOAT32 ? widen_float32((const float *)row + j)
                             : load((const double *)row + j);
}

INLINE double widen_one(const char *values, int64_t j, Storage type)
{
    return type == UINT8     ? ((const uint8_t *)values)[j]
           : type == FLOAT32 ? ((const float *)values)[j]
                             : ((const double *)values)[j];
}

/* Both sweeps over a tile fetch half of the next one, so that memory is never idle. */
INLINE const char *fetch_ahead(const char *ahead, Storage type)
{
    const ptrdiff_t bytes = GROUP * LANES * item_size(type) / 2;
    UNROLL for (ptrdiff_t line = 0; line < bytes; line += CACHE_LINE)
        __builtin_prefetch(ahead + line, 0, 2);
    return ahead + bytes;
}

/* `classes` is a constant, so that the sums stay in registers. */
INLINE const char *multiply_group(const char *const *row, const double *coef, ptrdiff_t span,
                                  double *products, const char *ahead, int classes, Storage type)
{
    Vector sums[CLASSES][GROUP] = {{{0}}};
    for (ptrdiff_t j = 0; j < span; j += LANES) {
        Vector of_class[CLASSES];
        UNROLL for (int c = 0; c < classes; c++)
            of_class[c] = load(coef + c * span + j);
        UNROLL for (int r = 0; r < GROUP; r++) {
            const Vector x = widen(row[r], j, type);
            UNROLL for (int c = 0; c < classes; c++)
                sums[c][r] += x * of_class[c];
        }
        ahead = fetch_ahead(ahead, type);
    }
    UNROLL for (int c = 0; c < classes; c++)
        UNROLL for (int r = 0; r < GROUP; r += LANES)
            store(products + c * TILE_ROWS + r, sum_each(sums[c] + r));
    return ahead;
}

INLINE const char *accumulate_group(const char *const *rows, double *gradient, ptrdiff_t span,
                                    const double *slopes, const char *ahead, int classes,
                                    Storage type)
{
    const char *row[GROUP];
    Vector slope[CLASSES][GROUP];
    UNROLL for (int r = 0; r < GROUP; r++) {
        row[r] = rows[r];
        UNROLL for (int c = 0; c < classes; c++)
            slope[c][r] = splat(slopes[c * TILE_ROWS + r]);
    }
    for (ptrdiff_t j = 0; j < span; j += LANES) {
        Vector sum[CLASSES];
        UNROLL for (int c = 0; c < classes; c++)
            sum[c] = load(gradient + c * span + j);
        UNROLL for (int r = 0; r < GROUP; r++) {
            const Vector x = widen(row[r], j, type);
            UNROLL for (int c = 0; c < classes; c++)
                sum[c] += x * slope[c][r];
        }
        UNROLL for (int c = 0; c < classes; c++)
            store(gradient + c * span + j, sum[c]);
        ahead = fetch_ahead(ahead, type);
    }
    return ahead;
}

/* One sweep over a tile for every class: several at a time, and then those that are left. */
#define SWEEP(group, table, start)                                                                 \
    for (ptrdiff_t c = 0, step; c < outputs; c += step) {                                          \
        step = c + CLASSES <= outputs ? CLASSES : 1;                                               \
        ahead = start;                                                                             \
        for (ptrdiff_t r = 0; r < padded; r += GROUP)                                              \
            ahead = step == 1 ? group(row + r, table + c * span, span,                             \
                                      products + c * TILE_ROWS + r, ahead, 1, type)                \
                              : group(row + r, table + c * span, span,                             \
                                      products + c * TILE_ROWS + r, ahead, CLASSES, type);         \
    }

static void *zeroed(size_t bytes)
{
    void *memory;
    return posix_memalign(&memory, CACHE_LINE, bytes) ? NULL : memset(memory, 0, bytes);
}

enum { SPARSE_AHEAD = 256 }; /* entries between asking for a feature's number and using it */

/* For a tile of rows with text, add each level's coefficient to the products; or, on the way back,
 * add the slopes to each level's gradient. Each sweep asks the cache for what the next one needs:
 * the way there for this tile's gradients, and the way back for the next tile's coefficients. */
INLINE void sweep_codes(const Pass *pass, ptrdiff_t first, ptrdiff_t count, double *products,
                        int is_back)
{
    const ptrdiff_t texts = pass->texts;
    const ptrdiff_t next = smaller(count, pass->rows - first - count) * texts;
    for (ptrdiff_t c = 0; texts && c < pass->outputs; c++) {
        const double *coef = pass->theta + c * (pass->width + 1);
        double *gradient = pass->out + c * (pass->width + 1);
        for (ptrdiff_t r = 0; r < count; r++) {
            const int32_t *codes = pass->codes + (first + r) * texts;
            double product = products[c * TILE_ROWS + r];
            _Pragma("GCC unroll 4") for (ptrdiff_t t = 0; t < texts; t++) {
                const int32_t code = codes[t];
                __builtin_prefetch(is_back ? coef + codes[t + next] : gradient + code);
                if (__builtin_expect(code < 0, 0))
                    continue;
                if (is_back)
                    gradient[code] += product;
                else
                    product += coef[code];
            }
            products[c * TILE_ROWS + r] = product;
        }
    }
}

INLINE ptrdiff_t feature_of(const Pass *pass, ptrdiff_t output, ptrdiff_t column)
{
    return output * (pass->width + 1) + (pass->codes ? pass->places[column] : column);
}

/* A row is read in whole vectors, so on into the next row, where zero coefficients cancel it.
 * The last rows have no next one to read into: they are copied to a buffer with room to spare. */
INLINE int dense_pass(const Pass *pass, double *products, Storage type)
{
    const ptrdiff_t width = pass->numeric, outputs = pass->outputs, span = round_up(width, LANES);
    const ptrdiff_t row_bytes = width * item_size(type);
    const ptrdiff_t copied = width ? smaller(pass->rows, (span - 1) / width) : 0;
    const ptrdiff_t safe = pass->rows - copied;
    /* With many classes, more rows share each trip through all their coefficients. */
    const ptrdiff_t tile_bytes = TILE_BYTES * smaller(outputs, 3);
    const ptrdiff_t tile = smaller(TILE_ROWS, round_up(tile_bytes / (row_bytes + !width) + 1, GROUP));

    double *coef = zeroed((2 * outputs * span + LANES) * sizeof(double) + copied * row_bytes);
    if (!coef)
        return -1;
    double *gradient = coef + outputs * span;
    char *spare = (char *)(gradient + outputs * span);
    memcpy(spare, pass->values + safe * row_bytes, copied * row_bytes);
    for (ptrdiff_t c = 0; c < outputs; c++)
        for (ptrdiff_t j = 0; j < width; j++)
            coef[c * span + j] = pass->theta[feature_of(pass, c, j)];

    for (ptrdiff_t first = 0; first < pass->rows; first += tile) {
        const ptrdiff_t count = smaller(tile, pass->rows - first), padded = round_up(count, GROUP);
        const char *row[TILE_ROWS], *next = pass->values + (first + count) * row_bytes;
        const char *ahead = next;
        for (ptrdiff_t r = 0; r < padded; r++) {
            ptrdiff_t i = first + smaller(r, count - 1);
            row[r] = i < safe ? pass->values + i * row_bytes : spare + (i - safe) * row_bytes;
        }
        SWEEP(multiply_group, coef, next)
        sweep_codes(pass, first, count, products, 0);
        apply_loss(pass, first, count, padded, products);
        sweep_codes(pass, first, count, products, 1);
        next = ahead;
        SWEEP(accumulate_group, gradient, next)
    }

    for (ptrdiff_t c = 0; c < outputs; c++)
        for (ptrdiff_t j = 0; j < width; j++)
            pass->out[feature_of(pass, c, j)] += gradient[c * span + j];
    free(coef);
    return 0;
}

INLINE int sparse_pass(const Pass *pass, double *products, Storage type)
{
    const int32_t *indices = pass->indices;
    const char *values = pass->values;
    const int64_t last = pass->indptr[pass->rows] - 1;
    for (ptrdiff_t first = 0; first < pass->rows; first += TILE_ROWS) {
        const ptrdiff_t count = smaller(TILE_ROWS, pass->rows - first);
        const int64_t *starts = pass->indptr + first;
        for (ptrdiff_t c = 0; c < pass->outputs; c++) {
            const double *coef = pass->theta + c * (pass->width + 1);
            for (ptrdiff_t r = 0; r < count; r++) {
                double sum = 0;
                for (int64_t e = starts[r], end = starts[r + 1]; e < end; e++) {
                    __builtin_prefetch(coef + indices[smaller(e + SPARSE_AHEAD, last)], 0, 2);
                    sum += widen_one(values, e, type) * coef[indices[e]];
                }
                products[c * TILE_ROWS + r] = sum;
            }
        }
        apply_loss(pass, first, count, round_up(count, LANES), products);
        for (ptrdiff_t c = 0; c < pass->outputs; c++) {
            double *gradient = pass->out + c * (pass->width + 1);
            for (ptrdiff_t r = 0; r < count; r++) {
                const double slope = products[c * TILE_ROWS + r];
                for (int64_t e = starts[r], end = starts[r + 1]; e < end; e++) {
                    __builtin_prefetch(gradient + indices[smaller(e + SPARSE_AHEAD, last)], 0, 2);
                    gradient[indices[e]] += widen_one(values, e, type) * slope;
                }
            }
        }
    }
    return 0;
}

INLINE int typed_pass(const Pass *pass, double *products, Storage type)
{
    return pass->indptr ? sparse_pass(pass, products, type) : dense_pass(pass, products, type);
}

static TARGET int run(const Pass *pass)
{
    double *products = zeroed(pass->outputs * TILE_ROWS * sizeof(double));
    if (!products)
        return -1;
    /* A constant type makes the compiler write a copy of the loops for each. */
    int status = pass->storage == UINT8     ? typed_pass(pass, products, UINT8)
                 : pass->storage == FLOAT32 ? typed_pass(pass, products, FLOAT32)
                                            : typed_pass(pass, products, FLOAT64);
    free(products);
    return status;
}
