/* The losses of LANES rows at once. Each turns predictions z into slopes, d loss / d z. */

INLINE Vector squared(Vector *z, Vector y)
{
    *z -= y;
    return .5 * *z * *z;
}

INLINE Vector logistic(Vector *z, Vector y)
{
    /* y is a share of successes. In this form nothing cancels when the fit is good. */
    Vector odds = *z, failures = 1. - y, small = vector_exp(-larger(odds, -odds));
    *z = WHERE(odds > 0., failures - y * small, failures * small - y) / (1. + small);
    return WHERE(odds > 0., failures * odds, -y * odds) + vector_log1p(small);
}

INLINE Vector poisson(Vector *z, Vector y)
{
    Vector mean = vector_exp(*z), loss = mean - y * *z;
    *z = mean - y;
    return loss;
}

INLINE Vector gamma_loss(Vector *z, Vector y)
{
    Vector ratio = y * vector_exp(-*z), loss = ratio + *z;
    *z = 1. - ratio;
    return loss;
}

INLINE Vector tweedie(Vector *z, Vector y, double power)
{
    Vector rising = vector_exp((2. - power) * *z);
    Vector falling = WHERE(y == 0., splat(0), y * vector_exp((1. - power) * *z));
    *z = rising - falling;
    return rising * (1. / (2. - power)) + falling * (1. / (power - 1.));
}

/* Like the logistic loss of y successes and `size` failures, at the odds of mean to size. */
INLINE Vector negative_binomial(Vector *z, Vector y, double size, double log_size)
{
    Vector odds = *z - log_size, small = vector_exp(-larger(odds, -odds));
    *z = WHERE(odds > 0., size - y * small, size * small - y) / (1. + small);
    return WHERE(odds > 0., size * odds, -y * odds) + (y + size) * vector_log1p(small);
}

/* The predictions for one class lie `stride` vectors after those for the one before. */
INLINE Vector softmax(Vector *z, Vector y, ptrdiff_t classes, ptrdiff_t stride)
{
    Vector top = z[0], sum = {0}, chosen = {0};
    for (ptrdiff_t c = 1; c < classes; c++)
        top = larger(top, z[c * stride]);
    for (ptrdiff_t c = 0; c < classes; c++) {
        chosen = WHERE(y == (double)c, z[c * stride], chosen);
        sum += z[c * stride] = vector_exp(z[c * stride] - top);
    }
    Vector inverse = 1. / sum;
    for (ptrdiff_t c = 0; c < classes; c++)
        z[c * stride] = z[c * stride] * inverse - WHERE(y == (double)c, splat(1), splat(0));
    return (top - chosen) + vector_log1p(sum - 1.);
}

/* Up to LANES numbers, then zeros. */
INLINE Vector load_some(const double *p, ptrdiff_t count)
{
    if (count >= LANES)
        return load(p);
    Vector v = {0};
    for (ptrdiff_t lane = 0; lane < count; lane++)
        v[lane] = p[lane];
    return v;
}

/* Turn one model's predictions for `count` rows into weighted slopes, in place, and add its loss
 * and its intercepts' gradient to the output. Entries from `count` to `padded` become zero. */
static TARGET void apply_model(const Pass *pass, ptrdiff_t model, ptrdiff_t first, ptrdiff_t count,
                               ptrdiff_t padded, Vector *tile)
{
    static const double ones[] = {1, 1, 1, 1, 1, 1, 1, 1};
    const ptrdiff_t classes = pass->outputs / pass->models, size = pass->width + 1;
    const ptrdiff_t stride = TILE_ROWS / LANES;
    const double parameter = pass->parameter;
    const double log_size = pass->loss == NEGATIVE_BINOMIAL ? -log(parameter) : 0;
    Vector weights[TILE_ROWS / LANES], total = {0}, left_out = {0};

    tile += model * classes * stride;
    for (ptrdiff_t v = 0, i = 0; i < padded; v++, i += LANES) {
        Vector y = load_some(pass->targets + first + i, count - i), loss;
        switch (pass->loss) {
        case SQUARED: loss = squared(tile + v, y); break;
        case LOGISTIC: loss = logistic(tile + v, y); break;
        case POISSON: loss = poisson(tile + v, y); break;
        case GAMMA: loss = gamma_loss(tile + v, y); break;
        case TWEEDIE: loss = tweedie(tile + v, y, parameter); break;
        case SOFTMAX: loss = softmax(tile + v, y, classes, stride); break;
        default: loss = negative_binomial(tile + v, y, 1 / parameter, log_size);
        }
        const double *given = pass->weights ? pass->weights + first + i : ones;
        weights[v] = load_some(given, count - i);
        /* A row without weight counts for nothing, even if its loss overflows. */
        loss = WHERE(weights[v] == 0., splat(0), weights[v] * loss);
        if (pass->folds) {
            const Vector fold = load_some(pass->folds + first + i, count - i);
            left_out += WHERE(fold == (double)model, loss, splat(0));
            loss = WHERE(fold == (double)model, splat(0), loss);
            weights[v] = WHERE(fold == (double)model, splat(0), weights[v]);
        }
        total += loss;
    }
    double *losses = pass->out + pass->outputs * size + 2 * model;
    losses[0] += sum_lanes(total);
    if (pass->folds)
        losses[1] += sum_lanes(left_out);

    for (ptrdiff_t c = 0; c < classes; c++) {
        Vector *slopes = tile + c * stride, sum = {0};
        for (ptrdiff_t v = 0; v < padded / LANES; v++)
            sum += slopes[v] = WHERE(weights[v] == 0., splat(0), weights[v] * slopes[v]);
        pass->out[(model * classes + c) * size + pass->width] += sum_lanes(sum);
    }
}

/* The same for every model, from the products x . coef. */
static TARGET void apply_loss(const Pass *pass, ptrdiff_t first, ptrdiff_t count, ptrdiff_t padded,
                              double *products)
{
    const ptrdiff_t outputs = pass->outputs, size = pass->width + 1, stride = TILE_ROWS / LANES;
    Vector *tile = (Vector *)products;

    for (ptrdiff_t c = 0; c < outputs; c++)
        for (ptrdiff_t v = 0; v < padded / LANES; v++)
            tile[c * stride + v] += pass->theta[c * size + pass->width];
    for (ptrdiff_t c = 0; pass->offsets && c < outputs; c++)
        for (ptrdiff_t v = 0, i = 0; i < count; v++, i += LANES)
            tile[c * stride + v] += load_some(pass->offsets + first + i, count - i);
    for (ptrdiff_t c = 0; pass->predictions && c < outputs; c++)
        memcpy(pass->predictions + c * pass->prediction_stride + first, tile + c * stride,
               count * sizeof(double));
    for (ptrdiff_t model = 0; model < pass->models; model++)
        apply_model(pass, model, first, count, padded, tile);
}
