/* Terms are cut into pieces by their size alone, and the pieces' results are added in order.
 * So the sum is the same bit for bit on any number of threads. */
#include "sum.h"

#include <pthread.h>
#include <stdlib.h>

#define PIECE_VALUES (1 << 19)
#define PIECE_GRADIENTS 12 /* a piece holds this many times the values of its result, or more */
#define MOST_THREADS 1024
/* Results wait for their turn in slots, so that one slow thread does not stop the others. */
#define SLOTS_A_THREAD 16
#define SLOT_VALUES (1 << 20) /* in all, unless one slot for each thread takes more */

typedef struct {
    const Sum *sum;
    const double *theta;
    double *out, *predictions;
    ptrdiff_t size;
    pthread_mutex_t lock;
    pthread_cond_t turn;
    ptrdiff_t term, row;    /* where the next piece starts */
    ptrdiff_t taken, added; /* pieces so far */
    ptrdiff_t slots;
    double *gradients;
    double *subtotal;
    ptrdiff_t open_subtotal;
    const Term **finished; /* for each slot, the term of the result that waits in it */
    int has_failed;
} Work;

static ptrdiff_t values_of(const Pass *pass)
{
    return pass->indptr ? pass->indptr[pass->rows] : pass->rows * (pass->numeric + pass->texts);
}

static ptrdiff_t piece_values(ptrdiff_t size)
{
    return PIECE_GRADIENTS * size > PIECE_VALUES ? PIECE_GRADIENTS * size : PIECE_VALUES;
}

/* The term of the next piece, or NULL after the last. The caller holds the lock. */
static const Term *take_piece(Work *work, Pass *piece)
{
    for (; work->term < work->sum->count; work->term++, work->row = 0) {
        const Term *term = &work->sum->terms[work->term];
        const Pass *whole = &term->pass;
        const ptrdiff_t first = work->row, left = whole->rows - first;
        /* A term without weight counts for nothing, even if its loss overflows. */
        if (!left || !(term->real || term->imaginary))
            continue;
        const ptrdiff_t rows = whole->rows / (values_of(whole) / piece_values(work->size) + 1) + 1;
        const ptrdiff_t item = whole->storage == UINT8 ? 1 : whole->storage == FLOAT32 ? 4 : 8;
        *piece = *whole;
        piece->rows = rows < left ? rows : left;
        piece->targets += first;
        piece->predictions = work->predictions ? work->predictions + first : NULL;
        piece->prediction_stride = whole->rows;
        if (piece->weights)
            piece->weights += first;
        if (piece->offsets)
            piece->offsets += first;
        if (piece->folds)
            piece->folds += first;
        if (piece->codes)
            piece->codes += first * whole->texts;
        if (piece->indptr)
            piece->indptr += first;
        else
            piece->values += first * whole->numeric * item;
        work->row += piece->rows;
        return term;
    }
    return NULL;
}

static void close_subtotal(Work *work)
{
    double *restrict out = work->out, *restrict subtotal = work->subtotal;
    for (ptrdiff_t i = 0, size = work->open_subtotal ? work->size : 0; i < size; i++) {
        out[i] += subtotal[i];
        subtotal[i] = 0;
    }
}

/* Complex arithmetic on each row is several times slower, so a piece's gradient stays real. */
static void move_gradient(Work *work, const Term *term, double *restrict gradient)
{
    const ptrdiff_t size = work->size;
    const double real = term->real, imaginary = term->imaginary;
    if (term->subtotal != work->open_subtotal)
        close_subtotal(work);
    work->open_subtotal = term->subtotal;
    if (work->sum->is_complex)
        for (ptrdiff_t i = 0; i < size; i++)
            work->out[size + i] += imaginary * gradient[i];
    double *restrict out = term->subtotal ? work->subtotal : work->out;
    for (ptrdiff_t i = 0; i < size; i++) {
        out[i] += real * gradient[i];
        gradient[i] = 0;
    }
}

static void *work_on(void *shared)
{
    Work *work = shared;
    Pass piece;
    pthread_mutex_lock(&work->lock);
    for (;;) {
        while (work->taken - work->added == work->slots)
            pthread_cond_wait(&work->turn, &work->lock);
        const Term *term = take_piece(work, &piece);
        if (!term)
            break;
        ptrdiff_t slot = work->taken++ % work->slots;
        pthread_mutex_unlock(&work->lock);
        piece.theta = work->theta;
        piece.outputs = (work->size - losses_of(&piece)) / (piece.width + 1);
        piece.out = work->gradients + slot * work->size;
        const int status = work->sum->kernel->run(&piece);
        pthread_mutex_lock(&work->lock);
        work->has_failed |= status != 0;
        work->finished[slot] = term;
        for (; work->finished[slot = work->added % work->slots]; work->added++) {
            move_gradient(work, work->finished[slot], work->gradients + slot * work->size);
            work->finished[slot] = NULL;
        }
        pthread_cond_broadcast(&work->turn);
    }
    pthread_mutex_unlock(&work->lock);
    return NULL;
}

static ptrdiff_t least(ptrdiff_t a, ptrdiff_t b) { return a < b ? a : b; }

int add_terms(const Sum *sum, const double *theta, double *out, ptrdiff_t size,
              double *predictions)
{
    Work work = {sum, theta, out, predictions, size, PTHREAD_MUTEX_INITIALIZER,
                 PTHREAD_COND_INITIALIZER};
    ptrdiff_t values = 0;
    for (ptrdiff_t j = 0; j < sum->count; j++)
        values += values_of(&sum->terms[j].pass);
    const ptrdiff_t most = sum->threads > 1 ? least(sum->threads, MOST_THREADS) : 1;
    const ptrdiff_t helpers = least(most - 1, values / piece_values(size));
    work.slots = 1 + helpers + least(helpers * SLOTS_A_THREAD, SLOT_VALUES / size);
    const int has_subtotals = sum->count && sum->terms[0].subtotal;
    work.gradients = calloc((work.slots + has_subtotals) * size, sizeof(double));
    work.finished = calloc(work.slots, sizeof(Term *));
    if (!(work.has_failed = !work.gradients || !work.finished)) {
        work.subtotal = work.gradients + work.slots * size;
        pthread_t threads[MOST_THREADS];
        int started = 0;
        /* Where the system refuses a thread, the others do its part. */
        while (started < helpers && !pthread_create(&threads[started], NULL, work_on, &work))
            started++;
        work_on(&work);
        while (started)
            pthread_join(threads[--started], NULL);
        close_subtotal(&work);
    }
    free(work.gradients);
    free(work.finished);
    return -work.has_failed;
}
