/* The contract between the Python binding and the kernels, one for each instruction set. */
#ifndef WGC_KERNEL_H
#define WGC_KERNEL_H

#include <stddef.h>
#include <stdint.h>

typedef enum { SQUARED, LOGISTIC, POISSON, SOFTMAX } Loss;
typedef enum { UINT8, FLOAT32, FLOAT64 } Storage;

/* One pass over some rows: out += scale * (gradient, loss) of their summed loss. */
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
    double scale;
    double *out;            /* laid out like theta, then the loss */
} Pass;

/* Each returns 0, or -1 if it ran out of memory. */
int run_baseline(const Pass *pass);
#ifdef __x86_64__
int run_avx2(const Pass *pass);
int run_avx512(const Pass *pass);
#endif

#endif
