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

enum { VALUES, INDPTR, INDICES, TARGETS, WEIGHTS, BUFFERS };

typedef struct {
    Pass pass;
    Py_complex scale;
    Py_buffer view[BUFFERS];
} Term;

/* Batches whose buffers stay held, as asking for them costs more than a small pass. */
typedef struct {
    int kernel, is_complex;
    Py_ssize_t count;
    Term term[];
} Sum;

static PyObject *misfit(void)
{
    PyErr_SetString(PyExc_ValueError, "the kernel's arguments do not fit together");
    return NULL;
}

/* Complete `pass` from the buffers, and say whether their sizes agree. */
static int describe(Pass *pass, const Py_buffer *view)
{
    const Py_ssize_t item = view[VALUES].itemsize;
    if (pass->width < 1 || (item != 1 && item != 4 && item != 8))
        return 0;
    pass->storage = item == 1 ? UINT8 : item == 4 ? FLOAT32 : FLOAT64;
    pass->rows = view[TARGETS].len / 8;
    pass->values = view[VALUES].buf;
    pass->indptr = view[INDPTR].buf;
    pass->indices = view[INDICES].buf;
    pass->targets = view[TARGETS].buf;
    pass->weights = view[WEIGHTS].buf;

    if (pass->weights && view[WEIGHTS].len != view[TARGETS].len)
        return 0;
    const Py_ssize_t entries = view[VALUES].len / item;
    if (!pass->indptr)
        return entries == pass->rows * pass->width;
    return view[INDPTR].len == 8 * (pass->rows + 1) && view[INDICES].len == 4 * entries &&
           pass->indptr[pass->rows] == entries;
}

static int hold(Term *term, PyObject *description)
{
    PyObject *array[BUFFERS];
    int loss;
    if (!PyArg_ParseTuple(description, "DinOOOOO", &term->scale, &loss, &term->pass.width,
                          &array[VALUES], &array[INDPTR], &array[INDICES], &array[TARGETS],
                          &array[WEIGHTS]))
        return 0;
    term->pass.loss = (Loss)loss;
    for (int i = 0; i < BUFFERS; i++) {
        int absent = array[i] == Py_None && (i == INDPTR || i == INDICES || i == WEIGHTS);
        if (!absent && PyObject_GetBuffer(array[i], &term->view[i], PyBUF_C_CONTIGUOUS))
            return 0;
    }
    return describe(&term->pass, term->view) || misfit();
}

static void release(PyObject *capsule)
{
    Sum *sum = PyCapsule_GetPointer(capsule, NULL);
    for (Py_ssize_t j = 0; j < sum->count; j++)
        for (int i = 0; i < BUFFERS; i++)
            PyBuffer_Release(&sum->term[j].view[i]);
    free(sum);
}

/* Returns 0, or -1 if it ran out of memory. `size` is that of one gradient with its loss. */
static int add_terms(const Sum *sum, const double *theta, double *out, Py_ssize_t size)
{
    /* Complex arithmetic on each row is several times slower, so a batch's gradient stays real. */
    double *gradient = sum->is_complex ? calloc(size, sizeof(double)) : NULL;
    int status = sum->is_complex && !gradient ? -1 : 0;
    for (const Term *term = sum->term; !status && term < sum->term + sum->count; term++) {
        Pass pass = term->pass;
        pass.theta = theta;
        pass.outputs = (size - 1) / (pass.width + 1);
        pass.scale = gradient ? 1 : term->scale.real;
        pass.out = gradient ? gradient : out;
        status = kernels[sum->kernel].run(&pass);
        const Py_complex scale = term->scale;
        for (Py_ssize_t i = 0; gradient && i < size; i++) {
            out[i] += scale.real * gradient[i];
            out[size + i] += scale.imag * gradient[i];
            gradient[i] = 0;
        }
    }
    free(gradient);
    return status;
}

static int fits(const Sum *sum, Py_ssize_t parameters, Py_ssize_t out_entries)
{
    for (Py_ssize_t j = 0; j < sum->count; j++) {
        const Pass *pass = &sum->term[j].pass;
        const Py_ssize_t outputs = parameters / (pass->width + 1);
        if (!outputs || parameters % (pass->width + 1) || (outputs > 1 && pass->loss != SOFTMAX))
            return 0;
    }
    return out_entries == (1 + sum->is_complex) * (parameters + 1);
}

static PyObject *evaluate(PyObject *capsule, PyObject *args)
{
    const Sum *sum = PyCapsule_GetPointer(capsule, NULL);
    Py_buffer theta, out;
    int add = 0;
    if (!PyArg_ParseTuple(args, "y*w*|p", &theta, &out, &add))
        return NULL;
    if (fits(sum, theta.len / 8, out.len / 8)) {
        PyThreadState *thread = PyEval_SaveThread();
        if (!add)
            memset(out.buf, 0, out.len);
        int status = add_terms(sum, theta.buf, out.buf, theta.len / 8 + 1);
        PyEval_RestoreThread(thread);
        if (status)
            PyErr_NoMemory();
    } else {
        misfit();
    }
    PyBuffer_Release(&theta);
    PyBuffer_Release(&out);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *bind(PyObject *Py_UNUSED(module), PyObject *args)
{
    static PyMethodDef method = {"evaluate", evaluate, METH_VARARGS, NULL};
    int kernel, is_complex;
    PyObject *terms;
    if (!PyArg_ParseTuple(args, "ipO!", &kernel, &is_complex, &PyTuple_Type, &terms))
        return NULL;
    if (kernel < 0 || kernel >= kernel_count)
        return misfit();
    const Py_ssize_t count = PyTuple_GET_SIZE(terms);
    Sum *sum = calloc(1, sizeof(Sum) + count * sizeof(Term));
    if (!sum)
        return PyErr_NoMemory();
    sum->kernel = kernel;
    sum->is_complex = is_complex;
    sum->count = count;
    PyObject *capsule = PyCapsule_New(sum, NULL, release);
    if (!capsule) {
        free(sum);
        return NULL;
    }
    Py_ssize_t held = 0;
    while (held < count && hold(&sum->term[held], PyTuple_GET_ITEM(terms, held)))
        held++;
    PyObject *function = held == count ? PyCFunction_New(&method, capsule) : NULL;
    Py_DECREF(capsule);
    return function;
}

static PyObject *instruction_sets(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(args))
{
    const char *format = kernel_count == 3 ? "(sss)" : kernel_count == 2 ? "(ss)" : "(s)";
    return Py_BuildValue(format, kernels[0].name, kernels[1].name, kernels[2].name);
}

static PyMethodDef methods[] = {
    {"bind", bind, METH_VARARGS, "Make a kernel for the scaled sum of some batches."},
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
