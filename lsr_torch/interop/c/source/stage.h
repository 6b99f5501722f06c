/* One stage on one row of cells: project their windows, walk the trees, apply the leaves, and spread the result.
 *
 * Multiplications take neighbouring values in pairs, which leaves no way to pose a window. The basis and the decoder
 * are posed instead, in scratch memory, since eight copies of each would swell the program.
 */

enum {
    BATCH = 192,     /* Cells that go through the steps together, so that their values stay in the first cache. */
    GROUP = 4,       /* Cells that share each load of the basis. */
    WALKERS = 8,     /* Cells that walk together, to hide the wait for each other's loads. */
    CELLS_AHEAD = 8, /* How early a cell's leaves are fetched. */
    RUNS = (WRITTEN_WIDTH + RUN - 1) / RUN,
};

typedef sample basis_row[COEFFICIENTS / LANES][RUN];

struct posed {
    basis_row basis[POSES][PAIRS];
    sample decoder[WRITTEN_ROWS][POSES][RUNS][COMPONENTS / 2][2][RUN]; /* Lanes' first values, then their second. */
};

struct batch {
    uint16_t codes[BATCH + SLACK][COEFFICIENTS + TERMS];
    sample values[BATCH + SLACK][COEFFICIENTS];
    uint32_t reached[TREES][BATCH + SLACK];
};

static void pose_basis(const struct stage *stage, int pose, struct posed *posed) {
    for (int pair = 0; pair < PAIRS; pair++) {
        for (int which = 0; which < 2; which++) {
            const sample *weights = stage->basis[read_pixels[pose][pair][which]];
            for (int index = 0; index < COEFFICIENTS; index++)
                posed->basis[pose][pair][index / LANES][in_run(index % LANES, which)] = weights[index];
        }
    }
}

static void pose_decoder(const struct stage *stage, int pose, struct posed *posed) {
    for (int row = 0; row < WRITTEN_ROWS; row++) {
        for (int value = 0; value < RUNS * RUN; value++) {
            const int part = value / RUN, which = value / LANES % 2, lane = value % LANES;
            const int x = part * RUN + in_run(lane, which);
            const sample *weights = stage->decoder[x < WRITTEN_WIDTH ? written_pixels[pose][row][x] : WRITTEN_PIXELS];
            for (int index = 0; index < COMPONENTS; index++)
                posed->decoder[row][pose][part][index / 2][which][in_run(lane, index % 2)] = weights[index];
        }
    }
}

static void pose_tables(const struct stage *stage, struct posed *posed) {
    for (int pose = 0; pose < POSES; pose++) {
        pose_basis(stage, pose, posed);
        pose_decoder(stage, pose, posed);
    }
}

/* Where each pair lies for the cell in column 0 of a row. The first LUMA_PAIRS are in the input's luma. */
struct windows {
    const sample *pairs[PAIRS];
    int count;
};

/* Add some pairs' products to the sums of RUN coefficients for each cell of a group. Cells are `pitch` values apart. */
INLINE void add_pairs(sums totals[GROUP][2], const struct windows *windows, int first, int last,
                      const struct cell *cells, ptrdiff_t pitch, const basis_row *basis, int start) {
    for (int pair = first; pair < last; pair++) {
        const run low = load_run(basis[pair][start / LANES]), high = load_run(basis[pair][start / LANES + 1]);
        UNROLLED for (int cell = 0; cell < GROUP; cell++) {
            const run values = load_pair(windows->pairs[pair] + cells[cell].x * pitch);
            totals[cell][0] = add_weighted(totals[cell][0], low, values);
            totals[cell][1] = add_weighted(totals[cell][1], high, values);
        }
    }
}

INLINE floats encode(const struct stage *stage, int start, floats projections, float gain) {
    const floats relative = projections * (gain * PROJECTION_STEP);
    return to_floats(code_of(relative, load(stage->centres + start), load(stage->spreads + start)));
}

/* Fill the codes and values of the batch's cells from `first` to before `last`, which have one pose. A short group runs
 * into the next pose's cells, which are then done again. A leaf is linear, so only the codes need a cell's sign.
 */
OUTLINE void project(const struct stage *stage, const basis_row *basis, const struct windows *windows,
                     const struct cell *cells, int first, int last, struct batch *batch) {
    for (int group = first; group < last; group += GROUP) {
        for (int start = 0; start < COEFFICIENTS; start += RUN) {
            sums totals[GROUP][2];
            UNROLLED for (int cell = 0; cell < GROUP; cell++) totals[cell][0] = totals[cell][1] = (sums){0};
            add_pairs(totals, windows, 0, LUMA_PAIRS, cells + group, 1, basis, start);
            add_pairs(totals, windows, LUMA_PAIRS, windows->count, cells + group, CHANNELS, basis, start);

            const float *to_value = stage->to_value + start;
            UNROLLED for (int cell = 0; cell < GROUP; cell++) {
                const floats low = from_sums(totals[cell][0]), high = from_sums(totals[cell][1]);
                const int slot = group + cell;
                const float gain = cells[slot].gain;
                store_words(batch->codes[slot] + start,
                            to_shorts(encode(stage, start, low, gain), encode(stage, start + LANES, high, gain)));
                store_run(batch->values[slot] + start, to_run(low * load(to_value), high * load(to_value + LANES)));
            }
        }
    }
}

