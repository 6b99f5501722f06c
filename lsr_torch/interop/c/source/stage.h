/* One stage on a list of cells: project their windows, walk the trees, apply the leaves, and blend in the result.
 *
 * Multiply-add instructions take adjacent values in pairs, so a window cannot be posed. The basis and the decoder are
 * posed instead. That is done in scratch memory, since eight copies of each would make the program much larger. */

enum {
    GROUP = 4,       /* Cells that share each load of the basis. */
    CELLS_AHEAD = 8, /* How early a cell's leaves are fetched. */
    RUNS = (WRITTEN_WIDTH + RUN - 1) / RUN,
};

typedef sample basis_row[COEFFICIENTS / LANES][RUN];

struct posed {
    basis_row basis[POSES][PAIRS];
    sample decoder[POSES][WRITTEN_ROWS][RUNS][COMPONENTS / 2][2][RUN]; /* Lanes' first values, then their second. */
};

struct batch {
    sums projections[BATCH][COEFFICIENTS / LANES];
    sample values[BATCH][COEFFICIENTS];
    sums products[BATCH * COMPONENTS / LANES + 1];
    struct codes codes;
    /* The factor from a cell's projections to its features, which divides by its signed contrast. */
    float gains[BATCH];
    uint32_t reached[MAX_TREES][BATCH + CELLS_AHEAD];
    int in_pose[POSES];
    uint8_t by_pose[POSES][UINT8_MAX + 1];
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
                posed->decoder[pose][row][part][index / 2][which][in_run(lane, index % 2)] = weights[index];
        }
    }
}

static void pose_tables(const struct stage *stage, struct posed *posed) {
    for (int pose = 0; pose < POSES; pose++) {
        pose_basis(stage, pose, posed);
        pose_decoder(stage, pose, posed);
    }
}

/* Where each pair lies for the cell in column 0 of some row, at `origin`. The first LUMA_PAIRS are in the luma. */
struct windows {
    const sample *pairs[PAIRS];
    ptrdiff_t origin;
    int count;
};

static void find_windows(const struct state *state, int index, struct windows *windows) {
    windows->count = index ? PAIRS : PAIRS_WITHOUT_CARRY; /* Carry planes start empty. */
    /* A row this far down keeps every pointer inside its array. */
    windows->origin = place_of(state, state->top + PADDING);
    for (int pair = 0; pair < PAIRS; pair++) {
        const ptrdiff_t row = windows->origin + pair_places[pair][0] * state->stride, along = pair_places[pair][1];
        windows->pairs[pair] = (pair < LUMA_PAIRS ? state->luma + row : state->blocks + row * CHANNELS) + along;
    }
}

/* Collect the cells' structure, and list the cells of each pose. The processor cannot predict the blocks that are read
 * in that order, so they are prefetched. */
OUTLINE void gather(const struct state *state, const ptrdiff_t *restrict places, int count, uint8_t *restrict poses,
                    struct batch *restrict batch) {
    const float *contrasts = state->contrasts;
    const uint8_t *all_poses = state->poses, *terms = state->terms;
    const sample *blocks = state->blocks;
    const ptrdiff_t stride = state->stride;
    uint64_t counts = 0; /* One byte per pose. A count in memory would stall on its own previous store. */
    for (ptrdiff_t cell = 0; cell < count; cell++) {
        const ptrdiff_t place = places[cell];
        const uint8_t pose = poses[cell] = all_poses[place];
        batch->by_pose[pose][(uint8_t)(counts >> 8 * pose)] = (uint8_t)cell;
        counts += (uint64_t)1 << 8 * pose;
        batch->gains[cell] = contrasts[place];
        UNROLLED for (int row = -WINDOW_ABOVE; row <= WINDOW_BELOW; row++)
            prefetch(blocks + (place + row * stride + 1) * CHANNELS);
        copy_bytes(batch->codes.by_cell[cell] + COEFFICIENTS, terms + place * TERMS, TERMS);
    }
    for (int pose = 0; pose < POSES; pose++) batch->in_pose[pose] = (uint8_t)(counts >> 8 * pose);
    for (int cell = count; cell % LANES; cell++) batch->gains[cell] = 1;
    for (int cell = 0; cell < count; cell += LANES)
        store(batch->gains + cell, PROJECTION_UNIT / load(batch->gains + cell));
}

