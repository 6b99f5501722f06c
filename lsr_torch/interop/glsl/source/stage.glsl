// One stage. The export repeats this file, with each stage's number as the ending of its functions and tables.

// The forest's texture has a slot for each leaf, of LEAF_TEXELS texels. To the right of all the leaves, each slot has
// one more texel, which holds a node and its two children.
ivec2 slot_N(int tree, int number) {
    int slot = (tree << DEPTH) + number;
    return ivec2(slot & ((1 << ROW_BITS) - 1), slot >> ROW_BITS);
}

ivec2 leaf_N(uvec4 codes[MAX_CODE_VECTORS], int tree) {
    int node = two_steps(codes, 1, ROOTS_N[tree]);
    UNROLLED for (int i = 0; i < READS_PER_WALK; i++) {
        node = two_steps(codes, node, texelFetch(FOREST, slot_N(tree, node) + ivec2(LEAF_TEXELS << ROW_BITS, 0), 0));
    }
    // A tree of odd depth has taken one step too many.
    return slot_N(tree, (node >> (DEPTH & 1)) - (1 << DEPTH)) * ivec2(LEAF_TEXELS, 1);
}

// The tile needs VISITED cells of the lattice. They start FIRST_CELL from its origin, and lie SPACING apart.
ivec2 cell_N(int item) {
    return origin + FIRST_CELL + SPACING * place_of(item, VISITED.x);
}

void queue_if_busy_N(int item) {
    ivec2 cell = cell_N(item), phase = cell & (PERIOD - 1);
    if (((LATTICE >> (phase.y * PERIOD + phase.x)) & 1) == 0 || !within(cell + 1, SIZE + 2)) return;
    if (contrast_in(part_of(cell, 2)) > MIN_CONTRAST) queue[atomicAdd(queued[STAGE], 1u)] = uint(item);
}

void visit_N(int turn) {
    ivec2 cell = cell_N(int(queue[turn]));
    Cell found = cell_at(cell);
    float polarity = (found.pose & NEGATED) != 0u ? -1.0 : 1.0;
    // Windows are read and written in the canonical pose: from the posed cell's first pixel, along its axes.
    ivec2 flips = ivec2(notEqual(ivec2(found.pose) & ivec2(FLIP_COLUMNS, FLIP_ROWS), ivec2(0)));
    ivec2 first = 2 * cell + flips - corner, forward = 1 - 2 * flips;
    ivec2 across = (int(found.pose) & TRANSPOSE) != 0 ? ivec2(0, forward.y) : ivec2(forward.x, 0);
    ivec2 down = forward - across;

    // Project the windows, less the cell's own luma.
    float centre = luma_at(mirrored(cell, SIZE));
    vec4 coefficients[COEFFICIENT_VECTORS];
    UNROLLED for (int i = 0; i < COEFFICIENT_VECTORS; i++) {
        coefficients[i] = vec4(0.0);
    }
    UNROLLED for (int n = 0; n < NEIGHBOURS; n++) {
        float value = luma_at(mirrored(cell + NEAR_N[n].x * across + NEAR_N[n].y * down, SIZE)) - centre;
        UNROLLED for (int i = 0; i < COEFFICIENT_VECTORS; i++) {
            coefficients[i] += NEAR_BASIS_N[n * COEFFICIENT_VECTORS + i] * value;
        }
    }
    ivec3 strides = ivec3(index_of(across), index_of(down), AREA);
    uint words[WORDS_READ];
    UNROLLED for (int n = 0; n < WORDS_READ; n++) {
        const ivec3 at = READ_N[n];
        words[n] = state[index_of(first) + at.x * strides.x + at.y * strides.y + at.z * strides.z];
        vec2 pair = biased_pair(words[n]) - vec2(at.z == 0 ? float(BIAS) + centre : float(BIAS), BIAS);
        UNROLLED for (int i = 0; i < COEFFICIENT_VECTORS; i++) {
            const mat2x4 basis = BASIS_N[n * COEFFICIENT_VECTORS + i];
            coefficients[i] = coefficients[i] + basis[0] * pair.x + basis[1] * pair.y;
        }
    }

    // Find a leaf in each tree.
    uvec4 codes[MAX_CODE_VECTORS];
    UNROLLED for (int i = 0; i < MAX_CODE_VECTORS; i++) {
        codes[i] = i == COEFFICIENT_VECTORS / 4 ? found.codes : uvec4(0u);
    }
    float to_feature = polarity / (FIXED_ONE * found.contrast);
    UNROLLED for (int i = 0; i < COEFFICIENT_VECTORS; i++) {
        codes[i / 4] |= coded(coefficients[i] * to_feature, CENTRES_N[i], SPREADS_N[i]) << (8 * (i % 4));
        coefficients[i] = as_int16(coefficients[i] * TO_VALUES_N[i] * polarity);
    }
    ivec2 leaves[TREES];
    for (int tree = 0; tree < TREES; tree++) leaves[tree] = leaf_N(codes, tree);

    // Multiply by the sum of the leaves. A channel holds three weights, each a byte with LEAF_BIAS added. The outer two
    // are summed together, with room to carry between them.
    vec4 components[COMPONENT_VECTORS];
    UNROLLED for (int i = 0; i < COMPONENT_VECTORS; i++) {
        components[i] = vec4(0.0);
    }
    UNROLLED for (int texel = 0; texel < LEAF_TEXELS; texel++) {
        uvec4 whole = uvec4(0u), outer = uvec4(0u);
        for (int tree = 0; tree < TREES; tree++) {
            uvec4 bytes = uvec4(ivec4(texelFetch(FOREST, leaves[tree] + ivec2(texel, 0), 0)));
            whole += bytes, outer += bytes & 0xFF00FFu;
        }
        mat3x4 sums = mat3x4(ivec4(outer & 0xFFFFu), ivec4((whole - outer) >> 8), ivec4(outer >> 16));
        UNROLLED for (int i = 0; i < 3; i++) {
            const int row = (3 * texel + i) / COMPONENT_VECTORS, column = (3 * texel + i) % COMPONENT_VECTORS;
            // The last texel's spare bytes are skipped. The index must be valid even for them, or the shader would not
            // compile.
            if (row < 4 * COEFFICIENT_VECTORS) components[column] +=
                (sums[i] - float(TREES * LEAF_BIAS)) * coefficients[row / 4 % COEFFICIENT_VECTORS][row % 4];
        }
    }

    // Decode the components to corrections.
    UNROLLED for (int i = 0; i < COMPONENT_VECTORS; i++) {
        components[i] = as_int16(components[i] * TO_COMPONENT) * polarity;
    }
    UNROLLED for (int n = 0; n < WORDS_WRITTEN; n++) {
        vec2 pair = vec2(0.5);
        UNROLLED for (int i = 0; i < COMPONENT_VECTORS; i++) {
            pair += components[i] * DECODER_N[n * COMPONENT_VECTORS + i];
        }
        const ivec4 at = WRITTEN_N[n];
        ivec2 change = ivec2(floor(pair));
        correct(first + at.x * across + at.y * down, at.z, words[at.w], uint(change.x + (change.y << 16)));
    }
}

void run_stage_N() {
    mirror_borders();
    SHARE_OUT(queue_if_busy_N, VISITED.x * VISITED.y)
    wait_for_all();
    int count = int(queued[STAGE]);
    SHARE_OUT(visit_N, count)
    wait_for_all();
}
