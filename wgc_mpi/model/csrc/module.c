/* The Python binding. It checks sizes; kernel.py vouches for types and sparse indices. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "kernel.h"

static struct {
    const char *name;
    int (*run)(const Pass *);
} kernels[3]; /* those that this processor can run, fastest first */
static int kernel_count;

static void offer(const char *name, int (*run)(const Pass *))
{
    kernels[kernel_count].name = name;
    kernels[kernel_count++].run = run;
}

static void find_kernels(void)
{
    kernel_count = 0;
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
        offer("avx512", run_avx512);
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        offer("avx2", run_avx2);
#endif
    offer("baseline", run_baseline);
}

enum { VALUES, INDPTR, INDICES, TARGETS, WEIGHTS, THETA, OUT, BUFFERS };

/* Complete `pass` from the buffers, and say whether their sizes agree. */
static int describe(Pass *pass, const Py_buffer *view)
{
    const Py_ssize_t item = view[VALUES].itemsize, parameters = view[THETA].len / 8;
    if (pass->width < 1 || (item != 1 && item != 4 && item != 8))
        return 0;
    pass->storage = item == 1 ? UINT8 : item == 4 ? FLOAT32 : FLOAT64;
    pass->rows = view[TARGETS].len / 8;
    pass->outputs = parameters / (pass->width + 1);
    pass->values = view[VALUES].buf;
    pass->indptr = view[INDPTR].buf;
    pass->indices = view[INDICES].buf;
    pass->targets = view[TARGETS].buf;
    pass->weights = view[WEIGHTS].buf;
    pass->theta = view[THETA].buf;
    pass->out = view[OUT].buf;

    if (pass->outputs < 1 || parameters % (pass->width + 1) || view[OUT].len != 8 * (parameters + 1))
        return 0;
    if (pass->outputs > 1 && pass->loss != SOFTMAX)
        return 0;
    if (pass->weights && view[WEIGHTS].len != view[TARGETS].len)
        return 0;
    const Py_ssize_t entries = view[VALUES].len / item;
    if (!pass->indptr)
        return entries == pass->rows * pass->width;
    return view[INDPTR].len == 8 * (pass->rows + 1) && view[INDICES].len == 4 * entries &&
           pass->indptr[pass->rows] == entries;
}

static PyObject *accumulate(PyObject *Py_UNUSED(module), PyObject *args)
{
    Pass pass;
    PyObject *array[BUFFERS];
    Py_buffer view[BUFFERS] = {{0}};
    int kernel, loss, held = 0;
    if (!PyArg_ParseTuple(args, "iinOOOOOOOd", &kernel, &loss, &pass.width, &array[VALUES],
                          &array[INDPTR], &array[INDICES], &array[TARGETS], &array[WEIGHTS],
                          &array[THETA], &array[OUT], &pass.scale))
        return NULL;
    pass.loss = (Loss)loss;

    for (; held < BUFFERS; held++) {
        int optional = held == INDPTR || held == INDICES || held == WEIGHTS;
        int flags = PyBUF_C_CONTIGUOUS | (held == OUT ? PyBUF_WRITABLE : 0);
        if (!(optional && array[held] == Py_None) &&
            PyObject_GetBuffer(array[held], &view[held], flags))
            break;
    }
    if (held == BUFFERS) {
        if (kernel < 0 || kernel >= kernel_count || !describe(&pass, view)) {
            PyErr_SetString(PyExc_ValueError, "the kernel's arguments do not fit together");
        } else {
            PyThreadState *thread = PyEval_SaveThread();
            int status = kernels[kernel].run(&pass);
            PyEval_RestoreThread(thread);
            if (status)
                PyErr_NoMemory();
        }
    }
    while (held--)
        PyBuffer_Release(&view[held]);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *instruction_sets(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(args))
{
    const char *format = kernel_count == 3 ? "(sss)" : kernel_count == 2 ? "(ss)" : "(s)";
    return Py_BuildValue(format, kernels[0].name, kernels[1].name, kernels[2].name);
}

static PyMethodDef methods[] = {
    {"accumulate", accumulate, METH_VARARGS, "Add scale * (gradient, loss) of some rows to out."},
    {"instruction_sets", instruction_sets, METH_NOARGS, "What this processor runs, fastest first."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, .m_name = "_native", .m_size = -1, .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void)
{
    find_kernels();
    return PyModule_Create(&definition);
}
