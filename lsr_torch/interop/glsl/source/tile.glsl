// A work group runs all of a pass's stages on a tile of the state in shared memory. It loads LOADED blocks, and saves
// the SAVED blocks that lie MARGIN from their corner. The rest is what those depend on.

const ivec2 PIXELS = 2 * LOADED, SAVED_PIXELS = 2 * SAVED;
const int AREA = PIXELS.x * PIXELS.y, SAVED_AREA = SAVED_PIXELS.x * SAVED_PIXELS.y;

// Each pixel has WORDS words, which lie AREA apart and hold two planes each.
shared uint state[WORDS * AREA];
// The cells that a stage will visit. With the flat ones left out, the busy ones fill whole waves of threads.
shared uint queue[MAX_VISITS];
shared uint queued[STAGES];

ivec2 origin;  // The first of the SAVED blocks.
ivec2 own;     // The first of those that no other tile saves.
ivec2 corner;  // The first pixel that is loaded.

// The threads share out the calls work(0) to work(count - 1). The test comes last, because a software driver runs the
// rest of a loop's body even after every thread has left it.
#define SHARE_OUT(work, count) { int i = THREAD; if (i < (count)) do { work(i); } while ((i += THREADS) < (count)); }

void wait_for_all() {
    memoryBarrierShared();
    barrier();
}

int index_of(ivec2 place) {
    return place.y * PIXELS.x + place.x;
}

#if IN_PLACE
void correct(ivec2 place, int word, uint before, uint change) {
    state[word * AREA + index_of(place)] = before + change;
}

uint corrected(ivec2 place, int word) {
    return state[word * AREA + index_of(place + 2 * MARGIN)];
}
#else
// This stage's windows overlap, so its corrections are kept apart until every cell has read the state.
shared uint changes[WORDS * SAVED_AREA];

void correct(ivec2 place, int word, uint before, uint change) {
    place -= 2 * MARGIN;
    if (within(place, SAVED_PIXELS)) atomicAdd(changes[word * SAVED_AREA + place.y * SAVED_PIXELS.x + place.x], change);
}

uint corrected(ivec2 place, int word) {
    uint change = changes[word * SAVED_AREA + place.y * SAVED_PIXELS.x + place.x];
    return state[word * AREA + index_of(place + 2 * MARGIN)] + change;
}
#endif

uvec4 plane_of(ivec2 block, int plane) {
    if (plane >= PLANES_READ) return uvec4(BIAS);
    return samples_from_texel(texelFetch(LSR_STATE_raw, in_state(block, plane, TEXELS_READ), 0));
}

void load_block(int item) {
    ivec2 place = place_of(item, LOADED.x), block = clamp(origin - MARGIN + place, ivec2(0), SIZE);
    UNROLLED for (int word = 0; word < WORDS; word++) {
        uvec4 words = plane_of(block, 2 * word) | plane_of(block, 2 * word + 1) << 16;
        int at = word * AREA + index_of(2 * place);
        state[at] = words.x, state[at + 1] = words.y;
        state[at + PIXELS.x] = words.z, state[at + PIXELS.x + 1] = words.w;
    }
}

// A stage reads up to READ_DEPTH pixels outside the picture, which must mirror the latest state. For this tile,
// lines_before counts such columns and rows before the picture, and lines_outside counts them on both sides.
ivec2 lines_before, lines_outside;

void find_borders() {
    lines_before = READ_DEPTH * ivec2(lessThan(corner, ivec2(0)));
    lines_outside = lines_before + READ_DEPTH * ivec2(greaterThan(corner + PIXELS, 2 * SIZE));
}

