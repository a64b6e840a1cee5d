/* Products of bfloat16 rows, summed in float32. BLAS offers NumPy nothing of the kind, and where the
 * processor has the instruction it is twice as fast as float32. */
#include "binding.h"

#if defined(__x86_64__) && (__GNUC__ >= 11 || __clang_major__ >= 16)
#include <immintrin.h>

#define TARGET __attribute__((target("avx512f,avx512bw,avx512dq,avx512bf16")))
#define UNROLL _Pragma("GCC unroll 8")

/* A strip is so many columns of up to DEPTH rows, with each two rows' entries side by side. */
enum { STRIP = 32, DEPTH = 1024, TILE = 8 };

typedef struct {
    const uint16_t *rows;
    ptrdiff_t count, order, first, end; /* the panel has the rows from `first` to `end` */
    double factor;
    double *out;
} Panel;

static ptrdiff_t least(ptrdiff_t a, ptrdiff_t b) { return a < b ? a : b; }
static uint32_t first_bits(ptrdiff_t count) { return count >= 32 ? ~0u : (1u << count) - 1; }

static TARGET void pack(const Panel *p, ptrdiff_t top, ptrdiff_t depth, ptrdiff_t column,
                        uint32_t *strip)
{
    const __mmask32 inside = first_bits(p->order - column);
    const uint16_t *row = p->rows + top * p->order + column;
    for (ptrdiff_t k = 0; k < depth; k += 2, row += 2 * p->order, strip += STRIP) {
        const __m512i even = _mm512_maskz_loadu_epi16(inside, row);
        const __m512i odd = _mm512_maskz_loadu_epi16(k + 1 < depth ? inside : 0, row + p->order);
        __builtin_prefetch(row + 2 * STRIP, 0, 2);
        __builtin_prefetch(row + p->order + 2 * STRIP, 0, 2);
#define PAIRS(half)                                                                                \
    (_mm512_cvtepu16_epi32(_mm512_extracti64x4_epi64(even, half)) |                                \
     _mm512_slli_epi32(_mm512_cvtepu16_epi32(_mm512_extracti64x4_epi64(odd, half)), 16))
        _mm512_store_si512(strip, PAIRS(0));
        _mm512_store_si512(strip + STRIP / 2, PAIRS(1));
    }
}

static TARGET void add_tile(const Panel *p, const uint32_t *left, const uint32_t *right,
                            ptrdiff_t pairs, ptrdiff_t row, ptrdiff_t column)
{
    __m512 sums[TILE][2] = {{{0}}};
    for (ptrdiff_t k = 0; k < pairs; k++, left += STRIP, right += STRIP) {
        const __m512bh low = (__m512bh)_mm512_load_si512(right);
        const __m512bh high = (__m512bh)_mm512_load_si512(right + STRIP / 2);
        UNROLL for (int r = 0; r < TILE; r++) {
            const __m512bh own = (__m512bh)_mm512_set1_epi32(left[r]);
            sums[r][0] = _mm512_dpbf16_ps(sums[r][0], own, low);
            sums[r][1] = _mm512_dpbf16_ps(sums[r][1], own, high);
        }
    }
    float tile[TILE][STRIP];
    UNROLL for (int r = 0; r < TILE; r++) {
        _mm512_storeu_ps(tile[r], sums[r][0]);
        _mm512_storeu_ps(tile[r] + STRIP / 2, sums[r][1]);
    }
    const ptrdiff_t columns = least(STRIP, p->order - column);
    for (ptrdiff_t r = 0; r < least(TILE, p->end - row); r++) {
        double *out = p->out + (row + r - p->first) * (p->order - p->first) + column - p->first;
        for (ptrdiff_t c = 0; c < columns; c++)
            out[c] += p->factor * tile[r][c];
    }
}

static TARGET int add_panel(const Panel *p)
{
    const ptrdiff_t own = (p->end - p->first + STRIP - 1) / STRIP;
    const ptrdiff_t size = (least(p->count, DEPTH) + 1) / 2 * STRIP;
    uint32_t *strips;
    if (posix_memalign((void **)&strips, 64, (own + 1) * size * sizeof *strips))
        return -1;
    for (ptrdiff_t top = 0; top < p->count; top += DEPTH) {
        const ptrdiff_t depth = least(DEPTH, p->count - top);
        for (ptrdiff_t s = 0, column = p->first; column < p->order; s++, column += STRIP) {
            uint32_t *right = strips + least(s, own) * size;
            pack(p, top, depth, column, right);
            /* Tiles below the diagonal are never read, so each needs only strips up to its own. */
            for (ptrdiff_t r = 0; p->first + r < least(p->end, column + STRIP); r += TILE)
                add_tile(p, strips + r / STRIP * size + r % STRIP, right, (depth + 1) / 2,
                         p->first + r, column);
        }
    }
    free(strips);
    return 0;
}

static PyObject *add_bfloat_panel(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer view[2];
    Panel p;
    int status = 0;
    if (!PyArg_ParseTuple(args, "y*nnndw*", view, &p.order, &p.first, &p.end, &p.factor, view + 1))
        return NULL;
    const int fits = 0 <= p.first && p.first < p.end && p.end <= p.order &&
                     view[1].len == 8 * (p.end - p.first) * (p.order - p.first);
    if (fits) {
        p.rows = view[0].buf;
        p.count = view[0].len / 2 / p.order;
        p.out = view[1].buf;
        WITHOUT_GIL(status = add_panel(&p));
    }
    PyObject *result = finish(view, 2, fits);
    return status ? (Py_DECREF(result), PyErr_NoMemory()) : result;
}

int add_bfloat_methods(PyObject *module)
{
    static PyMethodDef methods[] = {{"add_bfloat_panel", add_bfloat_panel, METH_VARARGS, NULL},
                                    {NULL, NULL, 0, NULL}};
    const int can = __builtin_cpu_supports("avx512bf16") && __builtin_cpu_supports("avx512bw") &&
                    __builtin_cpu_supports("avx512dq");
    return can ? PyModule_AddFunctions(module, methods) : 0;
}
#else
int add_bfloat_methods(PyObject *Py_UNUSED(module)) { return 0; }
#endif
