/* Streams an image's luma through the stages.
 *
 * All stages correct one state in place, each a few rows behind the one before. They take turns a band of rows at a
 * time, so that a stage's leaves are used many times while they are in the cache. An image has height + 1 rows of
 * blocks, and its cells run from row -1 to row height.
 */

enum {
    BAND_CELLS = 16384,
    MOST_BAND_ROWS = 64,
    EDGE = PADDING + 2, /* The margins above and below mirror this many rows of blocks, which must be at one stage. */
    ANALYSES = SHARED_STRUCTURE ? 1 : STAGES,
    /* Windows read WINDOW_BELOW rows of blocks below their cell's, and fewer above. So far behind, writing is safe. */
    WRITE_LAG = WINDOW_BELOW - 1,
    PENDING_ROWS = WRITE_LAG + WRITTEN_ROWS,
    TOTAL_LAG = ANALYSES * PADDING + (STAGES - ANALYSES) * WINDOW_BELOW + STAGES * WRITE_LAG,
};

/* How far a stage has come. Each count is the first row that it has not done. */
struct progress {
    struct posed *posed;
    struct ring components;
    struct cell_list *lists;
    int started, mirrored, predicted, written;
};

struct cascade {
    struct image image;
    struct ring luma, luma_steps;
    struct state state;
    struct description description;
    struct batch *batch;
    struct analysis analyses[ANALYSES];
    struct progress progress[STAGES];
    int band_rows, list_rows, rows_read, rows_started;
};

static void take_cascade(struct cascade *cascade, struct arena *arena, struct image image) {
    const int width = image.width, band_rows = lesser(greater(BAND_CELLS / width, EDGE), MOST_BAND_ROWS);
    const int rows = band_rows + TOTAL_LAG + 2 * (EDGE + PADDING + 1);
    *cascade = (struct cascade){.image = image, .band_rows = band_rows, .rows_read = -PADDING};
    cascade->list_rows = SHARED_STRUCTURE ? rows : PENDING_ROWS;
    cascade->luma = take_ring(arena, rows, 1, width, sizeof(float));
    cascade->luma_steps = take_ring(arena, rows, 1, width, sizeof(sample));
    take_state(&cascade->state, arena, rows, width, image.height);
    cascade->description = take_description(arena, width);
    cascade->batch = take(arena, 1, sizeof(struct batch));
    for (int index = 0; index < ANALYSES; index++) cascade->analyses[index] = take_analysis(arena, width);
    for (int index = 0; index < STAGES; index++) {
        struct progress *progress = cascade->progress + index;
        progress->posed = take(arena, 1, sizeof(struct posed));
        progress->components = take_ring(arena, PENDING_ROWS, 1, width, COMPONENTS * sizeof(sample));
        progress->lists = index < ANALYSES ? take_lists(arena, cascade->list_rows, width) : cascade->progress[0].lists;
    }
}

/* A deep cascade magnifies any other rounding than the layer's. The table and the second loop keep the compiler from
 * fusing a product with a sum.
 */
OUTLINE void read_luma(const struct cascade *cascade, int y) {
    const int width = cascade->image.width;
    const uint8_t *restrict pixels = cascade->image.pixels + mirrored(y, cascade->image.height) * cascade->image.stride;
    float *restrict luma = row_of(&cascade->luma, y);
    sample *steps = row_of(&cascade->luma_steps, y);
    if (cascade->image.channels == 1) {
        for (ptrdiff_t x = 0; x < width; x++) luma[x] = pixels[x] / WHITE;
    } else {
        for (ptrdiff_t x = 0; x < width; x++) {
            const uint8_t *rgb = pixels + 3 * x;
            luma[x] = (luma_shares[0][rgb[0]] + luma_shares[1][rgb[1]] + luma_shares[2][rgb[2]]) * LUMA_SPAN;
        }
        for (ptrdiff_t x = 0; x < width; x += LANES) store(luma + x, load(luma + x) + LUMA_FLOOR);
    }
    mirror_ends(luma, width, PADDING);
    for (ptrdiff_t x = -PADDING; x < width + PADDING; x += RUN)
        store_run(steps + x, in_steps(load(luma + x), load(luma + x + LANES)));
    if (SHORT_SAMPLES) /* The first estimate and the structure see the rounded luma too. */
        for (ptrdiff_t x = -PADDING; x < width + PADDING; x += LANES)
            store(luma + x, load_spaced(steps + x, 1) * (1 / STEPS));
}

