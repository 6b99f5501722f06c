/* Chroma at the input's size, a row at a time. `fit_lines` gives each pixel's Cb and Cr as lines against luma.
 *
 * Each pass writes to a ring, and asks the pass before it for the rows that it reads. A line has MARGIN copies of its
 * end pixels on either side, and rows outside the image are its first or last.
 */

enum { CB, CR, CB_SLOPE, CR_SLOPE, LUMA = 2, SOFT_LUMA, LINE_ROWS = 2 * CUBIC_REACH + 1 };

/* Write row `y` as full-range Cb, Cr and luma. Grey has exactly no chroma. */
OUTLINE void read_colour(const struct image *image, int y, float *out) {
    const uint8_t *restrict pixels = image->pixels + y * image->stride;
    const ptrdiff_t width = image->width, line = line_length(image->width);
    float *restrict cb = out + CB * line, *restrict cr = out + CR * line, *restrict luma = out + LUMA * line;
    for (ptrdiff_t x = 0; x < width; x++) {
        const float green = pixels[3 * x + 1], red = pixels[3 * x] - green, blue = pixels[3 * x + 2] - green;
        const float above_green = red * RED_SHARE + blue * BLUE_SHARE;
        cb[x] = (blue - above_green) * (1 / (CB_TO_BLUE * WHITE));
        cr[x] = (red - above_green) * (1 / (CR_TO_RED * WHITE));
        luma[x] = (green + above_green) * (1 / WHITE);
    }
}

#if CHROMA_STEPS == 0
/* The model has no chroma model, so the lines have no slope. */
enum { LINE_PLANES = 2 };

struct chroma {
    struct image image;
    struct ring lines;
    int rows_read;
};

static void take_chroma(struct chroma *chroma, struct arena *arena, struct image image) {
    *chroma = (struct chroma){image, take_ring(arena, LINE_ROWS, 3, image.width, sizeof(float)), 0};
}

static const struct ring *fit_lines(struct chroma *chroma, int last) {
    for (; chroma->rows_read <= lesser(last, chroma->image.height - 1); chroma->rows_read++)
        read_colour(&chroma->image, chroma->rows_read, row_of(&chroma->lines, chroma->rows_read));
    return &chroma->lines;
}

#else
enum { LINE_PLANES = 4 };
enum { SOURCE, MEASURES, FIRST_POOL, GATING = FIRST_POOL + POOLS, FIRST_STEP, PASSES = FIRST_STEP + CHROMA_STEPS };
/* The terms that a step has weights for. */
enum { LIKE, PLAIN, BACK, FIT_LIKE, FIT_PLAIN, FIT_DETAIL, DARK, LIGHT, SHADE_DETAIL };

struct chroma {
    struct image image;
    struct ring rings[PASSES], spare;
    int rows_done[PASSES];
};

/* How many rows below its own a pass needs of the pass before. The gates' window covers the first step's. */
static int rows_below(int pass) {
    if (pass > FIRST_STEP) return chroma_spacings[pass - FIRST_STEP];
    return pass == MEASURES ? 2 : pass >= FIRST_POOL && pass < GATING ? pool_spacings[pass - FIRST_POOL] : 0;
}

static void take_chroma(struct chroma *chroma, struct arena *arena, struct image image) {
    *chroma = (struct chroma){.image = image, .spare = take_ring(arena, 1, 1, image.width, sizeof(float))};
    int lead = 0; /* How far a pass runs ahead of the last. */
    for (int pass = PASSES - 1; pass >= 0; lead += rows_below(pass--)) {
        int rows = pass == PASSES - 1 ? LINE_ROWS : 2 * rows_below(pass + 1) + 1;
        if (pass == GATING || pass == SOURCE) rows = lead + 1 + (pass == SOURCE) * MARGIN; /* Every step reads these. */
        const int planes = pass >= MEASURES && pass < GATING ? ACTIVITIES : pass == GATING ? GATES : LINE_PLANES;
        chroma->rings[pass] = take_ring(arena, rows, planes, image.width, sizeof(float));
    }
}

INLINE float *chroma_row(const struct chroma *chroma, int pass, int y) {
    return row_of(chroma->rings + pass, lesser(greater(y, 0), chroma->image.height - 1));
}

static void repeat_ends(float *lines, int planes, int width) {
    for (float *line = lines; planes--; line += planes ? line_length(width) : 0) {
        const floats first = every(line[0]), last = every(line[width - 1]);
        for (int x = 0; x < MARGIN; x += LANES) {
            store(line - MARGIN + x, first);
            store(line + width + x, last);
        }
    }
}

