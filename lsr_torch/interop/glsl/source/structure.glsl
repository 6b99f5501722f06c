// The pass that finds each cell's pose, its contrast and the terms that trees split on. A thread walks down a strip of
// SHARE cells, two wide. It needs the structure tensors two cells further out, and so seven blocks in each row.

// The estimate is mirrored outside the picture. Both pixels of a block's side then still come from one block.
vec4 estimate_in(ivec2 block) {
    ivec2 first = mirrored(2 * block - 1, 2 * SIZE) + 1, second = mirrored(2 * block, 2 * SIZE) + 1;
    vec4 pixels = vec4(ivec4(from_texel(texelFetch(LSR_STATE_raw, in_state(first >> 1, 0, TEXELS_READ), 0))));
    pixels = vec4((first.x & 1) == 1 ? pixels.yw : pixels.xz, (second.x & 1) == 1 ? pixels.yw : pixels.xz);
    return vec4((first.y & 1) == 1 ? pixels.yw : pixels.xz, (second.y & 1) == 1 ? pixels.yw : pixels.xz);
}

// The tensor of the cell between four blocks, as (xx - yy, 2 xy, xx + yy).
vec3 tensor_of(vec4 a, vec4 b, vec4 c, vec4 d) {
    vec4 across = vec4(b.zw, d.xy) - vec4(a.zw, c.xy), down = vec4(c.y, d.x, c.w, d.z) - vec4(a.y, b.x, a.w, b.z);
    vec3 means = vec3(dot(across, across), dot(across, down), dot(down, down)) * (0.25 / (FIXED_ONE * FIXED_ONE));
    return vec3(means.x - means.z, 2.0 * means.y, means.x + means.z);
}

// A tensor's axial, diagonal, coherence and angle terms, in the canonical pose.
vec4 direction(vec3 tensor, vec2 turn) {
    vec2 axes = turn * tensor.xy / (tensor.z + ENERGY_FLOOR);
    return vec4(axes, dot(axes, axes), axes.y / (abs(axes.x) + abs(axes.y) + TENSOR_TIE));
}

// `around` holds the three rows of luma around the cell.
Cell described(mat3 around, vec3 fine, vec3 middle, vec3 wide) {
    const vec3 smoothing = vec3(1.0, 2.0, 1.0);
    vec3 columns = around * smoothing / FIXED_ONE, rows = smoothing * around / FIXED_ONE;
    float centre = around[1].y / FIXED_ONE, peak = 16.0 * centre - dot(columns, smoothing);
    float polarity = peak < -LINEAR_TIE ? -1.0 : 1.0;

    float energy = middle.z + ENERGY_FLOOR;
    bool transposed = middle.x < -TENSOR_TIE * energy, flipped = middle.y < -TENSOR_TIE * energy;
    float slope = polarity * (transposed ? rows.z - rows.x : columns.z - columns.x);
    bool falling = slope < -LINEAR_TIE;
    int pose = int(falling != (flipped && transposed)) * FLIP_COLUMNS
        + int(falling != (flipped && !transposed)) * FLIP_ROWS + int(transposed) * TRANSPOSE;

    float contrast = sqrt(energy);
    vec2 turn = 1.0 - 2.0 * vec2(transposed, flipped);
    mat4 terms = mat4(
        vec4(contrast, polarity * (centre - 0.5), abs(vec2(peak, slope)) / contrast),
        vec4(vec2(fine.z, wide.z) / energy, direction(fine, turn).xy),
        direction(middle, turn),
        direction(wide, turn));
    uvec4 codes = uvec4(0u);
    UNROLLED for (int i = 0; i < 4; i++) {
        codes |= coded(terms[i], TERM_CENTRES[i], TERM_SPREADS[i]) << (8 * i);
    }
    return Cell(codes, contrast, uint(pose) | (polarity < 0.0 ? NEGATED : 0u));
}

void save(ivec2 cell, Cell found) {
    if (!within(cell + 1, SIZE + 2)) return;
    uvec4 rest = uvec4((uvec3(floatBitsToUint(found.contrast)) >> uvec3(0, 13, 26)) & 0x1FFFu, found.pose);
    imageStore(out_image, in_cells(cell, 0), to_texel(found.codes & 0x7FFFu));
    imageStore(out_image, in_cells(cell, 1), to_texel((found.codes >> 15) & 0x7FFFu));
    imageStore(out_image, in_cells(cell, 2), to_texel(found.codes >> 30 | rest << 2));
}

void hook() {
    ivec2 first = (ivec2(gl_WorkGroupID.xy) * GROUP + place_of(THREAD, GROUP.x)) * SHARE - 1;
    if (!within(first + 1, SIZE + 2)) return;

    // The middle tensor is the fine one filtered by (1, 2, 1), and the wide one is that filtered by (1, 1, 1). These
    // hold the latest rows, newest first, and filtered only along their length. A matrix has a column for each cell.
    mat2x3 fine[5], middle[5], wide[5];
    vec4 luma[5], upper[7], lower[7];
    UNROLLED for (int i = 0; i < 5; i++) {
        fine[i] = middle[i] = wide[i] = mat2x3(0.0), luma[i] = vec4(0.0);
    }
    UNROLLED for (int i = 0; i < 7; i++) {
        lower[i] = vec4(0.0);
    }
    // The loop starts above the strip, on rows that only fill those arrays.
    int y = first.y - 5;
    do {
        UNROLLED for (int i = 0; i < 4; i++) {
            fine[4 - i] = fine[3 - i], middle[4 - i] = middle[3 - i], wide[4 - i] = wide[3 - i];
            luma[4 - i] = luma[3 - i];
        }
        UNROLLED for (int i = 0; i < 7; i++) {
            upper[i] = lower[i], lower[i] = estimate_in(ivec2(first.x - 2 + i, y + 3));
        }
        vec3 row[6];
        UNROLLED for (int i = 0; i < 6; i++) {
            row[i] = tensor_of(upper[i], upper[i + 1], lower[i], lower[i + 1]);
        }
        UNROLLED for (int i = 0; i < 2; i++) {
            vec3 beside = row[i + 1] + row[i + 3];
            fine[0][i] = row[i + 2];
            middle[0][i] = beside + 2.0 * row[i + 2];
            wide[0][i] = row[i] + row[i + 4] + 3.0 * beside + 4.0 * row[i + 2];
        }
        UNROLLED for (int i = 0; i < 4; i++) {
            luma[0][i] = luma_at(mirrored(ivec2(first.x - 1 + i, y + 1), SIZE));
        }
        if (y < first.y) continue;

        mat2x3 middles = (middle[1] + middle[3] + 2.0 * middle[2]) * (1.0 / 16.0);
        mat2x3 wides = (wide[0] + wide[4] + 3.0 * (wide[1] + wide[3]) + 4.0 * wide[2]) * (1.0 / 144.0);
        mat3 left = mat3(luma[2].xyz, luma[1].xyz, luma[0].xyz), right = mat3(luma[2].yzw, luma[1].yzw, luma[0].yzw);
        save(ivec2(first.x, y), described(left, fine[2][0], middles[0], wides[0]));
        save(ivec2(first.x + 1, y), described(right, fine[2][1], middles[1], wides[1]));
    } while (++y < min(first.y + SHARE.y, SIZE.y + 1));
}
