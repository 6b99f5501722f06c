/* The state that the stages correct: the estimate and the carry planes, in which white is FIXED_ONE.
 *
 * A cell is an input pixel with its SCALE x SCALE output pixels. The state has a block of CHANNELS values for each
 * cell. Blocks are shifted up and left of their cells, so that the windows which a cell writes are a few whole blocks.
 *
 * The state holds only the image's latest rows, from `top` down, and all its arrays have the same places. Rows are
 * moved up to make room, rather than kept in a ring, so that a window has the same offsets at every place.
 */

enum { PHASES = SCALE * SCALE, MIRRORED_PER_ROW = 2 * (PADDING + 1) * CHANNELS, QUAD_SAMPLES = 4 * WORD_SAMPLES };

/* A plane has `cell` pixels a side in each block, from the block's value `first`. It is shifted by `shift` pixels. */
struct plane {
    int cell, first, shift;
};

/* Each value that lies beside the image in a row of blocks, and the one that it mirrors. */
struct margin {
    int count, pairs[MIRRORED_PER_ROW][2];
};

struct state {
    sample *blocks, *luma;
    float *contrasts;       /* Each cell's contrast times its sign. */
    uint8_t *poses, *terms; /* Each cell's pose, and the codes of its TERMS terms. */
    struct margin *margins; /* Two margins: one for the windows alone, and a deeper one for the structure. */
    ptrdiff_t stride;
    int width, height, top;
};

/* The place of column 0. */
INLINE ptrdiff_t place_of(const struct state *state, int y) { return (y - state->top) * state->stride + MARGIN; }
INLINE sample *blocks_of(const struct state *state, int y) { return state->blocks + place_of(state, y) * CHANNELS; }

/* Plane 0 is the estimate. */
INLINE struct plane plane_of(int index) {
    const struct plane estimate = {SCALE, 0, OVERLAP};
    const struct plane carry = {CARRY_CELL, PHASES + (index - 1) * CARRY_CELL * CARRY_CELL, CARRY_SHIFT};
    return index ? carry : estimate;
}

/* Where pixel `x` lies in a line of pixels. This and `pixel_line` add MARGIN cells before dividing, so that negative
 * positions round down. */
INLINE ptrdiff_t pixel_at(struct plane plane, int x) {
    const int shifted = x + plane.shift + MARGIN * plane.cell;
    return (ptrdiff_t)(shifted / plane.cell - MARGIN) * CHANNELS + shifted % plane.cell;
}

INLINE sample *pixel_line(const struct state *state, struct plane plane, int y) {
    const int shifted = y + plane.shift + MARGIN * plane.cell;
    sample *blocks = blocks_of(state, shifted / plane.cell - MARGIN);
    return blocks + plane.first + shifted % plane.cell * plane.cell;
}

static void take_state(struct state *state, struct arena *arena, int rows, int width, int height) {
    *state = (struct state){.stride = line_length(width), .width = width, .height = height, .top = -PADDING};
    const uint64_t places = (uint64_t)rows * (uint64_t)state->stride;
    state->blocks = take(arena, places, CHANNELS * sizeof(sample));
    state->luma = take(arena, places, sizeof(sample));
    state->contrasts = take(arena, places, sizeof(float));
    state->poses = take(arena, places, 1);
    state->terms = take(arena, places, TERMS);
    state->margins = take(arena, 2, sizeof(struct margin));
}

static void move_up(const struct state *state, void *array, size_t place_bytes, int top, int first, int end) {
    const size_t size = (size_t)state->stride * place_bytes;
    unsigned char *rows = array;
    for (int y = greater(first, top); y < end; y++)
        copy_bytes(rows + (size_t)(y - top) * size, rows + (size_t)(y - state->top) * size, size);
}

