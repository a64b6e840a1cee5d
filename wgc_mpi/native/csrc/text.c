/* Loops over text. native/text.py sizes their arrays, and design/level_index.py the hash table. */
#include "binding.h"

/* A count that fits a byte lets the compiler compare many at once. */
static Py_ssize_t count_equal(const char *text, Py_ssize_t size, char byte)
{
    Py_ssize_t total = 0, i = 0;
    for (; i + 128 <= size; i += 128) {
        uint8_t count = 0;
        for (int j = 0; j < 128; j++)
            count += text[i + j] == byte;
        total += count;
    }
    while (i < size)
        total += text[i++] == byte;
    return total;
}

static PyObject *count_bytes(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer text;
    Py_ssize_t count;
    char byte;
    if (!PyArg_ParseTuple(args, "y*c", &text, &byte))
        return NULL;
    WITHOUT_GIL(count = count_equal(text.buf, text.len, byte));
    PyBuffer_Release(&text);
    return PyLong_FromSsize_t(count);
}

static int follow_quotes(const char *text, Py_ssize_t size, const char *is_mark, char *ends_record)
{
    int is_padded = 0, at_start = 1, after_space = 0;
    for (Py_ssize_t i = 0; i < size; i++) {
        const unsigned char c = text[i];
        if (c == '"' && at_start) {
            is_padded |= after_space;
            for (i++; i < size && (text[i] != '"' || (i + 1 < size && text[i + 1] == '"')); i++)
                if (text[i] == '"')
                    i++;
                else if (text[i] == '\n')
                    *ends_record++ = 0;
        }
        ends_record += c == '\n';
        after_space = c == ' ' && !is_mark[c];
        at_start = is_mark[c] | (at_start & after_space);
    }
    return is_padded;
}

static PyObject *find_quoting(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer view[3], *text = view, *marks = view + 1, *ends_record = view + 2;
    char is_mark[256] = {0};
    int is_padded;
    if (!PyArg_ParseTuple(args, "y*y*w*", text, marks, ends_record))
        return NULL;
    for (Py_ssize_t i = 0; i < marks->len; i++)
        is_mark[((const unsigned char *)marks->buf)[i]] = 1;
    WITHOUT_GIL(is_padded = follow_quotes(text->buf, text->len, is_mark, ends_record->buf));
    Py_DECREF(finish(view, 3, 1));
    return PyBool_FromLong(is_padded);
}

enum { TEXT, LINES, INDPTR, INDICES, LABELS, LABEL_ENDS, VALUES, VALUE_ENDS, ARRAYS };

static const char *after_spaces(const char *at)
{
    while (*at == ' ' || *at == '\t')
        at++;
    return at;
}

/* Append the word at `at` as string number `count`, and return its end. */
static const char *copy_word(const char *at, char *words, int32_t *ends, Py_ssize_t count)
{
    char *out = words + ends[count];
    while (*at > ' ' && *at != ':')
        *out++ = *at++;
    ends[count + 1] = out - words;
    return at;
}

/* The text ends with a line feed, which stops every inner loop. */
static Py_ssize_t cut_lines(const Py_buffer *view)
{
    int64_t *lines = view[LINES].buf, *indptr = view[INDPTR].buf;
    int32_t *indices = view[INDICES].buf;
    const char *at = view[TEXT].buf, *end = at + view[TEXT].len;
    Py_ssize_t rows = 0, entries = 0;
    for (int64_t line = 0; at < end; line++, at++) {
        if (*(at = after_spaces(at)) == '\n')
            continue;
        at = copy_word(at, view[LABELS].buf, view[LABEL_ENDS].buf, rows);
        for (int64_t last = -1, index; *(at = after_spaces(at)) != '\n'; last = index) {
            const char *digits = at;
            for (index = 0; *at >= '0' && *at <= '9' && at - digits < 9; at++)
                index = 10 * index + (*at - '0');
            if (at == digits || *at != ':' || index <= last)
                return -1;
            indices[entries] = index;
            at = copy_word(at + 1, view[VALUES].buf, view[VALUE_ENDS].buf, entries++);
        }
        lines[rows++] = line;
        indptr[rows] = entries;
    }
    return rows;
}

