/* What the files of the Python binding share. It checks sizes; its callers vouch for types. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "kernel.h"

extern const InstructionSet *kernels[3]; /* those that this processor can run, fastest first */
extern PyMethodDef loop_methods[], mapping_methods[];
extern PyTypeObject mapping_type;

static inline PyObject *misfit(void)
{
    PyErr_SetString(PyExc_ValueError, "the kernel's arguments do not fit together");
    return NULL;
}

static inline int find_storage(const Py_buffer *values, Storage *storage)
{
    const Py_ssize_t item = values->itemsize;
    *storage = item == 1 ? UINT8 : item == 4 ? FLOAT32 : FLOAT64;
    return item == 1 || item == 4 || item == 8;
}
