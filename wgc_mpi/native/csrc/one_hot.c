/* The one-hot form of a table's rows. native/one_hot.py has the twin, and vouches for the codes. */
#include "binding.h"

typedef struct {
    Py_ssize_t rows, numeric, texts, width;
    const void *numbers;
    const int32_t *codes, *places;
    void *out;
    int64_t *indptr; /* NULL for dense rows, whose `out` starts as zeros */
    int32_t *indices;
} OneHot;

/* A row's codes ascend, as its places do, so the two merge into ascending indices. */
#define SPREAD(name, Value)                                                                        \
    static void name(const OneHot *t)                                                              \
    {                                                                                              \
        Value *out = t->out;                                                                       \
        for (Py_ssize_t i = 0, e = 0; i < t->rows; i++) {                                          \
            const Value *numbers = (const Value *)t->numbers + i * t->numeric;                     \
            const int32_t *codes = t->codes + i * t->texts;                                        \
            if (!t->indptr) {                                                                      \
                for (Py_ssize_t j = 0; j < t->numeric; j++)                                        \
                    out[i * t->width + t->places[j]] = numbers[j];                                 \
                for (Py_ssize_t c = 0; c < t->texts; c++)                                          \
                    if (codes[c] >= 0)                                                             \
                        out[i * t->width + codes[c]] = 1;                                          \
                continue;                                                                          \
            }                                                                                      \
            for (Py_ssize_t j = 0, c = 0; j < t->numeric || c < t->texts;)                         \
                if (c == t->texts || (j < t->numeric && t->places[j] < codes[c])) {                \
                    t->indices[e] = t->places[j];                                                  \
                    out[e] = numbers[j];                                                           \
                    e += numbers[j++] != 0;                                                        \
                } else {                                                                           \
                    t->indices[e] = codes[c];                                                      \
                    out[e] = 1;                                                                    \
                    e += codes[c++] >= 0;                                                          \
                }                                                                                  \
            t->indptr[i + 1] = e;                                                                  \
        }                                                                                          \
    }

SPREAD(spread_uint8, uint8_t)
SPREAD(spread_float32, float)
SPREAD(spread_float64, double)

static PyObject *one_hot(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer view[6] = {0}, *numbers = view, *codes = view + 1, *places = view + 2;
    Py_buffer *out = view + 3, *indptr = view + 4, *indices = view + 5;
    Py_ssize_t rows;
    if (!PyArg_ParseTuple(args, "ny*y*y*w*|w*w*", &rows, numbers, codes, places, out, indptr, indices))
        return NULL;
    if (rows < 1)
        return finish(view, 6, 1);
    const Py_ssize_t item = out->itemsize, entries = numbers->len / item + codes->len / 4;
    const OneHot t = {rows,       places->len / 4, codes->len / 4 / rows, out->len / item / rows,
                      numbers->buf, codes->buf,    places->buf,           out->buf,
                      indptr->buf,  indices->buf};
    Storage storage;
    const int fits = find_storage(out, &storage) && numbers->len == rows * t.numeric * item &&
                     (!t.indptr || (indptr->len == 8 * (rows + 1) && indices->len == 4 * entries &&
                                    out->len == item * entries));
    if (fits)
        WITHOUT_GIL((storage == UINT8     ? spread_uint8
                     : storage == FLOAT32 ? spread_float32
                                          : spread_float64)(&t));
    return finish(view, 6, fits);
}

enum { ROWS_AHEAD = 16 }; /* between asking the cache for a level and adding to it */

static void add_weights(const int32_t *codes, Py_ssize_t rows, Py_ssize_t texts,
                        const double *weights, double *out)
{
    for (Py_ssize_t i = 0; i < rows; i++, codes += texts) {
        const int32_t *ahead = codes + (i + ROWS_AHEAD < rows ? ROWS_AHEAD * texts : 0);
        for (Py_ssize_t c = 0; c < texts; c++) {
            __builtin_prefetch(out + ahead[c]);
            if (codes[c] >= 0)
                out[codes[c]] += weights[i];
        }
    }
}

static PyObject *sum_levels(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer view[3], *codes = view, *weights = view + 1, *out = view + 2;
    if (!PyArg_ParseTuple(args, "y*y*w*", codes, weights, out))
        return NULL;
    const Py_ssize_t rows = weights->len / 8;
    if (rows)
        WITHOUT_GIL(add_weights(codes->buf, rows, codes->len / 4 / rows, weights->buf, out->buf));
    return finish(view, 3, 1);
}

PyMethodDef one_hot_methods[] = {
    {"sum_levels", sum_levels, METH_VARARGS, NULL},
    {"one_hot", one_hot, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