static PyObject *cut_entries(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer v[ARRAYS];
    Py_ssize_t rows = -1;
    if (!PyArg_ParseTuple(args, "y*w*w*w*w*w*w*w*", v, v + 1, v + 2, v + 3, v + 4, v + 5, v + 6, v + 7))
        return NULL;
    if (v[TEXT].len && ((const char *)v[TEXT].buf)[v[TEXT].len - 1] == '\n')
        WITHOUT_GIL(rows = cut_lines(v));
    Py_DECREF(finish(v, ARRAYS, 1));
    return PyLong_FromSsize_t(rows);
}

typedef struct {
    const int64_t *offsets;
    const char *bytes;
    Py_ssize_t count;
} Strings;

static uint64_t hash_of(const Strings *strings, Py_ssize_t number)
{
    const char *at = strings->bytes + strings->offsets[number];
    int64_t left = strings->offsets[number + 1] - strings->offsets[number];
    uint64_t hash = left;
    for (uint64_t word; left > 0; left -= 8, at += 8) {
        word = 0;
        if (left >= 8)
            memcpy(&word, at, 8);
        for (int i = 0; left < 8 && i < left; i++)
            word = word << 8 | (unsigned char)at[i];
        hash = (hash ^ hash >> 32 ^ word) * 0x9E3779B97F4A7C15;
    }
    return (hash ^ hash >> 32) * 0xBF58476D1CE4E5B9 >> 32;
}

static int are_equal(const Strings *a, Py_ssize_t i, const Strings *b, Py_ssize_t j)
{
    const int64_t length = a->offsets[i + 1] - a->offsets[i];
    return length == b->offsets[j + 1] - b->offsets[j] &&
           !memcmp(a->bytes + a->offsets[i], b->bytes + b->offsets[j], length);
}

enum { AT_ONCE = 32 };

/* Open addressing: a slot holds a level's number, or -1. Without `found`, the words are entered.
 * A look-up misses the cache three times, so each of these is asked for many words at once. */
static void probe(int32_t *slots, uint64_t mask, const Strings *levels, const Strings *words,
                  int32_t *found)
{
    for (Py_ssize_t first = 0; first < words->count; first += AT_ONCE) {
        const int count = words->count - first < AT_ONCE ? words->count - first : AT_ONCE;
        uint64_t starts[AT_ONCE];
        for (int k = 0; k < count; k++)
            __builtin_prefetch(slots + (starts[k] = hash_of(words, first + k) & mask));
        for (int k = 0; found && k < count; k++)
            __builtin_prefetch(levels->offsets + slots[starts[k]]);
        for (int k = 0; found && k < count; k++)
            if (slots[starts[k]] >= 0)
                __builtin_prefetch(levels->bytes + levels->offsets[slots[starts[k]]]);
        for (Py_ssize_t i = first; i < first + count; i++) {
            uint64_t slot = starts[i - first];
            while (slots[slot] >= 0 && !(found && are_equal(levels, slots[slot], words, i)))
                slot = (slot + 1) & mask;
            if (found)
                found[i] = slots[slot];
            else
                slots[slot] = i;
        }
    }
}

static PyObject *probe_levels(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer v[6] = {0}, *slots = v, *found = v + 5;
    if (!PyArg_ParseTuple(args, "w*y*y*|y*y*w*", slots, v + 1, v + 2, v + 3, v + 4, found))
        return NULL;
    const Strings levels = {v[1].buf, v[2].buf, v[1].len / 8 - 1};
    const Strings words = {v[3].buf, v[4].buf, v[3].len / 8 - 1};
    const Py_ssize_t size = slots->len / 4;
    const int fits = size > levels.count && !(size & (size - 1)) &&
                     (!v[3].obj || found->len == 4 * words.count);
    if (fits && !(v[3].obj && !words.count))
        WITHOUT_GIL(probe(slots->buf, size - 1, &levels, v[3].obj ? &words : &levels, found->buf));
    return finish(v, 6, fits);
}

PyMethodDef text_methods[] = {
    {"count_bytes", count_bytes, METH_VARARGS, NULL},
    {"find_quoting", find_quoting, METH_VARARGS, NULL},
    {"cut_entries", cut_entries, METH_VARARGS, NULL},
    {"probe_levels", probe_levels, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