/* Whether a stage's row of cells exists, and can still affect the rows that are to be enlarged. */
static int matters(const struct cascade *cascade, int index, int y) {
    const int reach = 1 + (STAGES - 1 - index) * STAGE_REACH;
    return y >= -1 && y >= cascade->image.first - reach && y < cascade->image.last + reach;
}

static struct cell_list *list_of(const struct cascade *cascade, int index, int y) {
    return cascade->progress[index].lists + (y + 1) % cascade->list_rows;
}

static void predict_row(struct cascade *cascade, int index, int y) {
    const struct progress *progress = cascade->progress + index;
    struct cell_list *list = list_of(cascade, index, y);
    if (index < ANALYSES) analyse(cascade->analyses + index, &cascade->state, y);
    if (!matters(cascade, index, y)) return;
    if (index < ANALYSES) {
        const int width = cascade->image.width;
        describe_row(cascade->analyses + index, &cascade->luma, stages + index, y, width, &cascade->description);
        sort_cells(&cascade->description, width, list);
    }
    const sample *luma[2 * PADDING + 1], *blocks[2 * PADDING + 1];
    for (int row = -PADDING; row <= PADDING; row++) {
        luma[PADDING + row] = row_of(&cascade->luma_steps, y + row);
        blocks[PADDING + row] = row_of(&cascade->state.blocks, y + row);
    }
    struct windows windows = {.count = index ? PAIRS : PAIRS_WITHOUT_CARRY}; /* Carry planes start empty. */
    for (int pair = 0; pair < PAIRS; pair++) {
        const int row = pair_places[pair][0], along = pair_places[pair][1];
        windows.pairs[pair] = (pair < LUMA_PAIRS ? luma : blocks)[PADDING + row] + along;
    }
    predict(index, progress->posed, &windows, list, cascade->batch, row_of(&progress->components, y));
}

/* Give the rows of blocks before `end` a stage's corrections. */
static void write_rows(struct cascade *cascade, int index, int end) {
    struct progress *progress = cascade->progress + index;
    for (; progress->written < end; progress->written++) {
        for (int row = 0; row < WRITTEN_ROWS; row++) {
            const int y = progress->written - row;
            if (matters(cascade, index, y))
                spread(progress->posed, row, list_of(cascade, index, y), row_of(&progress->components, y),
                       row_of(&cascade->state.blocks, progress->written));
        }
    }
}

/* Take a stage as far as `ready` rows of blocks allow. Returns how many it has left ready for the next. */
static int advance_stage(struct cascade *cascade, int index, int ready) {
    struct progress *progress = cascade->progress + index;
    const int height = cascade->image.height, whole = ready > height, below = index < ANALYSES ? PADDING : WINDOW_BELOW;
    if (!whole && ready < EDGE) return 0;
    if (!progress->started) {
        pose_tables(stages + index, progress->posed);
        mirror_rows(&cascade->state, -below, 0);
        progress->started = 1;
        progress->mirrored = -below;
        progress->predicted = -1;
    }
    if (whole) mirror_rows(&cascade->state, height, height + below);
    while (progress->predicted < (whole ? ready : ready - below)) {
        while (progress->mirrored <= progress->predicted + below) mirror_columns(&cascade->state, progress->mirrored++);
        predict_row(cascade, index, progress->predicted++);
        write_rows(cascade, index, progress->predicted - WRITE_LAG);
    }
    if (whole) write_rows(cascade, index, ready);
    return progress->written;
}

/* Take in another band. Returns how many rows of cells are finished. The new ones last until the next call. */
static int advance_cascade(struct cascade *cascade) {
    const int height = cascade->image.height, next = cascade->rows_started + cascade->band_rows;
    const int end = next > height - EDGE ? height : next;
    if (!cascade->rows_started) list_margin(&cascade->state);
    while (cascade->rows_read < end + PADDING) read_luma(cascade, cascade->rows_read++);
    while (cascade->rows_started < end) start_row(&cascade->state, &cascade->luma, cascade->rows_started++);
    int ready = end + (end == height);
    for (int index = 0; index < STAGES; index++) ready = advance_stage(cascade, index, ready);
    return ready - 1;
}