/* Move the rows of blocks from `first` to before `end`, which stages still need, up to make room below them. */
static void slide(struct state *state, int first, int end) {
    const int top = first - PADDING;
    if (top <= state->top) return;
    move_up(state, state->blocks, CHANNELS * sizeof(sample), top, first - 1, end);
    move_up(state, state->luma, sizeof(sample), top, top, end + PADDING);
    if (SHARED_STRUCTURE) {
        move_up(state, state->contrasts, sizeof(float), top, first, end - PADDING);
        move_up(state, state->poses, 1, top, first, end - PADDING);
        move_up(state, state->terms, TERMS, top, first, end - PADDING);
    }
    state->top = top;
}

/* How many pixels outside the image a stage reads from a plane. */
static int margin_depth(int index, int with_structure) {
    return with_structure && !index ? PADDING * SCALE : read_depths[index];
}

static void list_margin(const struct state *state, int with_structure) {
    struct margin *margin = state->margins + with_structure;
    for (int index = 0; index <= CARRY; index++) {
        const struct plane plane = plane_of(index);
        const int size = state->width * plane.cell, depth = margin_depth(index, with_structure);
        for (int outside = -depth; outside < depth; outside++) {
            const int x = outside < 0 ? outside : size + outside;
            for (int line = 0; line < plane.cell; line++) {
                int *pair = margin->pairs[margin->count++];
                pair[0] = plane.first + line * plane.cell + (int)pixel_at(plane, x);
                pair[1] = plane.first + line * plane.cell + (int)pixel_at(plane, mirrored(x, size));
            }
        }
    }
}

/* Fill what lies left and right of the image in a row of blocks. */
static void mirror_columns(const struct state *state, int with_structure, int y) {
    const struct margin *margin = state->margins + with_structure;
    sample *blocks = blocks_of(state, y);
    for (int index = 0; index < margin->count; index++)
        blocks[margin->pairs[index][0]] = blocks[margin->pairs[index][1]];
}

/* Fill what lies above the image, or what lies below it. */
static void mirror_rows(const struct state *state, int with_structure, int below) {
    for (int index = 0; index <= CARRY; index++) {
        const struct plane plane = plane_of(index);
        const int size = state->height * plane.cell;
        for (int outside = 0; outside < margin_depth(index, with_structure); outside++) {
            const int y = below ? size + outside : -1 - outside;
            sample *to = pixel_line(state, plane, y);
            const sample *from = pixel_line(state, plane, mirrored(y, size));
            for (ptrdiff_t at = 0, last = (ptrdiff_t)state->width * CHANNELS; at <= last; at += CHANNELS) {
                if (index) copy_bytes(to + at, from + at, CARRY_CELL * sizeof(sample));
                else copy_bytes(to + at, from + at, SCALE * sizeof(sample));
            }
        }
    }
}

/* A pixel of the estimate, for each of LANES cells. `blocks` is at the first cell's place. */
INLINE floats load_phase(const sample *blocks, ptrdiff_t stride, int phase) {
    const int y = phase / SCALE + OVERLAP, x = phase % SCALE + OVERLAP, value = y % SCALE * SCALE + x % SCALE;
    const sample *from = blocks + (y / SCALE * stride + x / SCALE) * CHANNELS + value / QUAD_SAMPLES * QUAD_SAMPLES;
    const struct quad quad = load_quads(from, CHANNELS * sizeof(sample));
    return from_word(quad.word[value / WORD_SAMPLES % 4], value % WORD_SAMPLES);
}

/* Copy a row of cells' estimate to a line for each phase, in [0, 1], with `depth` more cells on either side. */
OUTLINE void read_estimate(const struct state *state, int y, int depth, float *lines) {
    const sample *blocks = blocks_of(state, y);
    const ptrdiff_t end = state->width + depth, stride = state->stride;
    for (ptrdiff_t x = -depth; x < end; x += LANES)
        UNROLLED for (int phase = 0; phase < PHASES; phase++)
            store(lines + phase * stride + x, load_phase(blocks + x * CHANNELS, stride, phase) * (1 / FIXED_ONE));
}
