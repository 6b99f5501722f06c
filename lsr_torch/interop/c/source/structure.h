/* The structure around each cell: its pose, its contrast, and terms to split on.
 *
 * A structure tensor is three lines: xx - yy, 2 xy and xx + yy. One ring of cells around the image is described too.
 */

enum { AXIAL, DIAGONAL, ENERGY, TENSOR_LINES };

struct analysis {
    struct ring luma, estimate, fine, middle;
    int next; /* The row of the estimate that it reads next. */
};

static struct analysis take_analysis(struct arena *arena, int width) {
    struct analysis analysis = {.next = -PADDING};
    analysis.luma = take_ring(arena, 3, 1, width, sizeof(float));
    analysis.estimate = take_ring(arena, 3, PHASES, width, sizeof(float));
    analysis.fine = take_ring(arena, 3, TENSOR_LINES, width, sizeof(float));
    analysis.middle = take_ring(arena, 3, TENSOR_LINES, width, sizeof(float));
    return analysis;
}

struct three_rows {
    const float *above, *here, *below;
};

INLINE struct three_rows rows_around(const struct ring *ring, int y) {
    return (struct three_rows){row_of(ring, y - 1), row_of(ring, y), row_of(ring, y + 1)};
}

/* Filters of (1, middle, 1): down a column, along a row, and both, normalised. */
INLINE floats sum_down(struct three_rows rows, ptrdiff_t x, float middle) {
    return load(rows.above + x) + load(rows.below + x) + middle * load(rows.here + x);
}

INLINE floats sum_along(const float *at, float middle) { return load(at - 1) + load(at + 1) + middle * load(at); }

INLINE floats smoothed(struct three_rows rows, ptrdiff_t x, float middle) {
    const floats sides = sum_down(rows, x - 1, middle) + sum_down(rows, x + 1, middle);
    return (sides + middle * sum_down(rows, x, middle)) * (1 / ((2 + middle) * (2 + middle)));
}

/* The pixel of the estimate at (row, column) from a cell's first, each from -1 to SCALE. */
INLINE floats estimate_at(struct three_rows rows, ptrdiff_t line, ptrdiff_t x, int row, int column) {
    const float *cells = row < 0 ? rows.above : row < SCALE ? rows.here : rows.below;
    const int phase = (row + SCALE) % SCALE * SCALE + (column + SCALE) % SCALE;
    return load(cells + phase * line + x + (column + SCALE) / SCALE - 1);
}

OUTLINE void fine_tensors(const struct analysis *analysis, int y, int width) {
    const struct three_rows rows = rows_around(&analysis->estimate, y);
    const ptrdiff_t line = line_length(width);
    float *out = row_of(&analysis->fine, y);
    for (ptrdiff_t x = 1 - PADDING; x < width + PADDING - 1; x += LANES) {
        floats xx = every(0), xy = xx, yy = xx;
        UNROLLED for (int phase = 0; phase < PHASES; phase++) {
            const int i = phase / SCALE, j = phase % SCALE;
            const floats across = estimate_at(rows, line, x, i, j + 1) - estimate_at(rows, line, x, i, j - 1);
            const floats down = estimate_at(rows, line, x, i + 1, j) - estimate_at(rows, line, x, i - 1, j);
            xx += across * across;
            xy += across * down;
            yy += down * down;
        }
        store(out + AXIAL * line + x, (xx - yy) * 0.25f);
        store(out + DIAGONAL * line + x, xy * 0.5f);
        store(out + ENERGY * line + x, (xx + yy) * 0.25f);
    }
}

OUTLINE void middle_tensors(const struct analysis *analysis, int y, int width) {
    const struct three_rows rows = rows_around(&analysis->fine, y);
    const ptrdiff_t line = line_length(width);
    float *out = row_of(&analysis->middle, y);
    for (ptrdiff_t start = 0; start < TENSOR_LINES * line; start += line)
        for (ptrdiff_t x = start - 2; x < start + width + 2; x += LANES) store(out + x, smoothed(rows, x, 2));
}

/* -1 where `value` is below `bound`, and 1 elsewhere. */
INLINE floats sign_below(floats value, floats bound) { return where_less(value, bound, every(-1), every(1)); }
INLINE floats if_negative(floats sign, float value) { return (1.0f - sign) * (value / 2); }

/* A posed tensor's axial, diagonal, coherence and angle terms. */
INLINE void shape_terms(floats *terms, floats axial, floats diagonal) {
    terms[0] = axial;
    terms[1] = diagonal;
    terms[2] = axial * axial + diagonal * diagonal;
    terms[3] = diagonal / (magnitude(axial) + magnitude(diagonal) + TENSOR_TIE);
}

