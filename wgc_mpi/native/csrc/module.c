/* The module, and the binding of the kernel. kernel.py vouches for indices and codes. */
#include "binding.h"
#include "sum.h"

#include <fenv.h>

const InstructionSet *kernels[3];
static int kernel_count;

static void find_kernels(void)
{
    kernel_count = 0;
#if defined(__x86_64__) && !defined(WITHOUT_AVX512)
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
        kernels[kernel_count++] = &avx512;
#endif
#if defined(__x86_64__) && !defined(WITHOUT_AVX2)
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        kernels[kernel_count++] = &avx2;
#endif
    kernels[kernel_count++] = &baseline;
}

enum { VALUES, INDPTR, INDICES, CODES, PLACES, TARGETS, WEIGHTS, OFFSETS, FOLDS, BUFFERS };

/* A sum whose buffers stay held, as asking for them costs more than a small pass. */
typedef struct {
    Sum sum;
    Term *terms;
    Py_buffer views[][BUFFERS];
} Bound;

/* Complete `pass` from the buffers, and say whether their sizes agree. */
static int describe(Pass *pass, const Py_buffer *view)
{
    if (pass->width < 1 || !find_storage(&view[VALUES], &pass->storage))
        return 0;
    pass->rows = view[TARGETS].len / 8;
    pass->values = view[VALUES].buf;
    pass->indptr = view[INDPTR].buf;
    pass->indices = view[INDICES].buf;
    pass->codes = view[CODES].buf;
    pass->places = view[PLACES].buf;
    pass->numeric = pass->codes ? view[PLACES].len / 4 : pass->width;
    pass->texts = pass->rows ? view[CODES].len / 4 / pass->rows : 0;
    pass->targets = view[TARGETS].buf;
    pass->weights = view[WEIGHTS].buf;
    pass->offsets = view[OFFSETS].buf;
    pass->folds = view[FOLDS].buf;

    for (int i = WEIGHTS; i < BUFFERS; i++)
        if (view[i].buf && view[i].len != view[TARGETS].len)
            return 0;
    if (pass->models < 1 || (pass->models > 1 && !pass->folds))
        return 0;
    const Py_ssize_t entries = view[VALUES].len / view[VALUES].itemsize;
    if (!pass->indptr)
        return entries == pass->rows * pass->numeric &&
               view[CODES].len == 4 * pass->rows * pass->texts;
    return view[INDPTR].len == 8 * (pass->rows + 1) && view[INDICES].len == 4 * entries &&
           pass->indptr[pass->rows] == entries;
}

static int hold(Term *term, Py_buffer *view, PyObject *description)
{
    PyObject *array[BUFFERS];
    Py_complex scale;
    int loss;
    if (!PyArg_ParseTuple(description, "DnidnnOOOOOOOOO", &scale, &term->subtotal, &loss,
                          &term->pass.parameter, &term->pass.models, &term->pass.width,
                          &array[VALUES], &array[INDPTR], &array[INDICES], &array[CODES],
                          &array[PLACES], &array[TARGETS], &array[WEIGHTS], &array[OFFSETS],
                          &array[FOLDS]))
        return 0;
    term->pass.loss = (Loss)loss;
    term->real = scale.real;
    term->imaginary = scale.imag;
    for (int i = 0; i < BUFFERS; i++) {
        int absent = array[i] == Py_None && i != VALUES && i != TARGETS;
        if (!absent && PyObject_GetBuffer(array[i], &view[i], PyBUF_C_CONTIGUOUS))
            return 0;
    }
    return describe(&term->pass, view) || misfit();
}

static void release(PyObject *capsule)
{
    Bound *bound = PyCapsule_GetPointer(capsule, NULL);
    for (Py_ssize_t j = 0; j < bound->sum.count; j++)
        for (int i = 0; i < BUFFERS; i++)
            PyBuffer_Release(&bound->views[j][i]);
    free(bound->terms);
    free(bound);
}

static int fits(const Sum *sum, Py_ssize_t parameters, Py_ssize_t out_entries)
{
    for (Py_ssize_t j = 0; j < sum->count; j++) {
        const Pass *pass = &sum->terms[j].pass;
        const Py_ssize_t size = pass->models * (pass->width + 1), classes = parameters / size;
        if (!classes || parameters % size || (classes > 1 && pass->loss != SOFTMAX))
            return 0;
        if (out_entries != (1 + sum->is_complex) * (parameters + losses_of(pass)))
            return 0;
    }
    return 1;
}