// The items are the pixels of those columns, and then those of the rows.
void mirror_pixel(int item) {
    int in_rows = item - lines_outside.x * PIXELS.y;
    ivec2 place = in_rows < 0 ? place_of(item, PIXELS.y).yx : place_of(in_rows, PIXELS.x);
    ivec2 outside = place - lines_before + 2 * SIZE * ivec2(greaterThanEqual(place, lines_before));
    ivec2 pixel = in_rows < 0 ? ivec2(outside.x, corner.y + place.y) : ivec2(corner.x + place.x, outside.y);
    if (in_rows >= 0 && (pixel.x < 0 || pixel.x >= 2 * SIZE.x)) return;  // The columns include the corners.

    ivec2 to = pixel - corner, from = mirrored(pixel, 2 * SIZE) - corner;
    if (!within(to, PIXELS) || !within(from, PIXELS)) return;
    UNROLLED for (int word = 0; word < WORDS; word++) {
        state[word * AREA + index_of(to)] = state[word * AREA + index_of(from)];
    }
}

void mirror_borders() {
    SHARE_OUT(mirror_pixel, lines_outside.x * PIXELS.y + lines_outside.y * PIXELS.x)
}

uvec4 part_of(ivec2 cell, int part) {
    return from_texel(texelFetch(LSR_CELLS_raw, in_cells(cell, part), 0));
}

float contrast_in(uvec4 last_part) {
    uvec3 bits = last_part.xyz >> 2 << uvec3(0, 13, 26);
    return uintBitsToFloat(bits.x | bits.y | bits.z);
}

Cell cell_at(ivec2 cell) {
    uvec4 last = part_of(cell, 2);
    return Cell(part_of(cell, 0) | part_of(cell, 1) << 15 | last << 30, contrast_in(last), last.w >> 2);
}

void save_pixel(int item) {
    ivec2 place = place_of(item, SAVED_PIXELS.x), pixel = 2 * origin - 1 + place;
    if (!within(pixel, 2 * SIZE) || any(lessThan(pixel, 2 * own - 1))) return;
    float value = clamp(biased_pair(corrected(place, 0)).x - float(BIAS), 0.0, FIXED_ONE);
    // Above mid-grey, a half float holds only even values. Round here, since a driver may truncate, which would darken.
    value = value > 0.5 * FIXED_ONE ? 2.0 * roundEven(0.5 * value) : value;
    imageStore(out_image, pixel, vec4(value / FIXED_ONE, 0.0, 0.0, 1.0));
}

void save_plane(ivec2 block, int plane, uvec4 samples) {
    if (plane < PLANES) imageStore(out_image, in_state(block, plane, TEXELS_SAVED), samples_to_texel(samples));
}

void save_block(int item) {
    ivec2 place = place_of(item, SAVED.x), block = origin + place;
    if (!within(block, SIZE + 1) || any(lessThan(block, own))) return;
    UNROLLED for (int word = 0; word < WORDS; word++) {
        uvec4 words = uvec4(corrected(2 * place, word), corrected(2 * place + ivec2(1, 0), word),
                            corrected(2 * place + ivec2(0, 1), word), corrected(2 * place + 1, word));
        save_plane(block, 2 * word, words & 0xFFFFu);
        save_plane(block, 2 * word + 1, words >> 16);
    }
}

void run_stages();

void hook() {
    own = ivec2(gl_WorkGroupID.xy) * SAVED + FIRST_BLOCK;
    if (any(greaterThan(own, SIZE))) return;
    // A tile that starts at the last block moves back, to take in the pixels whose mirror images it reads.
    origin = own - PERIOD * ivec2(equal(own, SIZE));
    corner = 2 * (origin - MARGIN) - 1;
    find_borders();

    SHARE_OUT(load_block, LOADED.x * LOADED.y)
#if !IN_PLACE
    for (int i = THREAD; i < WORDS * SAVED_AREA; i += THREADS) changes[i] = 0u;
#endif
    if (THREAD < STAGES) queued[THREAD] = 0u;
    wait_for_all();
    run_stages();
#if LAST
    SHARE_OUT(save_pixel, SAVED_AREA)
#else
    SHARE_OUT(save_block, SAVED.x * SAVED.y)
#endif
}