INLINE void copy_terms(const struct cell *restrict cells, int count, struct batch *restrict batch) {
    for (int cell = 0; cell < count; cell++)
        for (int term = 0; term < TERMS; term++) batch->codes[cell][COEFFICIENTS + term] = cells[cell].terms[term];
}

/* The root is node 1, and node n has the children 2n and 2n + 1. A node is a feature and a threshold. */
OUTLINE void walk(const uint8_t (*nodes)[2], uint32_t first_leaf, int count, const struct batch *batch,
                  uint32_t *reached) {
    for (int first = 0; first < count; first += WALKERS) {
        const uint16_t(*codes)[COEFFICIENTS + TERMS] = batch->codes + first;
        size_t at[WALKERS];
        UNROLLED for (int cell = 0; cell < WALKERS; cell++) at[cell] = 1;
        for (int level = 0; level < DEPTH; level++)
            UNROLLED for (int cell = 0; cell < WALKERS; cell++)
                at[cell] = 2 * at[cell] + (codes[cell][nodes[at[cell]][0]] >= nodes[at[cell]][1]);
        UNROLLED for (int cell = 0; cell < WALKERS; cell++)
            reached[first + cell] = first_leaf + (uint32_t)at[cell] - LEAVES;
    }
}

/* Multiply each cell's values by the sum of its leaves. Each store runs on into what the next one writes. */
OUTLINE void apply_leaves(int count, const struct batch *batch, sample *components) {
    for (int cell = 0; cell < count; cell++) {
        const int8_t *reached[TREES];
        UNROLLED for (int tree = 0; tree < TREES; tree++) {
            reached[tree] = leaves[batch->reached[tree][cell]];
            UNROLLED for (int at = 0; at < COEFFICIENTS * COMPONENTS; at += ALIGNMENT)
                prefetch(leaves[batch->reached[tree][cell + CELLS_AHEAD]] + at);
        }
        for (int start = 0; start < COMPONENTS; start += LANES) {
            sums total = {0};
            UNROLLED for (int index = 0; index < COEFFICIENTS; index += 2) {
                const int at = index * COMPONENTS + 2 * start;
                words weights = load_widened(reached[0] + at);
                UNROLLED for (int tree = 1; tree < TREES; tree++)
                    weights = add_shorts(weights, load_widened(reached[tree] + at));
                total = add_weighted(total, leaf_weights(weights), load_pair(batch->values[cell] + index));
            }
            const floats scaled = from_sums(total) * TO_COMPONENT;
            store_run(components + cell * COMPONENTS + start, to_run(scaled, scaled));
        }
    }
}

/* Fill the components of a row's cells, in the order of their list. */
static void predict(int index, const struct posed *posed, const struct windows *windows, const struct cell_list *list,
                    struct batch *batch, sample *components) {
    const struct stage *stage = stages + index;
    for (int done = 0; done < list->starts[POSES]; done += BATCH) {
        const int count = lesser(list->starts[POSES] - done, BATCH);
        for (int pose = 0; pose < POSES; pose++) {
            const int first = greater(list->starts[pose] - done, 0);
            const int last = lesser(list->starts[pose + 1] - done, count);
            if (first < last) project(stage, posed->basis[pose], windows, list->cells + done, first, last, batch);
        }
        copy_terms(list->cells + done, count, batch);
        for (int tree = 0; tree < TREES; tree++)
            walk(stage->nodes[tree], (uint32_t)(index * TREES + tree) * LEAVES, count, batch, batch->reached[tree]);
        apply_leaves(count, batch, components + (ptrdiff_t)done * COMPONENTS);
    }
}

/* Add one row of the cells' windows to the row of blocks that it covers. */
OUTLINE void spread(const struct posed *posed, int row, const struct cell_list *list, const sample *components,
                    sample *blocks) {
    const struct cell *cells = list->cells;
    for (int pose = 0; pose < POSES; pose++) {
        const int begin = list->starts[pose], end = list->starts[pose + 1];
        for (int part = 0; part < RUNS; part++) {
            run weights[COMPONENTS / 2][2];
            UNROLLED for (int pair = 0; pair < COMPONENTS / 2; pair++) {
                weights[pair][0] = load_run(posed->decoder[row][pose][part][pair][0]);
                weights[pair][1] = load_run(posed->decoder[row][pose][part][pair][1]);
            }
            for (ptrdiff_t cell = begin; cell < end; cell++) {
                sums first = {0}, second = {0};
                UNROLLED for (int pair = 0; pair < COMPONENTS / 2; pair++) {
                    const run values = load_pair(components + cell * COMPONENTS + 2 * pair);
                    first = add_weighted(first, weights[pair][0], values);
                    second = add_weighted(second, weights[pair][1], values);
                }
                sample *to = blocks + (ptrdiff_t)cells[cell].x * CHANNELS + part * RUN;
                store_run(to, add_decoded(load_run(to), first, second));
            }
        }
    }
}
