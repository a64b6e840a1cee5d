/* The contract between the Python binding and the kernels, one for each instruction set. */
#ifndef WGC_KERNEL_H
#define WGC_KERNEL_H

#include <stddef.h>
#include <stdint.h>

typedef enum { SQUARED, LOGISTIC, POISSON, SOFTMAX } Loss;
typedef enum { UINT8, FLOAT32, FLOAT64 } Storage;

/* One pass over some rows: out += (gradient, loss) of their summed loss. */
typedef struct {
    Loss loss;
    Storage storage;
    ptrdiff_t rows, width, outputs;
    const char *values;     /* rows x width, or the non-zeros of a CSR matrix */
    const int64_t *indptr;  /* NULL for dense rows */
    const int32_t *indices;
    const double *targets;
    const double *weights;  /* NULL for all ones */
    const double *theta;    /* outputs x (width + 1), the intercept last */
    double *out;            /* laid out like theta, then the loss */
} Pass;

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

typedef struct {
    const char *name;
    int (*run)(const Pass *pass); /* 0, or -1 if it ran out of memory */
    void (*sum_columns)(const ColumnSums *sums);
    int (*are_finite)(const char *values, Storage storage, ptrdiff_t count);
    uint64_t (*digest)(const char *values, Storage storage, ptrdiff_t count, uint64_t first);
    void (*take_rows)(const char *rows, ptrdiff_t row_bytes, const int64_t *numbers,
                      ptrdiff_t count, char *out);
    void (*add_rows)(const Scatter *scatter);
    uint32_t (*fletcher32)(const uint8_t *data, ptrdiff_t bytes);
} InstructionSet;

extern const InstructionSet baseline;
#ifdef __x86_64__
extern const InstructionSet avx2, avx512;
#endif

#endif
