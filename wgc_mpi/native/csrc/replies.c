/* Adding up the workers' replies where they lie, one after the other. */
#include "binding.h"

#include <stdint.h>

#define CACHED_ENTRIES 4096
#define STREAMS 8

/* Replies come from main memory, which gives several streams as fast as one. */
static inline void add_streams(double *restrict out, const double *const *in, const double *factors,
                               int streams, ptrdiff_t length)
{
    for (ptrdiff_t i = 0; i < length; i++) {
        double total = out[i];
        for (int stream = 0; stream < streams; stream++)
            total += factors[stream] * in[stream][i];
        out[i] = total;
    }
}

static PyObject *add_replies(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer view[4];
    Py_ssize_t stride, start;
    if (!PyArg_ParseTuple(args, "y*nny*y*w*", &view[0], &stride, &start, &view[1], &view[2],
                          &view[3]))
        return NULL;
    const double *table = view[0].buf, *factors = view[2].buf;
    const int64_t *rows = view[1].buf;
    double *out = view[3].buf;
    const ptrdiff_t count = view[1].len / 8, size = view[3].len / 8;
    const ptrdiff_t parts = count ? view[2].len / 8 / count : 0;
    int fits = stride > 0 && start >= 0 && start + parts * size <= stride;
    for (ptrdiff_t i = 0; fits && i < count; i++)
        fits = rows[i] >= 0 && rows[i] < view[0].len / 8 / stride;
    for (ptrdiff_t first = 0; fits && first < size; first += CACHED_ENTRIES) {
        const ptrdiff_t length = size - first < CACHED_ENTRIES ? size - first : CACHED_ENTRIES;
        for (ptrdiff_t term = 0; term < count * parts;) {
            const int streams = term + STREAMS <= count * parts ? STREAMS : 1;
            const double *in[STREAMS];
            for (ptrdiff_t i = term; i < term + streams; i++)
                in[i - term] = table + rows[i / parts] * stride + start + i % parts * size + first;
            if (streams == STREAMS)
                add_streams(out + first, in, factors + term, STREAMS, length);
            else
                add_streams(out + first, in, factors + term, 1, length);
            term += streams;
        }
    }
    return finish(view, 4, fits);
}

PyMethodDef reply_methods[] = {
    {"add_replies", add_replies, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