/* Add some pairs' products to the sums of RUN coefficients for each cell of a group. Cells are `pitch` values apart. */
INLINE void add_pairs(sums totals[GROUP][2], const struct windows *windows, int first, int last,
                      const ptrdiff_t *places, ptrdiff_t pitch, const basis_row *basis, int start) {
    for (int pair = first; pair < last; pair++) {
        const run low = kept(load_run(basis[pair][start])), high = kept(load_run(basis[pair][start + 1]));
        UNROLLED for (int cell = 0; cell < GROUP; cell++) {
            const run values = load_pair(windows->pairs[pair] + places[cell] * pitch);
            totals[cell][0] = add_weighted(totals[cell][0], low, values);
            totals[cell][1] = add_weighted(totals[cell][1], high, values);
        }
    }
}

/* Project the batch's cells of one pose. A short group is filled up with copies of its last cell. */
OUTLINE void project(const basis_row *basis, const struct windows *windows, const ptrdiff_t *places, int pose,
                     struct batch *batch) {
    const int count = batch->in_pose[pose];
    const ptrdiff_t origin = windows->origin;
    uint8_t *cells = batch->by_pose[pose];
    fill_bytes(cells + count, cells[count - 1], GROUP);
    for (int group = 0; group < count; group += GROUP) {
        ptrdiff_t its_places[GROUP];
        UNROLLED for (int cell = 0; cell < GROUP; cell++) its_places[cell] = places[cells[group + cell]] - origin;
        for (int start = 0; start < COEFFICIENTS / LANES; start += 2) {
            sums totals[GROUP][2];
            UNROLLED for (int cell = 0; cell < GROUP; cell++) totals[cell][0] = totals[cell][1] = (sums){0};
            add_pairs(totals, windows, 0, LUMA_PAIRS, its_places, 1, basis, start);
            add_pairs(totals, windows, LUMA_PAIRS, windows->count, its_places, CHANNELS, basis, start);
            UNROLLED for (int cell = 0; cell < GROUP; cell++) {
                sums *to = batch->projections[cells[group + cell]] + start;
                to[0] = totals[cell][0], to[1] = totals[cell][1];
            }
        }
    }
}

/* Turn projections into codes for the trees, and values for the leaves. A leaf is linear, so only codes need a sign. */
OUTLINE void encode(const struct stage *stage, int count, struct batch *batch) {
    for (int start = 0; start < COEFFICIENTS; start += RUN) {
        floats centres[2], spreads[2], to_value[2];
        UNROLLED for (int part = 0; part < 2; part++) {
            centres[part] = load(stage->centres + start + part * LANES);
            spreads[part] = load(stage->spreads + start + part * LANES);
            to_value[part] = load(stage->to_value + start + part * LANES);
        }
        for (ptrdiff_t cell = 0; cell < count; cell++) {
            const sums *projections = batch->projections[cell] + start / LANES;
            const floats low = from_sums(projections[0]), high = from_sums(projections[1]);
            const floats gain = every(batch->gains[cell]);
            store_narrowed(batch->codes.by_cell[cell] + start, code_of(low * gain, centres[0], spreads[0]),
                           code_of(high * gain, centres[1], spreads[1]));
            store_run(batch->values[cell] + start, to_run(low * to_value[0], high * to_value[1]));
        }
    }
}

