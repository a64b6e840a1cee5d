/* The binding of the small loops in survey.h and copying.h. */
#include "binding.h"

static int are_below(const Py_buffer *numbers, Py_ssize_t limit)
{
    int are = numbers->itemsize == 8;
    for (Py_ssize_t i = 0; i < numbers->len / 8; i++)
        are &= ((const uint64_t *)numbers->buf)[i] < (uint64_t)limit;
    return are;
}

static PyObject *sum_columns(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer view[4], *values = view, *weights = view + 1, *origin = view + 2, *out = view + 3;
    if (!PyArg_ParseTuple(args, "y*y*y*w*", values, weights, origin, out))
        return NULL;
    const Py_ssize_t rows = weights->len / 8, width = origin->len / 8;
    ColumnSums sums = {.rows = rows, .width = width, .values = values->buf, .weights = weights->buf,
                       .origin = origin->buf, .first = out->buf};
    sums.second = sums.first + width;
    const int fits = find_storage(values, &sums.storage) && out->len == 2 * origin->len &&
                     values->len == rows * width * values->itemsize;
    if (fits)
        WITHOUT_GIL(kernels[0]->sum_columns(&sums));
    return finish(view, 4, fits);
}

/* Its caller vouches for the indices. A column's three sums share a cache line. */
static PyObject *sum_sparse_columns(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer view[6], *values = view, *indptr = view + 1, *indices = view + 2;
    Py_buffer *weights = view + 3, *origin = view + 4, *out = view + 5;
    if (!PyArg_ParseTuple(args, "y*y*y*y*y*w*", values, indptr, indices, weights, origin, out))
        return NULL;
    Standardized rows = {.rows = weights->len / 8, .shift = origin->buf};
    const int fits = describe_sparse(&rows, values, indptr, indices) && out->len == 3 * origin->len;
    if (fits)
        WITHOUT_GIL(kernels[0]->sum_sparse_columns(&rows, weights->buf, out->buf));
    return finish(view, 6, fits);
}

static PyObject *are_finite(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer values;
    Storage storage;
    int are = 0;
    if (!PyArg_ParseTuple(args, "y*", &values))
        return NULL;
    const int fits = find_storage(&values, &storage);
    if (fits)
        WITHOUT_GIL(are = kernels[0]->are_finite(values.buf, storage, values.len / values.itemsize));
    PyBuffer_Release(&values);
    return fits ? PyBool_FromLong(are) : misfit();
}

static PyObject *digest(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer values;
    unsigned long long first, sum = 0;
    Storage storage;
    if (!PyArg_ParseTuple(args, "y*K", &values, &first))
        return NULL;
    const int fits = find_storage(&values, &storage);
    if (fits)
        WITHOUT_GIL(sum = kernels[0]->digest(values.buf, storage, values.len / values.itemsize, first));
    PyBuffer_Release(&values);
    return fits ? PyLong_FromUnsignedLongLong(sum) : misfit();
}

static PyObject *take_rows(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer view[3], *rows = view, *numbers = view + 1, *out = view + 2;
    if (!PyArg_ParseTuple(args, "y*y*w*", rows, numbers, out))
        return NULL;
    const Py_ssize_t count = numbers->len / 8, row_bytes = count ? out->len / count : 0;
    const int fits = row_bytes && are_below(numbers, rows->len / row_bytes);
    if (fits)
        WITHOUT_GIL(kernels[0]->take_rows(rows->buf, row_bytes, numbers->buf, count, out->buf));
    return finish(view, 3, fits);
}

static PyObject *add_rows(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer view[5], *values = view, *sources = view + 1, *targets = view + 2;
    Py_buffer *factors = view + 3, *out = view + 4;
    Py_ssize_t width;
    if (!PyArg_ParseTuple(args, "ny*y*y*y*w*", &width, values, sources, targets, factors, out))
        return NULL;
    Scatter scatter = {.count = factors->len / 8, .width = width, .values = values->buf,
                       .sources = sources->buf, .targets = targets->buf, .factors = factors->buf,
                       .out = out->buf};
    const int fits = width > 0 && find_storage(values, &scatter.storage) &&
                     sources->len == factors->len && targets->len == factors->len &&
                     are_below(sources, values->len / values->itemsize / width) &&
                     are_below(targets, out->len / 8 / (width + 1));
    if (fits)
        WITHOUT_GIL(kernels[0]->add_rows(&scatter));
    return finish(view, 5, fits);
}

static PyObject *fletcher32(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer data;
    if (!PyArg_ParseTuple(args, "y*", &data))
        return NULL;
    uint32_t sum;
    WITHOUT_GIL(sum = kernels[0]->fletcher32(data.buf, data.len));
    PyBuffer_Release(&data);
    return PyLong_FromUnsignedLong(sum);
}

PyMethodDef loop_methods[] = {
    {"sum_columns", sum_columns, METH_VARARGS, NULL},
    {"sum_sparse_columns", sum_sparse_columns, METH_VARARGS, NULL},
    {"are_finite", are_finite, METH_VARARGS, NULL},
    {"digest", digest, METH_VARARGS, NULL},
    {"take_rows", take_rows, METH_VARARGS, NULL},
    {"add_rows", add_rows, METH_VARARGS, NULL},
    {"fletcher32", fletcher32, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
