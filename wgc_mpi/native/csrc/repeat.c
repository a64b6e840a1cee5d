/* A worker's answer to an order that is like its last one, with no Python in between.
 * Where ranks share a core, the interpreter starts each task with cold caches, and then costs
 * several times as much as the messages. The headers are those of engine/protocol.py. */
#include "binding.h"

#include <sched.h>
#include <time.h>

enum { ORDER_KIND, ORDER_ROUND, ORDER_FIRST, ORDER_STOP, ORDER_SIZE, ORDER_HEADER };
enum { REPLY_ROUND = 1, REPLY_SECONDS = 3, REPLY_WORK, REPLY_HEADER = 6 };
enum { MAILBOX, REPLY, ARGUMENT, VIEWS };
#define OWN (-1)
#define EAGER_TESTS 50

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

/* The truth of a call's result, or -1 if it raised. */
static int call(PyObject *function)
{
    PyObject *result = PyObject_CallNoArgs(function);
    const int truth = result ? result == Py_True : -1;
    Py_XDECREF(result);
    return truth;
}

static int wait_briefly(PyObject *test, double seconds)
{
    double deadline = 0;
    for (int tests = 1;; tests++) {
        const int status = call(test);
        if (status)
            return status;
        if (tests == EAGER_TESTS)
            deadline = now() + seconds;
        if (tests > EAGER_TESTS && (sched_yield(), now() > deadline))
            return 0;
    }
}

static PyObject *repeat_sum(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *start_receive, *test_receive, *start_send, *test_send, *compute, *arguments;
    Py_buffer view[VIEWS];
    double kind, work, patience;
    if (!PyArg_ParseTuple(args, "OOOOy*w*w*ddOO!d", &start_receive, &test_receive, &start_send,
                          &test_send, &view[MAILBOX], &view[REPLY], &view[ARGUMENT], &kind, &work,
                          &compute, &PyTuple_Type, &arguments, &patience))
        return NULL;
    const double *order = view[MAILBOX].buf;
    double *reply = view[REPLY].buf;
    const Py_ssize_t size = view[ARGUMENT].len / 8;
    const int fits = view[MAILBOX].len >= 8 * (ORDER_HEADER + size) &&
                     view[REPLY].len >= 8 * REPLY_HEADER;
    while (fits && !call(start_receive) && !PyErr_CheckSignals() &&
           wait_briefly(test_receive, patience) > 0 && wait_briefly(test_send, patience) > 0) {
        if (order[ORDER_KIND] != kind || order[ORDER_FIRST] != OWN || order[ORDER_SIZE] != size)
            break;
        memcpy(view[ARGUMENT].buf, order + ORDER_HEADER, 8 * size);
        const double started = now();
        PyObject *result = PyObject_Call(compute, arguments, NULL);
        if (!result) {
            /* The order is still in the mailbox. The worker's own loop meets the error again. */
            if (PyErr_ExceptionMatches(PyExc_Exception))
                PyErr_Clear();
            break;
        }
        Py_DECREF(result);
        reply[REPLY_ROUND] = order[ORDER_ROUND];
        reply[REPLY_SECONDS] = now() - started;
        reply[REPLY_WORK] += work;
        if (call(start_send))
            break;
    }
    PyObject *none = finish(view, VIEWS, fits);
    if (PyErr_Occurred())
        Py_CLEAR(none);
    return none;
}

PyMethodDef repeat_methods[] = {
    {"repeat_sum", repeat_sum, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
