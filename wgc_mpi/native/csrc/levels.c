/* Sums by level over rows of codes. native/levels.py has the twins.
 * A code outside its table, such as -1, stands for no level. */
#include "binding.h"

enum { MOST_VECTORS = 3 };

#define HAS(code) ((size_t)(Py_ssize_t)(code) < (size_t)size)

static void gather(const int32_t *codes, Py_ssize_t rows, Py_ssize_t texts, const double *table,
                   Py_ssize_t size, double *out)
{
    for (Py_ssize_t i = 0; i < rows; i++, codes += texts) {
        double sum = out[i];
        for (Py_ssize_t c = 0; c < texts; c++)
            if (HAS(codes[c]))
                sum += table[codes[c]];
        out[i] = sum;
    }
}

static void scatter(const int32_t *codes, Py_ssize_t rows, Py_ssize_t texts, const double *values,
                    Py_ssize_t size, double *out)
{
    for (Py_ssize_t i = 0; i < rows; i++, codes += texts) {
        const double value = values[i];
        for (Py_ssize_t c = 0; c < texts; c++)
            if (HAS(codes[c]))
                out[codes[c]] += value;
    }
}

/* The tables have `count` entries for each level, side by side. It is a constant where inlined. */
static inline __attribute__((always_inline)) void
multiply(const int32_t *codes, Py_ssize_t rows, Py_ssize_t texts, const double *weights, double scale,
         const double *restrict table, Py_ssize_t size, double *restrict out, const int count)
{
    for (Py_ssize_t i = 0; i < rows; i++, codes += texts) {
        double sums[MOST_VECTORS] = {0};
        for (Py_ssize_t c = 0; c < texts; c++)
            if (HAS(codes[c]))
                for (int j = 0; j < count; j++)
                    sums[j] += table[(Py_ssize_t)codes[c] * count + j];
        for (int j = 0; j < count; j++)
            sums[j] *= scale * weights[i];
        for (Py_ssize_t c = 0; c < texts; c++)
            if (HAS(codes[c]))
                for (int j = 0; j < count; j++)
                    out[(Py_ssize_t)codes[c] * count + j] += sums[j];
    }
}

/* `source` and `out` have a row for each of `count` vectors: one over levels, and one over rows. */
static PyObject *transfer(PyObject *args, int is_gather)
{
    Py_buffer view[3], *codes = view, *source = view + 1, *out = view + 2;
    Py_ssize_t rows;
    if (!PyArg_ParseTuple(args, "ny*y*w*", &rows, codes, source, out))
        return NULL;
    const Py_buffer *by_row = is_gather ? out : source, *by_level = is_gather ? source : out;
    const Py_ssize_t count = rows > 0 ? by_row->len / 8 / rows : 0;
    if (!count)
        return finish(view, 3, 1);
    const Py_ssize_t size = by_level->len / 8 / count, texts = codes->len / 4 / rows;
    const double *from = source->buf;
    double *to = out->buf;
    Py_BEGIN_ALLOW_THREADS
    for (Py_ssize_t j = 0; j < count; j++)
        if (is_gather)
            gather(codes->buf, rows, texts, from + j * size, size, to + j * rows);
        else
            scatter(codes->buf, rows, texts, from + j * rows, size, to + j * size);
    Py_END_ALLOW_THREADS
    return finish(view, 3, 1);
}

static PyObject *gather_levels(PyObject *Py_UNUSED(module), PyObject *args)
{
    return transfer(args, 1);
}

static PyObject *scatter_levels(PyObject *Py_UNUSED(module), PyObject *args)
{
    return transfer(args, 0);
}

static PyObject *multiply_levels(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer view[4], *codes = view, *weights = view + 1, *table = view + 2, *out = view + 3;
    double scale;
    int count;
    if (!PyArg_ParseTuple(args, "y*y*diy*w*", codes, weights, &scale, &count, table, out))
        return NULL;
    const Py_ssize_t rows = weights->len / 8;
    const int fits = table->len == out->len && count >= 1 && count <= MOST_VECTORS;
#define MULTIPLY(count)                                                                            \
    multiply(codes->buf, rows, codes->len / 4 / rows, weights->buf, scale, table->buf,             \
             table->len / 8 / count, out->buf, count)
    if (fits && rows)
        WITHOUT_GIL(count == 1 ? MULTIPLY(1) : count == 2 ? MULTIPLY(2) : MULTIPLY(3));
    return finish(view, 4, fits);
}

PyMethodDef level_methods[] = {
    {"gather_levels", gather_levels, METH_VARARGS, NULL},
    {"scatter_levels", scatter_levels, METH_VARARGS, NULL},
    {"multiply_levels", multiply_levels, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
