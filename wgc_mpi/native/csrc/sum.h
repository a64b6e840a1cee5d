/* The scaled sum of several passes, on several threads. */
#ifndef WGC_SUM_H
#define WGC_SUM_H

#include "kernel.h"

typedef struct {
    Pass pass; /* without theta, outputs and out */
    double real, imaginary;
    ptrdiff_t subtotal; /* if positive, neighbours with the same one are first added up apart */
} Term;

typedef struct {
    const InstructionSet *kernel;
    const Term *terms;
    ptrdiff_t count;
    int is_complex, threads;
} Sum;

/* `size` is that of one gradient with its loss. A sum of one term can give its `predictions` too.
 * Returns 0, or -1 if it ran out of memory. */
int add_terms(const Sum *sum, const double *theta, double *out, ptrdiff_t size,
              double *predictions);

#endif
