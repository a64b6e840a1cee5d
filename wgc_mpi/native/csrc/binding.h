/* What the files of the Python binding share. It checks sizes; its callers vouch for types. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "kernel.h"

extern const InstructionSet *kernels[3]; /* those that this processor can run, fastest first */
extern PyMethodDef curvature_methods[], loop_methods[], mapping_methods[];
extern PyMethodDef reply_methods[];
extern PyMethodDef level_methods[], one_hot_methods[], text_methods[];
extern PyTypeObject mapping_type;
int add_bfloat_methods(PyObject *module); /* if this processor can run them */

static inline PyObject *misfit(void)
{
    PyErr_SetString(PyExc_ValueError, "the kernel's arguments do not fit together");
    return NULL;
}

#define WITHOUT_GIL(call) do { Py_BEGIN_ALLOW_THREADS call; Py_END_ALLOW_THREADS } while (0)

/* Release the views, and return None, or NULL if they did not fit together. */
static inline PyObject *finish(Py_buffer *views, int count, int did_fit)
{
    while (count)
        PyBuffer_Release(&views[--count]);
    return did_fit ? Py_NewRef(Py_None) : misfit();
}

static inline int find_storage(const Py_buffer *values, Storage *storage)
{
    const Py_ssize_t item = values->itemsize;
    *storage = item == 1 ? UINT8 : item == 4 ? FLOAT32 : FLOAT64;
    return item == 1 || item == 4 || item == 8;
}

/* Complete `rows`, whose number is set, from a CSR matrix, and say whether the sizes agree. */
static inline int describe_sparse(Standardized *rows, const Py_buffer *values,
                                  const Py_buffer *indptr, const Py_buffer *indices)
{
    rows->values = values->buf;
    rows->indptr = indptr->buf;
    rows->indices = indices->buf;
    const Py_ssize_t entries = values->len / values->itemsize;
    return find_storage(values, &rows->storage) && indptr->len == 8 * (rows->rows + 1) &&
           indices->len == 4 * entries && rows->indptr[rows->rows] == entries;
}
