/* Read-only maps of files that may be cut short while they are in use.
 *
 * Touching a page past the end of its file raises SIGBUS, which would kill the process without a
 * word. The handler puts zeros in the map's place and counts the fault, for Python to report. */
#include "binding.h"

#include <signal.h>
#include <sys/mman.h>

/* Slots are reused and never freed, so the handler can walk them at any moment. */
typedef struct Slot {
    char *volatile start;
    volatile size_t length; /* 0 if the slot is free */
    struct Slot *next;
} Slot;

static Slot *volatile slots;
static volatile sig_atomic_t faults;
static struct sigaction displaced;

static void on_bus_error(int number, siginfo_t *info, void *Py_UNUSED(context))
{
    const int zeros = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED | MAP_NORESERVE;
    for (const Slot *slot = slots; slot && info->si_code > 0; slot = slot->next)
        if ((size_t)((char *)info->si_addr - slot->start) < slot->length) {
            faults++;
            if (mmap(slot->start, slot->length, PROT_READ, zeros, -1, 0) != MAP_FAILED)
                return;
        }
    sigaction(number, &displaced, NULL);
    raise(number);
}

/* At each new map, since MPI_Init and others install handlers of their own. */
static void install_handler(void)
{
    struct sigaction ours = {.sa_sigaction = on_bus_error, .sa_flags = SA_SIGINFO}, before;
    if (!sigaction(SIGBUS, &ours, &before) && before.sa_sigaction != on_bus_error)
        displaced = before;
}

static Slot *free_slot(void)
{
    Slot *slot = slots;
    while (slot && slot->length)
        slot = slot->next;
    if (!slot && (slot = calloc(1, sizeof(Slot)))) {
        slot->next = slots;
        slots = slot;
    }
    return slot;
}

typedef struct {
    PyObject_HEAD Slot *slot;
} Mapping;

static void unmap(PyObject *self)
{
    Slot *slot = ((Mapping *)self)->slot;
    const size_t length = slot->length;
    slot->length = 0;
    munmap(slot->start, length);
    PyObject_Free(self);
}

static int get_buffer(PyObject *self, Py_buffer *view, int flags)
{
    const Slot *slot = ((Mapping *)self)->slot;
    return PyBuffer_FillInfo(view, self, slot->start, slot->length, 1, flags);
}

PyTypeObject mapping_type = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "_native.Mapping",
    .tp_basicsize = sizeof(Mapping),
    .tp_dealloc = unmap,
    .tp_as_buffer = &(PyBufferProcs){.bf_getbuffer = get_buffer},
    .tp_flags = Py_TPFLAGS_DEFAULT,
};

static PyObject *map_file(PyObject *Py_UNUSED(module), PyObject *args)
{
    int descriptor;
    long long offset;
    Py_ssize_t length;
    if (!PyArg_ParseTuple(args, "iLn", &descriptor, &offset, &length))
        return NULL;
    char *start = mmap(NULL, length, PROT_READ, MAP_SHARED, descriptor, offset);
    if (start == MAP_FAILED)
        return PyErr_SetFromErrno(PyExc_OSError);
    Slot *slot = free_slot();
    Mapping *mapping = slot ? PyObject_New(Mapping, &mapping_type) : NULL;
    if (!mapping) {
        munmap(start, length);
        return PyErr_NoMemory();
    }
    install_handler();
    slot->start = start;
    slot->length = length;
    mapping->slot = slot;
    return (PyObject *)mapping;
}

static PyObject *map_faults(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(args))
{
    return PyLong_FromLong(faults);
}

PyMethodDef mapping_methods[] = {
    {"map_file", map_file, METH_VARARGS, NULL},
    {"map_faults", map_faults, METH_NOARGS, NULL},
    {NULL, NULL, 0, NULL},
};