struct five {
    floats a, b, c, d, e;
};

INLINE struct five five_along(const float *at) {
    return (struct five){load(at - 2), load(at - 1), load(at), load(at + 1), load(at + 2)};
}

INLINE struct five five_down(float *const *rows, ptrdiff_t x) {
    return (struct five){load(rows[0] + x), load(rows[1] + x), load(rows[2] + x), load(rows[3] + x), load(rows[4] + x)};
}

INLINE floats blurred(struct five p) { return (p.a + p.e) * blur[0] + (p.b + p.d) * blur[1] + p.c * blur[2]; }

/* Add the finest, the fine and the coarse detail. */
INLINE void add_detail(floats *details, struct five p) {
    details[0] += least(magnitude(p.d - p.a + 3.0f * (p.b - p.c)), magnitude(p.e - p.b + 3.0f * (p.c - p.d)));
    details[1] += magnitude(p.b + p.d - 2.0f * p.c);
    details[2] += magnitude(p.e - p.a);
}

/* Measure the detail of luma and of chroma, and add the blurred luma to the source. */
OUTLINE void measure(const struct chroma *chroma, int y, float *out) {
    const int width = chroma->image.width;
    const ptrdiff_t line = line_length(width);
    float *rows[5], *spare = row_of(&chroma->spare, 0);
    for (int row = 0; row < 5; row++) rows[row] = chroma_row(chroma, SOURCE, y + row - 2);
    for (ptrdiff_t x = 0; x < width; x += LANES) {
        floats details[ACTIVITIES];
        UNROLLED for (int index = 0; index < ACTIVITIES; index++) details[index] = every(0);
        UNROLLED for (int plane = CB; plane <= LUMA; plane++) {
            add_detail(details + (plane == LUMA ? 0 : 3), five_along(rows[2] + plane * line + x));
            add_detail(details + (plane == LUMA ? 0 : 3), five_down(rows, plane * line + x));
        }
        UNROLLED for (int index = 0; index < ACTIVITIES; index++) store(out + index * line + x, details[index]);
    }
    repeat_ends(out, ACTIVITIES, width);
    float *soft = rows[2] + SOFT_LUMA * line;
    for (ptrdiff_t x = -2; x < width + 2; x += LANES) store(spare + x, blurred(five_down(rows, LUMA * line + x)));
    for (ptrdiff_t x = 0; x < width; x += LANES) store(soft + x, blurred(five_along(spare + x)));
    repeat_ends(soft, 1, width);
}

/* Sum 3x3 pixels of the pass before. */
OUTLINE void pool(const struct chroma *chroma, int pass, int y, float *out) {
    const int width = chroma->image.width, spacing = pool_spacings[pass - FIRST_POOL];
    const ptrdiff_t line = line_length(width);
    const struct three_rows rows = {chroma_row(chroma, pass - 1, y - spacing), chroma_row(chroma, pass - 1, y),
                                    chroma_row(chroma, pass - 1, y + spacing)};
    float *spare = row_of(&chroma->spare, 0);
    for (ptrdiff_t start = 0; start < ACTIVITIES * line; start += line) {
        for (ptrdiff_t x = -MARGIN; x < width + spacing; x += LANES) store(spare + x, sum_down(rows, start + x, 1));
        for (ptrdiff_t x = 0; x < width; x += LANES)
            store(out + start + x, load(spare + x - spacing) + load(spare + x) + load(spare + x + spacing));
    }
    repeat_ends(out, ACTIVITIES, width);
}

/* Mix `count` planes. The weight after theirs is a constant. */
INLINE floats affine(const float *weights, int count, const float *planes, ptrdiff_t line) {
    floats sum = every(weights[count]);
    UNROLLED for (int plane = 0; plane < count; plane++) sum += weights[plane] * load(planes + plane * line);
    return sum;
}

OUTLINE void gate(const struct chroma *chroma, int y, float *out) {
    const ptrdiff_t width = chroma->image.width, line = line_length(chroma->image.width);
    const float *activities = chroma_row(chroma, GATING - 1, y);
    for (int index = 0; index < GATES; index++) {
        for (ptrdiff_t x = 0; x < width; x += LANES) {
            const floats above = affine(gate_numerators[index], ACTIVITIES, activities + x, line);
            const floats below = affine(gate_denominators[index], ACTIVITIES, activities + x, line);
            store(out + index * line + x, above / (magnitude(above) + below));
        }
    }
}

/* Repair the chroma from 8 neighbours, by averaging those of a like colour and by a regression on the guide. The last
 * step is guided by the sharp luma, and gives the lines.
 */
