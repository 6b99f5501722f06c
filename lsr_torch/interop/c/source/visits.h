/* Which cells a stage visits. An image's cells run from row -1 to row `height`, and its columns likewise. */

enum { EVEN_COLUMNS = 1, ODD_COLUMNS = 2 };

/* Cells in the order of their rows, with what a stage has predicted for them. */
struct visits {
    ptrdiff_t *places, count;
    uint8_t *poses;
    sample *components;
};

static struct visits take_visits(struct arena *arena, uint64_t room) {
    struct visits visits = {.places = take(arena, room, sizeof(ptrdiff_t))};
    visits.poses = take(arena, room, 1);
    visits.components = take(arena, room, COMPONENTS * sizeof(sample));
    return visits;
}

/* Replace a list by another's cells from `first` on, and add `shift` to their places. */
static void copy_visits(struct visits *to, const struct visits *from, ptrdiff_t first, ptrdiff_t shift) {
    const ptrdiff_t count = to->count = from->count - first;
    for (ptrdiff_t cell = 0; cell < count; cell++) to->places[cell] = from->places[first + cell] + shift;
    copy_bytes(to->poses, from->poses + first, (size_t)count);
    copy_bytes(to->components, from->components + first * COMPONENTS, (size_t)count * COMPONENTS * sizeof(sample));
}

/* Which columns of a row are on a stage's lattice. It is 0 if none are. */
static int columns_on(const struct stage *stage, int y) {
    return stage->lattice >> (unsigned)y % PERIOD * PERIOD & (EVEN_COLUMNS | ODD_COLUMNS);
}

/* Append the cells that a stage visits in a row. All the even columns come first, since a load that overlaps the
 * previous window's store would stall. */
OUTLINE void list_row(const struct stage *stage, const struct state *state, int y, struct visits *visits) {
    const ptrdiff_t start = place_of(state, y), last = start + state->width;
    const float *contrasts = state->contrasts;
    ptrdiff_t *places = visits->places, count = visits->count;
    uint32_t least_bits, bits; /* Without their signs, floats compare as their bits do, and integers are faster. */
    copy_bytes(&least_bits, &stage->least_contrast, sizeof least_bits);
    for (int odd = 0; odd < PERIOD; odd++) {
        if (!(columns_on(stage, y) & (odd ? ODD_COLUMNS : EVEN_COLUMNS))) continue;
        for (ptrdiff_t place = start - odd; place <= last; place += PERIOD) {
            copy_bytes(&bits, contrasts + place, sizeof bits);
            places[count] = place; /* A branch would often be mispredicted between flat and busy cells. */
            count += bits << 1 > least_bits << 1;
        }
    }
    visits->count = count;
}

/* An inclusive range of rows of cells. */
struct span {
    int top, bottom;
};

INLINE int within(struct span span, int y) { return span.top <= y && y <= span.bottom; }

/* Find each stage's rows that can affect those to be enlarged. Returns the rows that all of those read from. */
static struct span find_rows_visited(const struct image *image, struct span *visited) {
    struct span needed = {image->first - 1, image->last};
    for (int index = STAGES - 1; index >= 0; index--) {
        const struct stage *stage = stages + index;
        struct span rows = {greater(needed.top, -1), lesser(needed.bottom, image->height)};
        rows.top += !columns_on(stage, rows.top);
        rows.bottom -= !columns_on(stage, rows.bottom);
        visited[index] = rows;
        /* The rows outside the image read the mirror images of their neighbours. */
        needed.top = lesser(needed.top, lesser(rows.top, image->height - 1) - stage->reach);
        needed.bottom = greater(needed.bottom, greater(rows.bottom, 0) + stage->reach);
    }
    return needed;
}
