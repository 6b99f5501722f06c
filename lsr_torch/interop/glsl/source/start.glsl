// The pass that makes the first estimate, which is a filter on luma. A thread takes SHARE neighbouring blocks.

void hook() {
    ivec2 size = SIZE, first = (ivec2(gl_WorkGroupID.xy) * GROUP + place_of(THREAD, GROUP.x)) * SHARE;
    if (!within(first, size + 1)) return;

    // A block's pixels belong to four cells, the first of which lies one up and one left.
    ivec2 lines[LUMA_SIDE];
    UNROLLED for (int i = 0; i < LUMA_SIDE; i++) {
        lines[i] = mirrored(first + (i - 1 - START_WINDOW / 2), size);
    }
    float luma[LUMA_SIDE * LUMA_SIDE];
    UNROLLED for (int y = 0; y < LUMA_SIDE; y++) {
        UNROLLED for (int x = 0; x < LUMA_SIDE; x++) {
            luma[y * LUMA_SIDE + x] = luma_at(ivec2(lines[x].x, lines[y].y));
        }
    }
    UNROLLED for (int i = 0; i < BLOCKS; i++) {
        const ivec2 place = ivec2(i % SHARE.x, i / SHARE.x);
        vec4 sum = vec4(0.0);
        UNROLLED for (int tap = 0; tap < TAPS; tap++) {
            const int at = (place.y + tap / START_WINDOW) * LUMA_SIDE + place.x + tap % START_WINDOW;
            sum += START[tap] * vec4(luma[at], luma[at + 1], luma[at + LUMA_SIDE], luma[at + LUMA_SIDE + 1]);
        }
        uvec4 samples = uvec4(ivec4(clamp(roundEven(sum), -INT16_MAX - 1.0, INT16_MAX)) + int(BIAS));
        if (within(first + place, size + 1)) imageStore(out_image, first + place, samples_to_texel(samples));
    }
}