OUTLINE void repair(const struct chroma *chroma, int step, int y, float *out) {
    const int width = chroma->image.width, spacing = chroma_spacings[step], is_last = step == CHROMA_STEPS - 1;
    const ptrdiff_t line = line_length(width), to_luma = LUMA * line, to_guide = is_last ? to_luma : SOFT_LUMA * line;
    const float *source[3], *before[3], *gates = chroma_row(chroma, GATING, y), *squares = chroma_squares[step];
    const float luma_edge = 1 / squares[0], chroma_edge = 1 / squares[1];
    for (int row = 0; row < 3; row++) {
        source[row] = chroma_row(chroma, SOURCE, y + (row - 1) * spacing);
        before[row] = chroma_row(chroma, step ? FIRST_STEP + step - 1 : SOURCE, y + (row - 1) * spacing);
    }
    for (ptrdiff_t x = 0; x < width; x += LANES) {
        const floats luma = load(source[1] + to_luma + x), guide = load(source[1] + to_guide + x), zero = every(0);
        const floats value[2] = {load(before[1] + x), load(before[1] + line + x)};
        floats plain[2] = {zero, zero}, like[2] = {zero, zero}, covariance[2] = {zero, zero};
        floats plain_luma = zero, like_luma = zero, variance = every(squares[2]);
        UNROLLED for (int neighbour = 0; neighbour < 9; neighbour++) {
            if (neighbour == 4) continue;
            const ptrdiff_t row = neighbour / 3, at = x + (neighbour % 3 - 1) * spacing;
            const floats d_luma = load(source[row] + to_luma + at) - luma;
            const floats d_guide = load(source[row] + to_guide + at) - guide;
            const floats d[2] = {load(before[row] + at) - value[CB], load(before[row] + line + at) - value[CR]};
            const floats distance = d_luma * d_luma * luma_edge + (d[CB] * d[CB] + d[CR] * d[CR]) * chroma_edge;
            const floats likeness = 1.0f / (1.0f + distance), like_guide = likeness * d_guide;
            plain_luma += d_luma;
            like_luma += likeness * d_luma;
            variance += like_guide * d_guide;
            UNROLLED for (int plane = CB; plane <= CR; plane++) {
                plain[plane] += d[plane];
                like[plane] += likeness * d[plane];
                covariance[plane] += like_guide * d[plane];
            }
        }
        floats w[CHROMA_TERMS];
        UNROLLED for (int term = 0; term < CHROMA_TERMS; term++)
            w[term] = affine(chroma_weights[step][term], GATES, gates + x, line);
        const floats precision = 1.0f / variance, fit = w[FIT_LIKE] * like_luma + w[FIT_PLAIN] * plain_luma;
        const floats shade = w[DARK] / (guide + SHADE_MARGIN) - w[LIGHT] / (1 + SHADE_MARGIN - guide);
        const floats detail = is_last ? -luma : luma - guide;
        UNROLLED for (int plane = CB; plane <= CR; plane++) {
            const floats regression = covariance[plane] * precision, shading = value[plane] * shade;
            const floats back = load(source[1] + plane * line + x) - value[plane];
            const floats change = w[LIKE] * like[plane] + w[PLAIN] * plain[plane] + w[BACK] * back + regression * fit +
                                  shading * like_luma;
            const floats slope = regression * w[FIT_DETAIL] + shading * w[SHADE_DETAIL];
            store(out + plane * line + x, value[plane] + change + slope * detail);
            if (is_last) store(out + (CB_SLOPE + plane) * line + x, slope);
        }
    }
    repeat_ends(out, 2, width);
}

/* Take a pass as far as row `last`. */
static void advance_chroma(struct chroma *chroma, int pass, int last) {
    while (chroma->rows_done[pass] <= lesser(last, chroma->image.height - 1)) {
        const int y = chroma->rows_done[pass]++;
        float *out = chroma_row(chroma, pass, y);
        if (pass > SOURCE) advance_chroma(chroma, pass - 1, y + rows_below(pass));
        if (pass == SOURCE) {
            read_colour(&chroma->image, y, out);
            repeat_ends(out, 3, chroma->image.width);
        } else if (pass == MEASURES) {
            measure(chroma, y, out);
        } else if (pass < GATING) {
            pool(chroma, pass, y, out);
        } else if (pass == GATING) {
            gate(chroma, y, out);
        } else {
            repair(chroma, pass - FIRST_STEP, y, out);
        }
    }
}

static const struct ring *fit_lines(struct chroma *chroma, int last) {
    advance_chroma(chroma, PASSES - 1, last);
    return chroma->rings + PASSES - 1;
}
#endif