/* Multiply each cell's values by the sum of its leaves. */
INLINE void apply_leaves_of(int trees, int count, struct batch *batch) {
    for (ptrdiff_t cell = 0; cell < count; cell++) {
        const int8_t *reached[MAX_TREES];
        UNROLLED for (int tree = 0; tree < trees; tree++) {
            reached[tree] = leaves[batch->reached[tree][cell]];
            UNROLLED for (int at = 0; at < COEFFICIENTS * COMPONENTS; at += ALIGNMENT)
                prefetch(leaves[batch->reached[tree][cell + CELLS_AHEAD]] + at);
        }
        for (int start = 0; start < COMPONENTS; start += LANES) {
            sums total = {0};
            UNROLLED for (int index = 0; index < COEFFICIENTS; index += 2) {
                const int at = index * COMPONENTS + 2 * start;
                words weights = load_widened(reached[0] + at);
                UNROLLED for (int tree = 1; tree < trees; tree++)
                    weights = add_shorts(weights, load_widened(reached[tree] + at));
                total = add_weighted(total, leaf_weights(weights), load_pair(batch->values[cell] + index));
            }
            batch->products[cell * (COMPONENTS / LANES) + start / LANES] = total;
        }
    }
}

/* Each number of trees has a copy of the loop, in which the sum is unrolled. */
OUTLINE void apply_leaves(int trees, int count, struct batch *batch, sample *components) {
#define APPLY_IF(constant) if (trees == constant) apply_leaves_of(constant, count, batch);
    FOR_EACH_TREE_COUNT(APPLY_IF)
    for (ptrdiff_t at = 0; at < count * (COMPONENTS / LANES); at += 2) { /* This may store one vector past the end. */
        const floats low = from_sums(batch->products[at]), high = from_sums(batch->products[at + 1]);
        store_run(components + at * LANES, to_run(low * TO_COMPONENT, high * TO_COMPONENT));
    }
}

/* Fill the poses and the components of the listed cells from `first` on. */
static void predict(int index, const struct posed *posed, const struct state *state, const struct visits *visits,
                    ptrdiff_t first, struct batch *batch) {
    const struct stage *stage = stages + index;
    struct windows windows;
    find_windows(state, index, &windows);
    for (; first < visits->count; first += BATCH) {
        const int count = visits->count - first < BATCH ? (int)(visits->count - first) : BATCH;
        gather(state, visits->places + first, count, visits->poses + first, batch);
        for (int pose = 0; pose < POSES; pose++)
            if (batch->in_pose[pose]) project(posed->basis[pose], &windows, visits->places + first, pose, batch);
        encode(stage, count, batch);
        to_columns(&batch->codes, count);
        for (int tree = 0; tree < stage->trees; tree++)
            walk(stage->first_leaf + ((uint32_t)tree << stage->depth), stage->depth, &batch->codes, count,
                 batch->reached[tree]);
        apply_leaves(stage->trees, count, batch, visits->components + first * COMPONENTS);
    }
}

/* Add the windows of the listed cells that lie before the place `end`, and return how many those are. */
OUTLINE ptrdiff_t blend(const struct posed *posed, const struct state *state, struct visits visits, ptrdiff_t end) {
    const ptrdiff_t line = state->stride * CHANNELS;
    sample *blocks = state->blocks;
    ptrdiff_t cell = 0;
    for (; cell < visits.count && visits.places[cell] < end; cell++) {
        const int pose = visits.poses[cell];
        sample *corner = blocks + visits.places[cell] * CHANNELS;
        run values[COMPONENTS / 2];
        UNROLLED for (int pair = 0; pair < COMPONENTS / 2; pair++)
            values[pair] = load_pair(visits.components + cell * COMPONENTS + 2 * pair);
        UNROLLED for (int row = 0; row < WRITTEN_ROWS; row++) {
            for (int part = 0; part < RUNS; part++) {
                const sample(*weights)[2][RUN] = posed->decoder[pose][row][part];
                sums first = {0}, second = {0};
                UNROLLED for (int pair = 0; pair < COMPONENTS / 2; pair++) {
                    first = add_weighted(first, load_run(weights[pair][0]), values[pair]);
                    second = add_weighted(second, load_run(weights[pair][1]), values[pair]);
                }
                sample *to = corner + row * line + part * RUN;
                store_run(to, add_decoded(load_run(to), first, second));
            }
        }
    }
    return cell;
}
