/* The contract between the Python binding and the kernels, one for each instruction set. */
#ifndef WGC_KERNEL_H
#define WGC_KERNEL_H

#include <stddef.h>
#include <stdint.h>

typedef enum { SQUARED, LOGISTIC, POISSON, SOFTMAX, GAMMA, TWEEDIE, NEGATIVE_BINOMIAL } Loss;
typedef enum { UINT8, FLOAT32, FLOAT64 } Storage;

/* One pass over some rows: out += (gradient, loss) of their summed loss.
 *
 * With `folds`, the outputs are those of several models, and model m leaves out the rows of fold m.
 * The gradient is then followed by two losses for each: of its own rows, and of those left out. */
typedef struct {
    Loss loss;
    double parameter; /* Tweedie's power, or the negative binomial's dispersion */
    Storage storage;
    ptrdiff_t rows, width, outputs, models;
    ptrdiff_t numeric, texts; /* columns of dense rows; without text, `width` and 0 */
    const char *values;     /* rows x numeric, or the non-zeros of a CSR matrix */
    const int64_t *indptr;  /* NULL for dense rows */
    const int32_t *indices;
    const int32_t *codes;   /* rows x texts: the feature that is 1, or -1. NULL without text. */
    const int32_t *places;  /* with text, the feature that each numeric column is */
    const double *targets;
    const double *weights;  /* NULL for all ones */
    const double *offsets;  /* NULL for all zeros */
    const double *folds;    /* NULL for one model on all rows */
    const double *theta;    /* outputs x (width + 1), the intercept last */
    double *out;            /* laid out like theta, then the loss */
    double *predictions;    /* outputs x prediction_stride, or NULL if they are not wanted */
    ptrdiff_t prediction_stride;
} Pass;

static inline ptrdiff_t losses_of(const Pass *pass) { return pass->folds ? 2 * pass->models : 1; }

/* Weighted sums over dense rows of x - origin, into `first`, and of its square, into `second`. */
typedef struct {
    Storage storage;
    ptrdiff_t rows, width;
    const char *values;
    const double *weights, *origin;
    double *first, *second;
} ColumnSums;

/* For each of `count` entries: out[target] += factor * [1, values[source]]. */
typedef struct {
    Storage storage;
    ptrdiff_t count, width;
    const char *values;
    const int64_t *sources, *targets;
    const double *factors;
    double *out;
} Scatter;

/* Rows whose features count as (x - shift) * scale. */
typedef struct {
    Storage storage;
    ptrdiff_t rows, width;
    const char *values;
    const int64_t *indptr; /* NULL for dense rows */
    const int32_t *indices;
    const double *shift, *scale;
} Standardized;

/* A sketch adds up neighbouring rows, each times the root of its weight and a random sign, until
 * their loads reach 1. A row's load is its weight times its norm, plus `least_load`. */
typedef struct {
    const double *weights, *norms;
    double least_load;
    double least_taken; /* lighter rows are sampled, and the chosen ones raised to this load */
    int is_short; /* whether `out` is bfloat16, and not float64 */
    ptrdiff_t capacity;
    char *out; /* rows of width + 1, the intercept's entry last */
} Sketch;

/* For each sparse row, out[starts[a] + b] += weight * x_a * x_b, where b >= a. */
typedef struct {
    const double *weights;
    const int32_t *variables; /* of each feature, or -1; `shift` and `scale` are by variable */
    ptrdiff_t count;          /* of variables, the intercept last */
    const int64_t *starts;
    int part, parts; /* only every so many a, so that threads need no lock */
    double *out;
} SparseGram;

/* Coordinate descent on a quadratic with a symmetric matrix, plus l1 . |theta|, within bounds. */
typedef struct {
    ptrdiff_t count, sweeps;
    const double *matrix, *l1, *lower, *upper;
    double *theta, *gradient; /* the quadratic's, kept up to date */
} Descent;

typedef struct {
    const char *name;
    int (*run)(const Pass *pass); /* 0, or -1 if it ran out of memory */
    void (*sum_columns)(const ColumnSums *sums);
    /* For each column, of its stored entries: the weighted sums of 1, x - shift and its square. */
    void (*sum_sparse_columns)(const Standardized *rows, const double *weights, double *out);
    int (*are_finite)(const char *values, Storage storage, ptrdiff_t count);
    uint64_t (*digest)(const char *values, Storage storage, ptrdiff_t count, uint64_t first);
    void (*take_rows)(const char *rows, ptrdiff_t row_bytes, const int64_t *numbers,
                      ptrdiff_t count, char *out);
    void (*add_rows)(const Scatter *scatter);
    uint32_t (*fletcher32)(const uint8_t *data, ptrdiff_t bytes);
    void (*measure_rows)(const Standardized *rows, double *norms);
    /* The number of rows written; -1 if it ran out of memory or of capacity. */
    ptrdiff_t (*sketch_rows)(const Standardized *rows, const Sketch *sketch);
    int (*add_sparse_gram)(const Standardized *rows, const SparseGram *gram);
    void (*descend)(const Descent *descent);
} InstructionSet;

#define EVERY_LOOP                                                                                 \
    run, sum_columns, sum_sparse_columns, are_finite, digest, take_rows, add_rows, fletcher32,     \
        measure_rows, sketch_rows, add_sparse_gram, descend

extern const InstructionSet baseline;
#ifdef __x86_64__
extern const InstructionSet avx2, avx512;
#endif

#endif