static int has_room(const Sum *sum, Py_ssize_t parameters, Py_ssize_t predictions)
{
    const Pass *pass = &sum->terms[0].pass;
    return sum->count == 1 && predictions == parameters / (pass->width + 1) * pass->rows;
}

static PyObject *evaluate(PyObject *capsule, PyObject *args)
{
    const Sum *sum = &((Bound *)PyCapsule_GetPointer(capsule, NULL))->sum;
    Py_buffer theta, out, predictions = {0};
    int add = 0;
    if (!PyArg_ParseTuple(args, "y*w*|pw*", &theta, &out, &add, &predictions))
        return NULL;
    if (fits(sum, theta.len / 8, out.len / 8) &&
        (!predictions.buf || has_room(sum, theta.len / 8, predictions.len / 8))) {
        PyThreadState *thread = PyEval_SaveThread();
        if (!add)
            memset(out.buf, 0, out.len);
        const Py_ssize_t size = out.len / 8 / (1 + sum->is_complex);
        int status = size && add_terms(sum, theta.buf, out.buf, size, predictions.buf);
        PyEval_RestoreThread(thread);
        if (status)
            PyErr_NoMemory();
    } else {
        misfit();
    }
    PyBuffer_Release(&theta);
    PyBuffer_Release(&out);
    PyBuffer_Release(&predictions);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *bind(PyObject *Py_UNUSED(module), PyObject *args)
{
    static PyMethodDef method = {"evaluate", evaluate, METH_VARARGS, NULL};
    int kernel, is_complex, threads;
    PyObject *described;
    if (!PyArg_ParseTuple(args, "ipiO!", &kernel, &is_complex, &threads, &PyTuple_Type, &described))
        return NULL;
    if (kernel < 0 || kernel >= kernel_count)
        return misfit();
    const Py_ssize_t count = PyTuple_GET_SIZE(described);
    Bound *bound = calloc(1, sizeof(Bound) + count * sizeof bound->views[0]);
    Term *terms = calloc(count + 1, sizeof(Term));
    PyObject *capsule = bound && terms ? PyCapsule_New(bound, NULL, release) : NULL;
    if (!capsule) {
        free(bound);
        free(terms);
        return PyErr_NoMemory();
    }
    bound->terms = terms;
    bound->sum = (Sum){kernels[kernel], terms, count, is_complex, threads};
    Py_ssize_t j = 0;
    while (j < count && hold(&terms[j], bound->views[j], PyTuple_GET_ITEM(described, j)))
        j++;
    PyObject *function = j == count ? PyCFunction_New(&method, capsule) : NULL;
    Py_DECREF(capsule);
    return function;
}

static PyObject *instruction_sets(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(args))
{
    const char *format = kernel_count == 3 ? "(sss)" : kernel_count == 2 ? "(ss)" : "(s)";
    const char *names[3] = {0};
    for (int i = 0; i < kernel_count; i++)
        names[i] = kernels[i]->name;
    return Py_BuildValue(format, names[0], names[1], names[2]);
}

/* _native.pyi describes them. */
static PyMethodDef methods[] = {
    {"bind", bind, METH_VARARGS, NULL},
    {"instruction_sets", instruction_sets, METH_NOARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, .m_name = "_native", .m_size = -1, .m_methods = methods};

/* Some linker flags add start-up code that makes the whole process flush tiny numbers to zero. This
 * runs before that code, and the module's initialization undoes it. */
static fenv_t arithmetic;
__attribute__((constructor(101))) static void note_arithmetic(void) { fegetenv(&arithmetic); }

#ifdef WITHOUT_BFLOAT
int add_bfloat_methods(PyObject *Py_UNUSED(module)) { return 0; }
#endif

PyMODINIT_FUNC PyInit__native(void)
{
    fesetenv(&arithmetic);
    find_kernels();
    PyObject *module = PyType_Ready(&mapping_type) ? NULL : PyModule_Create(&definition);
    if (module && (PyModule_AddFunctions(module, loop_methods) ||
                   PyModule_AddFunctions(module, one_hot_methods) ||
                   PyModule_AddFunctions(module, level_methods) ||
                   PyModule_AddFunctions(module, text_methods) ||
                   PyModule_AddFunctions(module, curvature_methods) ||
                   PyModule_AddFunctions(module, reply_methods) ||
                   PyModule_AddFunctions(module, mapping_methods) || add_bfloat_methods(module)))
        Py_CLEAR(module);
    return module;
}
