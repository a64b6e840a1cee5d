#define PY_SSIZE_T_CLEAN
#include <Python.h>

extern PyTypeObject mapping_type;
PyObject *map_file(PyObject *module, PyObject *args);
PyObject *map_faults(PyObject *module, PyObject *args);
