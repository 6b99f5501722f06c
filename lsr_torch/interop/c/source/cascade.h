/* Streams an image's luma through the stages.
 *
 * All stages correct one state in place, each a few rows behind the one before. They take turns a band of rows at a
 * time, so that a stage's leaves are used many times while they are in the cache. An image has height + 1 rows of
 * blocks.
 */

enum {
    BAND_CELLS = 16384,
    MAX_BAND_ROWS = 64,
    LISTED_CELLS = 2048, /* A stage lists rows until it has this many cells, and then visits them. */
    /* The margins above and below mirror this many rows of blocks, which must all have finished the same stage. */
    EDGE = PADDING + 2,
    ANALYSES = SHARED_STRUCTURE ? 1 : STAGES,
    /* If a stage reads its own writes, the corrections of its latest rows are held back until every cell that reads
     * those rows has been visited. */
    WRITE_LAG = WINDOW_ABOVE + WRITTEN_ROWS - 1,
};

/* How far a stage has come. Each count is the first row that it has not done. */
struct progress {
    struct posed *posed;
    struct visits waiting; /* The visits that are held back. Their places count from the row `listed`. */
    int started, mirrored, listed;
};

struct cascade {
    struct image image;
    struct state state;
    struct ring luma;
    struct batch *batch;
    struct visits visits;
    struct analysis analyses[ANALYSES];
    struct progress progress[STAGES];
    struct span needed, visited[STAGES];
    int band_rows, rows_read, rows_started, rows_finished;
};

/* How many rows of blocks below a cell's own the stage needs. */
static int rows_ahead(int index) { return index < ANALYSES ? PADDING : WINDOW_BELOW; }

/* Given `ready` rows of blocks, how many a stage will neither read nor write again. */
static int rows_passed_on(int index, int ready) {
    const int listed = ready - rows_ahead(index);
    if (stages[index].reads_own_writes) return listed - WRITE_LAG;
    return listed + !columns_on(stages + index, listed) - WINDOW_ABOVE;
}

/* The most rows that the last stage can be behind the first estimate. */
static int total_lag(void) {
    int lag = 0;
    for (int started = 0; started < PERIOD; started++) {
        int ready = started;
        for (int index = 0; index < STAGES; index++) ready = rows_passed_on(index, ready);
        lag = greater(lag, started - ready);
    }
    return lag;
}

/* Drop the rows that cannot affect the rows to enlarge. Only whole periods are dropped, so the lattices do not shift.
 */
static void crop_cascade(struct cascade *cascade, struct image image) {
    const struct span needed = find_rows_visited(&image, cascade->visited);
    const int top = greater(needed.top - START_REACH, 0) / PERIOD * PERIOD;
    cascade->image = cropped(image, top, needed.bottom + 1 + START_REACH);
    cascade->needed = find_rows_visited(&cascade->image, cascade->visited);
}

static void take_cascade(struct cascade *cascade, struct arena *arena, struct image image) {
    const int width = image.width, band_rows = lesser(greater(BAND_CELLS / width, EDGE), MAX_BAND_ROWS);
    const uint64_t line = (uint64_t)line_length(width);
    *cascade = (struct cascade){.band_rows = band_rows, .rows_read = -PADDING};
    crop_cascade(cascade, image);
    const int rows = band_rows + total_lag() + 2 * (EDGE + PADDING + 1);
    take_state(&cascade->state, arena, rows, width, cascade->image.height);
    cascade->luma = take_ring(arena, 1, 1, width, sizeof(float));
    cascade->batch = take(arena, 1, sizeof(struct batch));
    cascade->visits = take_visits(arena, LISTED_CELLS + (WRITE_LAG + 1) * line);
    for (int index = 0; index < ANALYSES; index++) cascade->analyses[index] = take_analysis(arena, width);
    for (int index = 0; index < STAGES; index++) {
        struct progress *progress = cascade->progress + index;
        progress->posed = take(arena, 1, sizeof(struct posed));
        progress->waiting = take_visits(arena, stages[index].reads_own_writes ? WRITE_LAG * line : 0);
    }
}

/* Make ready all that a row of cells reads, and list those that the stage visits. */
static void list_next_row(struct cascade *cascade, int index) {
    struct progress *progress = cascade->progress + index;
    const int y = progress->listed++, visited = within(cascade->visited[index], y) && columns_on(stages + index, y);
    while (progress->mirrored <= y + rows_ahead(index))
        mirror_columns(&cascade->state, index < ANALYSES, progress->mirrored++);
    if (index < ANALYSES) {
        analyse(cascade->analyses + index, &cascade->state, y);
        if (SHARED_STRUCTURE ? within(cascade->needed, y) : visited)
            describe_row(cascade->analyses + index, stages + index, &cascade->state, y);
    }
    if (visited) list_row(stages + index, &cascade->state, y, &cascade->visits);
}

/* Visit the cells of one or more rows before `end`. */
static void visit_rows(struct cascade *cascade, int index, int end) {
    struct progress *progress = cascade->progress + index;
    const struct state *state = &cascade->state;
    struct visits *visits = &cascade->visits;
    const ptrdiff_t first = progress->waiting.count;
    copy_visits(visits, &progress->waiting, 0, place_of(state, progress->listed));
    while (progress->listed < end && visits->count - first < LISTED_CELLS) list_next_row(cascade, index);
    predict(index, progress->posed, state, visits, first, cascade->batch);
    const int lag = stages[index].reads_own_writes && progress->listed <= state->height ? WRITE_LAG : 0;
    const ptrdiff_t done = blend(progress->posed, state, *visits, place_of(state, progress->listed - lag) - 1);
    copy_visits(&progress->waiting, visits, done, -place_of(state, progress->listed));
}

/* Take a stage as far as `ready` rows of blocks allow. Returns how many it has left ready for the next. */
static int advance_stage(struct cascade *cascade, int index, int ready) {
    struct progress *progress = cascade->progress + index;
    const int whole = ready > cascade->image.height, end = whole ? ready : ready - rows_ahead(index);
    if (!whole && ready < EDGE) return 0;
    if (!progress->started) {
        pose_tables(stages + index, progress->posed);
        mirror_rows(&cascade->state, index < ANALYSES, 0);
        progress->started = 1;
        progress->mirrored = -PADDING;
        progress->listed = -1;
    }
    if (whole) mirror_rows(&cascade->state, index < ANALYSES, 1);
    while (progress->listed < end) visit_rows(cascade, index, end);
    return whole ? ready : rows_passed_on(index, ready);
}

/* Take in another band, and return how many rows of cells are finished. The new rows are valid until the next call. */
static int advance_cascade(struct cascade *cascade) {
    struct state *state = &cascade->state;
    const int height = state->height, next = cascade->rows_started + cascade->band_rows;
    int ready = next > height - EDGE ? height + 1 : next;
    if (!cascade->rows_started) list_margin(state, 0), list_margin(state, 1);
    slide(state, cascade->rows_finished, cascade->rows_started);
    for (; cascade->rows_read < ready + PADDING; cascade->rows_read++) {
        const int y = cascade->rows_read;
        read_luma(&cascade->image, y, row_of(&cascade->luma, 0), state->luma + place_of(state, y));
    }
    while (cascade->rows_started < ready) start_row(state, cascade->rows_started++);
    for (int index = 0; index < STAGES; index++) ready = advance_stage(cascade, index, ready);
    cascade->rows_finished = ready;
    return ready - 1;
}
