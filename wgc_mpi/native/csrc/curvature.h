/* What a Hessian is made of, and the inner loop of a step under L1. glm/gram.py and
 * solvers/lasso.py have the twins. Products of dense matrices are left to BLAS. */

INLINE void measure_typed_rows(const Standardized *s, double *norms, Storage type)
{
    const ptrdiff_t width = s->width, whole = width / LANES * LANES;
    for (ptrdiff_t i = 0; i < s->rows; i++) {
        const char *row = s->values + i * width * item_size(type);
        Vector squares = {0};
        double rest = 0;
        for (ptrdiff_t j = 0; j < whole; j += LANES) {
            const Vector x = (widen(row, j, type) - load(s->shift + j)) * load(s->scale + j);
            squares += x * x;
        }
        for (ptrdiff_t j = whole; j < width; j++) {
            const double x = (widen_one(row, j, type) - s->shift[j]) * s->scale[j];
            rest += x * x;
        }
        norms[i] = sum_lanes(squares) + rest;
    }
}

static TARGET void measure_rows(const Standardized *s, double *norms)
{
    s->storage == UINT8     ? measure_typed_rows(s, norms, UINT8)
    : s->storage == FLOAT32 ? measure_typed_rows(s, norms, FLOAT32)
                            : measure_typed_rows(s, norms, FLOAT64);
}

INLINE double sign_of_row(uint64_t i)
{
    i = (i + 1) * 0x9E3779B97F4A7C15;
    return 1 - 2 * (double)(int64_t)((i ^ i >> 29) * 0xBF58476D1CE4E5B9 >> 63);
}

INLINE uint16_t to_bfloat(float x)
{
    uint32_t bits;
    memcpy(&bits, &x, sizeof bits);
    return (bits + 0x8000) >> 16;
}

INLINE void move_sum(const Standardized *s, const Sketch *sketch, ptrdiff_t number,
                     double *restrict sum)
{
    const ptrdiff_t width = s->width, first = number * (width + 1);
    const double *restrict scale = s->scale;
    if (sketch->is_short) {
        uint16_t *restrict out = (uint16_t *)sketch->out + first;
        for (ptrdiff_t j = 0; j < width; j++)
            out[j] = to_bfloat(sum[j] * scale[j]);
        out[width] = to_bfloat(sum[width]);
    } else {
        double *restrict out = (double *)sketch->out + first;
        for (ptrdiff_t j = 0; j < width; j++)
            out[j] = sum[j] * scale[j];
        out[width] = sum[width];
    }
    memset(sum, 0, (width + 1) * sizeof *sum);
}

INLINE ptrdiff_t sketch_typed_rows(const Standardized *s, const Sketch *sketch, double *sum,
                                   Storage type)
{
    const ptrdiff_t width = s->width, whole = width / LANES * LANES;
    const double *shift = s->shift, least = sketch->least_taken;
    /* The draw starts from digits of the data, so every holder of these rows draws the same. */
    double filled = 0, owed = s->rows ? least * fmod(1024 * sketch->norms[0], 1) : 0;
    ptrdiff_t count = 0;
    for (ptrdiff_t i = 0; i < s->rows; i++) {
        double weight = sketch->weights[i], own = weight * sketch->norms[i];
        if (own < least) {
            if ((owed += own) < least)
                continue;
            owed -= least;
            own = least;
            weight = least / sketch->norms[i];
        } else if (weight == 0) {
            continue;
        }
        if (count == sketch->capacity)
            return -1;
        const char *row = s->values + i * width * item_size(type);
        const double factor = sign_of_row(i) * __builtin_sqrt(weight);
        for (ptrdiff_t j = 0; j < whole; j += LANES)
            store(sum + j, load(sum + j) + factor * (widen(row, j, type) - load(shift + j)));
        for (ptrdiff_t j = whole; j < width; j++)
            sum[j] += factor * (widen_one(row, j, type) - shift[j]);
        sum[width] += factor;
        if ((filled += own + sketch->least_load) >= 1) {
            move_sum(s, sketch, count++, sum);
            filled = 0;
        }
    }
    if (filled != 0)
        move_sum(s, sketch, count++, sum);
    return count;
}

