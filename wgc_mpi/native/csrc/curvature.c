/* The binding of the loops in curvature.h. glm/gram.py vouches for indices. */
#include "binding.h"

static int describe_dense(Standardized *rows, const Py_buffer *view, const Py_buffer *norms)
{
    const Py_buffer *values = view, *shift = view + 1, *scale = view + 2;
    *rows = (Standardized){.rows = norms->len / 8, .width = shift->len / 8, .values = values->buf,
                           .shift = shift->buf, .scale = scale->buf};
    return find_storage(values, &rows->storage) && scale->len == shift->len &&
           values->len == rows->rows * rows->width * values->itemsize;
}

static PyObject *measure_rows(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer view[4], *norms = view + 3;
    Standardized rows;
    if (!PyArg_ParseTuple(args, "y*y*y*w*", view, view + 1, view + 2, norms))
        return NULL;
    const int fits = describe_dense(&rows, view, norms);
    if (fits)
        WITHOUT_GIL(kernels[0]->measure_rows(&rows, norms->buf));
    return finish(view, 4, fits);
}

/* The sketches follow each other in `out`. */
static int sketch_all(const Standardized *rows, Sketch sketch, Py_ssize_t terms, int64_t *counts)
{
    for (Py_ssize_t term = 0; term < terms; term++) {
        if ((counts[term] = kernels[0]->sketch_rows(rows, &sketch)) < 0)
            return 0;
        sketch.weights += rows->rows;
        sketch.capacity -= counts[term];
        sketch.out += counts[term] * (rows->width + 1) * (sketch.is_short ? 2 : 8);
    }
    return 1;
}

static PyObject *sketch_rows(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer view[7], *norms = view + 3, *weights = view + 4, *out = view + 5, *counts = view + 6;
    Standardized rows;
    Sketch sketch;
    if (!PyArg_ParseTuple(args, "y*y*y*y*y*ddw*w*", view, view + 1, view + 2, norms, weights,
                          &sketch.least_load, &sketch.least_taken, out, counts))
        return NULL;
    const Py_ssize_t terms = counts->len / 8;
    int fits = describe_dense(&rows, view, norms) && weights->len == terms * norms->len;
    sketch.norms = norms->buf;
    sketch.weights = weights->buf;
    sketch.out = out->buf;
    sketch.is_short = out->itemsize == 2;
    sketch.capacity = out->len / (sketch.is_short ? 2 : 8) / (rows.width + 1);
    if (fits)
        WITHOUT_GIL(fits = sketch_all(&rows, sketch, terms, counts->buf));
    return finish(view, 7, fits);
}

static PyObject *add_sparse_gram(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer view[9], *weights = view + 3, *variables = view + 4, *shift = view + 5;
    Py_buffer *scale = view + 6, *starts = view + 7, *out = view + 8;
    int part, parts, status = 0;
    if (!PyArg_ParseTuple(args, "y*y*y*y*y*y*y*y*iiw*", view, view + 1, view + 2, weights,
                          variables, shift, scale, starts, &part, &parts, out))
        return NULL;
    Standardized rows = {.rows = weights->len / 8, .shift = shift->buf, .scale = scale->buf};
    const SparseGram gram = {weights->buf, variables->buf, shift->len / 8, starts->buf,
                             part,         parts,          out->buf};
    const int fits = describe_sparse(&rows, view, view + 1, view + 2) && parts > 0 && gram.count &&
                     scale->len == shift->len && starts->len == shift->len &&
                     gram.starts[gram.count - 1] + gram.count == out->len / 8;
    if (fits)
        WITHOUT_GIL(status = kernels[0]->add_sparse_gram(&rows, &gram));
    PyObject *result = finish(view, 9, fits);
    return status ? (Py_DECREF(result), PyErr_NoMemory()) : result;
}

static PyObject *descend(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer view[6], *matrix = view, *l1 = view + 1, *lower = view + 2, *upper = view + 3;
    Py_buffer *theta = view + 4, *gradient = view + 5;
    Py_ssize_t sweeps;
    if (!PyArg_ParseTuple(args, "y*y*y*y*w*w*n", matrix, l1, lower, upper, theta, gradient, &sweeps))
        return NULL;
    const Descent descent = {l1->len / 8, sweeps,     matrix->buf, l1->buf,
                             lower->buf,  upper->buf, theta->buf,  gradient->buf};
    const int fits = matrix->len == descent.count * l1->len && theta->len == l1->len &&
                     gradient->len == l1->len && lower->len == l1->len && upper->len == l1->len;
    if (fits)
        WITHOUT_GIL(kernels[0]->descend(&descent));
    return finish(view, 6, fits);
}

PyMethodDef curvature_methods[] = {
    {"measure_rows", measure_rows, METH_VARARGS, NULL},
    {"sketch_rows", sketch_rows, METH_VARARGS, NULL},
    {"add_sparse_gram", add_sparse_gram, METH_VARARGS, NULL},
    {"descend", descend, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
