/* The state that the stages correct: the estimate and the carry planes, in which white is STEPS.
 *
 * A cell is an input pixel with its SCALE x SCALE output pixels. The state has a block of CHANNELS values for each
 * cell. Blocks are shifted up and left of their cells, so that the windows which a cell writes are a few whole blocks.
 */

enum { PHASES = SCALE * SCALE, MIRRORED_A_ROW = 2 * (PADDING + 1) * CHANNELS };

/* A plane has `cell` pixels a side in each block, from the block's value `first`. It is shifted by `shift` pixels. */
struct plane {
    int cell, first, shift;
};

struct state {
    struct ring blocks;
    int width, height;
    int (*margin)[2]; /* Each value that lies beside the image in a row of blocks, and the one that it mirrors. */
    int margin_count;
};

/* Plane 0 is the estimate. */
INLINE struct plane plane_of(int index) {
    const struct plane estimate = {SCALE, 0, OVERLAP};
    const struct plane carry = {CARRY_CELL, PHASES + (index - 1) * CARRY_CELL * CARRY_CELL, CARRY_SHIFT};
    return index ? carry : estimate;
}

/* Where pixel `x` lies in a line of pixels. Both this and `pixel_line` count from MARGIN cells out, to round down. */
INLINE ptrdiff_t pixel_at(struct plane plane, int x) {
    const int shifted = x + plane.shift + MARGIN * plane.cell;
    return (ptrdiff_t)(shifted / plane.cell - MARGIN) * CHANNELS + shifted % plane.cell;
}

INLINE sample *pixel_line(const struct state *state, struct plane plane, int y) {
    const int shifted = y + plane.shift + MARGIN * plane.cell;
    sample *blocks = row_of(&state->blocks, shifted / plane.cell - MARGIN);
    return blocks + plane.first + shifted % plane.cell * plane.cell;
}

/* One pixel of each of a row's cells, CHANNELS apart. */
INLINE sample *phase_line(const struct state *state, int y, int phase) {
    return pixel_line(state, plane_of(0), y * SCALE + phase / SCALE) + pixel_at(plane_of(0), phase % SCALE);
}

static void take_state(struct state *state, struct arena *arena, int rows, int width, int height) {
    *state = (struct state){.width = width, .height = height};
    state->blocks = take_ring(arena, rows, 1, width, CHANNELS * sizeof(sample));
    state->margin = take(arena, MIRRORED_A_ROW, sizeof *state->margin);
}

static void list_margin(struct state *state) {
    for (int index = 0; index <= CARRY; index++) {
        const struct plane plane = plane_of(index);
        const int size = state->width * plane.cell, depth = PADDING * plane.cell;
        for (int outside = -depth; outside < depth; outside++) {
            const int x = outside < 0 ? outside : size + outside;
            for (int line = 0; line < plane.cell; line++) {
                int *pair = state->margin[state->margin_count++];
                pair[0] = plane.first + line * plane.cell + (int)pixel_at(plane, x);
                pair[1] = plane.first + line * plane.cell + (int)pixel_at(plane, mirrored(x, size));
            }
        }
    }
}

/* Fill what lies left and right of the image in a row of blocks. */
static void mirror_columns(const struct state *state, int y) {
    sample *blocks = row_of(&state->blocks, y);
    for (int index = 0; index < state->margin_count; index++)
        blocks[state->margin[index][0]] = blocks[state->margin[index][1]];
}

/* Fill what lies above or below the image in the rows of blocks from `first` to `last`. */
static void mirror_rows(const struct state *state, int first, int last) {
    for (int index = 0; index <= CARRY; index++) {
        const struct plane plane = plane_of(index);
        const int size = state->height * plane.cell;
        for (int y = first * plane.cell - plane.shift; y < (last + 1) * plane.cell - plane.shift; y++) {
            if (y >= 0 && y < size) continue;
            sample *to = pixel_line(state, plane, y);
            const sample *from = pixel_line(state, plane, mirrored(y, size));
            for (int within = 0; within < plane.cell; within++)
                for (ptrdiff_t x = 0; x <= state->width; x++) to[x * CHANNELS + within] = from[x * CHANNELS + within];
        }
    }
}

INLINE run in_steps(floats a, floats b) { return to_run(a * STEPS, b * STEPS); }

/* Write the first estimate of a row of cells, with empty carry planes. */
OUTLINE void start_row(const struct state *state, const struct ring *luma, int y) {
    enum { AT_ONCE = PHASES % 4 ? SCALE : 4, REACH = START_WINDOW / 2 };
    const int width = state->width;
    const float *lines[START_WINDOW];
    for (int row = 0; row < START_WINDOW; row++) lines[row] = row_of(luma, y + row - REACH);
    for (int row = y ? y + 1 : 0; row <= y + 1; row++)
        fill_bytes(row_of(&state->blocks, row), 0, (size_t)(width + 1) * CHANNELS * sizeof(sample));

    for (int first = 0; first < PHASES; first += AT_ONCE) {
        sample *targets[AT_ONCE];
        for (int phase = 0; phase < AT_ONCE; phase++) targets[phase] = phase_line(state, y, first + phase);
        for (ptrdiff_t x = 0; x < width; x += RUN) {
            floats left[AT_ONCE], right[AT_ONCE];
            UNROLLED for (int phase = 0; phase < AT_ONCE; phase++) left[phase] = right[phase] = every(0);
            for (int row = 0; row < START_WINDOW; row++) {
                for (int column = 0; column < START_WINDOW; column++) {
                    const float *pixels = lines[row] + x + column - REACH;
                    UNROLLED for (int phase = 0; phase < AT_ONCE; phase++) {
                        left[phase] += load(pixels) * start_filter[row][column][first + phase];
                        right[phase] += load(pixels + LANES) * start_filter[row][column][first + phase];
                    }
                }
            }
            sample values[AT_ONCE][RUN];
            UNROLLED for (int phase = 0; phase < AT_ONCE; phase++)
                store_run(values[phase], in_steps(left[phase], right[phase]));
            for (int lane = 0; lane < RUN; lane++)
                UNROLLED for (int phase = 0; phase < AT_ONCE; phase++)
                    targets[phase][(x + lane) * CHANNELS] = values[phase][lane];
        }
    }
}

/* Copy a row of cells' estimate to a line for each phase, in [0, 1], with `depth` more cells on either side. */
OUTLINE void read_estimate(const struct state *state, int y, int depth, float *lines) {
    const int end = state->width + depth;
    for (int phase = 0; phase < PHASES; phase++) {
        const sample *from = phase_line(state, y, phase);
        float *to = lines + phase * line_length(state->width);
        for (ptrdiff_t x = -depth; x < end; x += LANES)
            store(to + x, load_spaced(from + x * CHANNELS, CHANNELS) * (1 / STEPS));
    }
}