static TARGET ptrdiff_t sketch_rows(const Standardized *s, const Sketch *sketch)
{
    double *sum = zeroed((s->width + 1) * sizeof *sum);
    if (!sum)
        return -1;
    const ptrdiff_t count = s->storage == UINT8     ? sketch_typed_rows(s, sketch, sum, UINT8)
                            : s->storage == FLOAT32 ? sketch_typed_rows(s, sketch, sum, FLOAT32)
                                                    : sketch_typed_rows(s, sketch, sum, FLOAT64);
    free(sum);
    return count;
}

typedef struct {
    ptrdiff_t variable;
    double value;
} Entry;

/* Entries mostly come in order, and then this moves none. */
INLINE void insert(Entry *entries, ptrdiff_t count, Entry entry)
{
    for (; count && entries[count - 1].variable > entry.variable; count--)
        entries[count] = entries[count - 1];
    entries[count] = entry;
}

/* A variable with a shift has an entry in every row, stored or not. The intercept is one. */
static TARGET int add_sparse_gram(const Standardized *s, const SparseGram *gram)
{
    Entry *entries = zeroed(2 * gram->count * sizeof(Entry) + gram->count * sizeof(double));
    if (!entries)
        return -1;
    Entry *shifted = entries + gram->count;
    double *stored = (double *)(shifted + gram->count);
    ptrdiff_t shifts = 0;
    for (ptrdiff_t v = 0; v < gram->count; v++)
        if (s->shift[v] != 0)
            shifted[shifts++] = (Entry){v, s->shift[v]};

    for (ptrdiff_t i = 0; i < s->rows; i++) {
        if (gram->weights[i] == 0)
            continue;
        ptrdiff_t count = 0;
        for (int64_t e = s->indptr[i]; e < s->indptr[i + 1]; e++) {
            const ptrdiff_t v = gram->variables[s->indices[e]];
            if (v < 0)
                continue;
            const double x = widen_one(s->values, e, s->storage);
            if (s->shift[v] != 0)
                stored[v] = x;
            else if (count + shifts < gram->count)
                insert(entries, count++, (Entry){v, x * s->scale[v]});
        }
        for (ptrdiff_t k = 0; k < shifts; k++) {
            const ptrdiff_t v = shifted[k].variable;
            insert(entries, count++, (Entry){v, (stored[v] - shifted[k].value) * s->scale[v]});
            stored[v] = 0;
        }
        for (ptrdiff_t a = 0; a < count; a++) {
            if ((int)entries[a].variable % gram->parts != gram->part)
                continue;
            double *out = gram->out + gram->starts[entries[a].variable];
            const double factor = gram->weights[i] * entries[a].value;
            for (ptrdiff_t b = a; b < count; b++)
                out[entries[b].variable] += factor * entries[b].value;
        }
    }
    free(entries);
    return 0;
}

static TARGET void descend(const Descent *d)
{
    double *restrict gradient = d->gradient;
    for (ptrdiff_t sweep = 0; sweep < d->sweeps; sweep++)
        for (ptrdiff_t j = 0; j < d->count; j++) {
            const double *restrict row = d->matrix + j * d->count;
            const double pull = row[j] * d->theta[j] - gradient[j], l1 = d->l1[j];
            double best = pull > l1 ? (pull - l1) / row[j] : pull < -l1 ? (pull + l1) / row[j] : 0;
            best = best < d->lower[j] ? d->lower[j] : best > d->upper[j] ? d->upper[j] : best;
            const double move = best - d->theta[j];
            if (move == 0)
                continue;
            d->theta[j] = best;
            for (ptrdiff_t k = 0; k < d->count; k++)
                gradient[k] += move * row[k];
        }
}
