/* What rank 0 does for each worker in each round, where Python would cost more than a message. */
#include "binding.h"

#include <math.h>
#include <stdint.h>

#define CACHED_ENTRIES 4096
#define STREAMS 8
#define WIDEST_NUMBER 24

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
    Py_ssize_t stride, offset;
    if (!PyArg_ParseTuple(args, "y*nny*y*w*", &view[0], &stride, &offset, &view[1], &view[2],
                          &view[3]))
        return NULL;
    const double *table = view[0].buf, *factors = view[2].buf;
    const int64_t *rows = view[1].buf;
    double *out = view[3].buf;
    const ptrdiff_t count = view[1].len / 8, size = view[3].len / 8;
    const ptrdiff_t parts = count ? view[2].len / 8 / count : 0;
    int fits = stride > 0 && offset >= 0 && offset + parts * size <= stride;
    for (ptrdiff_t i = 0; fits && i < count; i++)
        fits = rows[i] >= 0 && rows[i] < view[0].len / 8 / stride;
    for (ptrdiff_t first = 0; fits && first < size; first += CACHED_ENTRIES) {
        const ptrdiff_t length = size - first < CACHED_ENTRIES ? size - first : CACHED_ENTRIES;
        for (ptrdiff_t term = 0; term < count * parts;) {
            const int streams = term + STREAMS <= count * parts ? STREAMS : 1;
            const double *in[STREAMS];
            for (ptrdiff_t i = term; i < term + streams; i++)
                in[i - term] = table + rows[i / parts] * stride + offset + i % parts * size + first;
            if (streams == STREAMS)
                add_streams(out + first, in, factors + term, STREAMS, length);
            else
                add_streams(out + first, in, factors + term, 1, length);
            term += streams;
        }
    }
    return finish(view, 4, fits);
}

static PyObject *miss_of_decoding(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer view[4];
    Py_ssize_t copies, workers;
    if (!PyArg_ParseTuple(args, "y*y*ny*y*n", &view[0], &view[1], &copies, &view[2], &view[3],
                          &workers))
        return NULL;
    const int64_t *holders = view[0].buf, *replied = view[2].buf;
    const Py_complex *coefficients = view[1].buf, *multipliers = view[3].buf;
    const ptrdiff_t entries = view[0].len / 8, count = view[2].len / 8;
    Py_complex *everyone = workers > 0 ? calloc(workers, sizeof(Py_complex)) : NULL;
    int fits = everyone && copies > 0 && entries % copies == 0 && view[1].len == 16 * entries &&
               view[3].len == 16 * count;
    for (ptrdiff_t i = 0; fits && i < count; i++)
        if ((fits = replied[i] >= 0 && replied[i] < workers))
            everyone[replied[i]] = multipliers[i];
    double worst = 0, squares = 0, largest = 0;
    for (ptrdiff_t first = 0; fits && first < entries; first += copies) {
        double real = -1, imaginary = 0, size = 0;
        for (ptrdiff_t i = first; i < first + copies; i++) {
            if (!(fits = holders[i] >= 0 && holders[i] < workers))
                break;
            const Py_complex a = everyone[holders[i]], b = coefficients[i];
            const double x = a.real * b.real - a.imag * b.imag;
            const double y = a.real * b.imag + a.imag * b.real;
            real += x;
            imaginary += y;
            size += sqrt(x * x + y * y);
        }
        const double square = real * real + imaginary * imaginary;
        squares += square;
        worst = square > worst ? square : worst;
        largest = size > largest ? size : largest;
    }
    free(everyone);
    PyObject *none = finish(view, 4, fits);
    if (!none)
        return NULL;
    Py_DECREF(none);
    worst = isnan(squares) ? squares : worst;
    return Py_BuildValue("ddd", sqrt(worst), sqrt(squares * copies / entries), largest);
}

static PyObject *join_numbers(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer view;
    int decimals;
    if (!PyArg_ParseTuple(args, "y*i", &view, &decimals))
        return NULL;
    const double *values = view.buf, scale = pow(10, decimals);
    const ptrdiff_t count = view.len / 8;
    char *text = PyMem_Malloc(count * WIDEST_NUMBER + 1);
    if (!text) {
        PyBuffer_Release(&view);
        return PyErr_NoMemory();
    }
    /* Digits come out last first, so the text is written from its end. */
    char *end = text + count * WIDEST_NUMBER, *start = end;
    int fits = decimals >= 0 && decimals < 10;
    for (ptrdiff_t i = count; fits && i--;) {
        if (!(fits = values[i] >= 0 && values[i] * scale < 1e19))
            break;
        uint64_t digits = (uint64_t)(values[i] * scale + 0.5);
        for (int place = 0; digits || place <= decimals; place++, digits /= 10) {
            if (place && place == decimals)
                *--start = '.';
            *--start = (char)('0' + digits % 10);
        }
        if (i)
            *--start = ' ';
    }
    PyObject *joined = fits ? PyUnicode_FromStringAndSize(start, end - start) : misfit();
    PyMem_Free(text);
    PyBuffer_Release(&view);
    return joined;
}

PyMethodDef reply_methods[] = {
    {"add_replies", add_replies, METH_VARARGS, NULL},
    {"miss_of_decoding", miss_of_decoding, METH_VARARGS, NULL},
    {"join_numbers", join_numbers, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