INLINE void store_terms(const floats *terms, const struct stage *stage, uint8_t *out) {
    struct quad packed = {0};
    UNROLLED for (int term = 0; term < TERMS; term++) {
        const int feature = COEFFICIENTS + term;
        const words code = code_of(terms[term], every(stage->centres[feature]), every(stage->spreads[feature]));
        packed.word[term / 4] |= code << byte_shift(term % 4);
    }
    store_quads(out, TERMS, packed);
}

OUTLINE void describe_row(const struct analysis *analysis, const struct stage *stage, const struct state *state,
                          int y) {
    const struct three_rows near = rows_around(&analysis->luma, y), middle = rows_around(&analysis->middle, y);
    const float *fine = row_of(&analysis->fine, y);
    const ptrdiff_t width = state->width, line = state->stride, place = place_of(state, y);
    float *contrasts = state->contrasts + place;
    uint8_t *poses = state->poses + place, *coded = state->terms + place * TERMS;
    for (ptrdiff_t x = -1; x <= width; x += LANES) {
        const floats centre = load(near.here + x), left = sum_down(near, x - 1, 2), right = sum_down(near, x + 1, 2);
        const floats peak = 16.0f * centre - (left + right + 2.0f * sum_down(near, x, 2));
        const floats sign = sign_below(peak, every(-LINEAR_TIE)), zero = every(0);
        const floats down = sum_along(near.below + x, 2) - sum_along(near.above + x, 2);

        const floats axial = load(middle.here + AXIAL * line + x), diagonal = load(middle.here + DIAGONAL * line + x);
        const floats energy = load(middle.here + ENERGY * line + x) + ENERGY_FLOOR, tie = energy * -TENSOR_TIE;
        const floats turn = sign_below(axial, tie), mirror = sign_below(diagonal, tie);
        const floats slope = sign * where_less(turn, zero, down, right - left);
        const floats rising = sign_below(slope, every(-LINEAR_TIE));
        const floats flips = if_negative(rising * where_less(turn, zero, mirror, every(1)), FLIP_COLUMNS) +
                             if_negative(rising * where_less(turn, zero, every(1), mirror), FLIP_ROWS);
        const words pose = truncated(flips + if_negative(turn, TRANSPOSE));
        store_narrowed(poses + x, pose, pose);

        const floats contrast = root(energy), share = 1.0f / energy, gain = 1.0f / contrast;
        store(contrasts + x, sign * contrast);

        const floats fine_energy = load(fine + ENERGY * line + x), wide_energy = smoothed(middle, ENERGY * line + x, 1);
        const floats fine_share = 1.0f / (fine_energy + ENERGY_FLOOR), wide_share = 1.0f / (wide_energy + ENERGY_FLOOR);
        floats terms[TERMS];
        terms[0] = contrast;
        terms[1] = sign * (centre - 0.5f);
        terms[2] = magnitude(peak) * gain;
        terms[3] = magnitude(slope) * gain;
        terms[4] = fine_energy * share;
        terms[5] = wide_energy * share;
        terms[6] = turn * load(fine + AXIAL * line + x) * fine_share;
        terms[7] = mirror * load(fine + DIAGONAL * line + x) * fine_share;
        shape_terms(terms + 8, turn * axial * share, mirror * diagonal * share);
        shape_terms(terms + 12, turn * smoothed(middle, AXIAL * line + x, 1) * wide_share,
                    mirror * smoothed(middle, DIAGONAL * line + x, 1) * wide_share);
        store_terms(terms, stage, coded + x * TERMS);
    }
}

static void read_luma_back(const struct state *state, int y, float *line) {
    const sample *luma = state->luma + place_of(state, y);
    const ptrdiff_t end = state->width + 2;
    for (ptrdiff_t x = -2; x < end; x += LANES) store(line + x, load_samples(luma + x) * (1 / FIXED_ONE));
}

/* Bring the tensors up to row `y`. This reads the state as far as PADDING rows of blocks below. */
static void analyse(struct analysis *analysis, const struct state *state, int y) {
    for (; analysis->next < y + PADDING; analysis->next++) {
        const int row = analysis->next;
        read_estimate(state, row, PADDING, row_of(&analysis->estimate, row));
        if (row >= 2 - PADDING) fine_tensors(analysis, row - 1, state->width);
        if (row >= 4 - PADDING) read_luma_back(state, row - 2, row_of(&analysis->luma, row - 2));
        if (row >= 4 - PADDING) middle_tensors(analysis, row - 2, state->width);
    }
}
