/* The structure around each cell: its pose, its contrast, and terms to split on. It ends in a list of the busy cells.
 *
 * A structure tensor is three lines: xx - yy, 2 xy and xx + yy. One ring of cells around the image is listed too.
 */

enum { AXIAL, DIAGONAL, ENERGY, TENSOR_LINES, TERM_WORDS = TERMS / 4 };

/* A row's busy cells, sorted by pose. Those of a pose begin at its start, and the last start is their count. */
struct cell_list {
    int starts[POSES + 1];
    struct cell {
        int x;
        float gain; /* The sign over the contrast. */
        uint8_t terms[TERMS];
    } *cells;
};

struct analysis {
    struct ring estimate, fine, middle;
    int next; /* The row of the estimate that it reads next. */
};

/* What describing one row needs for a moment. A flat cell has a gain of 0. */
struct description {
    struct ring gains, poses, terms;
    int *busy;
};

static struct analysis take_analysis(struct arena *arena, int width) {
    struct analysis analysis = {.next = -PADDING};
    analysis.estimate = take_ring(arena, 3, PHASES, width, sizeof(float));
    analysis.fine = take_ring(arena, 3, TENSOR_LINES, width, sizeof(float));
    analysis.middle = take_ring(arena, 3, TENSOR_LINES, width, sizeof(float));
    return analysis;
}

static struct description take_description(struct arena *arena, int width) {
    struct description description;
    description.gains = take_ring(arena, 1, 1, width, sizeof(float));
    description.poses = take_ring(arena, 1, 1, width, sizeof(uint32_t));
    description.terms = take_ring(arena, 1, TERM_WORDS, width, sizeof(uint32_t));
    description.busy = take(arena, (uint64_t)line_length(width), sizeof(int));
    return description;
}

static struct cell_list *take_lists(struct arena *arena, int rows, int width) {
    struct cell_list *lists = take(arena, (uint64_t)rows, sizeof *lists);
    for (int row = 0; row < rows; row++) {
        struct cell *cells = take(arena, (uint64_t)line_length(width), sizeof *cells);
        if (lists) lists[row].cells = cells;
    }
    return lists;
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

/* A posed tensor's two parts, its coherence, and a stand-in for its angle. */
INLINE void shape_terms(floats *terms, floats axial, floats diagonal) {
    terms[0] = axial;
    terms[1] = diagonal;
    terms[2] = axial * axial + diagonal * diagonal;
    terms[3] = diagonal / (magnitude(axial) + magnitude(diagonal) + TENSOR_TIE);
}

/* Code the terms as bytes, four to a word, so that a cell's take few moves to collect. */
INLINE void store_terms(const floats *terms, const struct stage *stage, uint32_t *out, ptrdiff_t line) {
    UNROLLED for (int word = 0; word < TERM_WORDS; word++) {
        words packed = {0};
        UNROLLED for (int byte = 0; byte < 4; byte++) {
            const int term = 4 * word + byte, feature = COEFFICIENTS + term;
            const words code = code_of(terms[term], every(stage->centres[feature]), every(stage->spreads[feature]));
            packed |= code << byte_shift(byte);
        }
        store_words(out + word * line, packed);
    }
}

OUTLINE void describe_row(const struct analysis *analysis, const struct ring *luma, const struct stage *stage, int y,
                          int width, const struct description *out) {
    const struct three_rows near = rows_around(luma, y), middle = rows_around(&analysis->middle, y);
    const float *fine = row_of(&analysis->fine, y);
    const ptrdiff_t line = line_length(width);
    float *gains = row_of(&out->gains, 0);
    uint32_t *poses = row_of(&out->poses, 0), *coded = row_of(&out->terms, 0);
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
        store_words(poses + x, truncated(flips + if_negative(turn, TRANSPOSE)));

        const floats contrast = root(energy), share = 1.0f / energy, gain = 1.0f / contrast;
        store(gains + x, where_less(every(LEAST_CONTRAST), contrast, sign * gain, zero));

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
        store_terms(terms, stage, coded + x, line);
    }
}

OUTLINE void sort_cells(const struct description *description, int width, struct cell_list *list) {
    const float *gains = row_of(&description->gains, 0);
    const uint32_t *poses = row_of(&description->poses, 0), *terms = row_of(&description->terms, 0);
    const ptrdiff_t line = line_length(width);
    struct cell *cells = list->cells;
    int *busy = description->busy, count = 0, next[POSES] = {0};
    for (int x = -1; x <= width; x++) { /* Without a branch, which flat and busy cells in turn would mispredict. */
        busy[count] = x;
        count += gains[x] * gains[x] > 0;
    }
    for (int index = 0; index < count; index++) next[poses[busy[index]]]++;
    for (int pose = 0; pose < POSES; pose++) {
        list->starts[pose + 1] = list->starts[pose] + next[pose];
        next[pose] = list->starts[pose];
    }
    for (int index = 0; index < count; index++) {
        const int x = busy[index];
        struct cell *cell = cells + next[poses[x]]++;
        cell->x = x;
        cell->gain = gains[x];
        UNROLLED for (int word = 0; word < TERM_WORDS; word++)
            copy_bytes(cell->terms + 4 * word, terms + word * line + x, 4);
    }
}

/* Bring the tensors up to row `y`. This reads the state as far as PADDING rows of blocks below. */
static void analyse(struct analysis *analysis, const struct state *state, int y) {
    for (; analysis->next < y + PADDING; analysis->next++) {
        const int row = analysis->next;
        read_estimate(state, row, PADDING, row_of(&analysis->estimate, row));
        if (row >= 2 - PADDING) fine_tensors(analysis, row - 1, state->width);
        if (row >= 4 - PADDING) middle_tensors(analysis, row - 2, state->width);
    }
}
