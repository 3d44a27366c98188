/* Position indexes: gaps between codes, and the places that the codes stand for. */
#include "points.h"

enum { SHORT = 240, LONG = 240 + 15 * 256, ESCAPE = 255, MOST_BITS = 30, BLOCK = 1024 };

HOT int64_t encode(Vector codes, Vector counts, int bits, Vector out, Vector lengths) {
    const int64_t *code = (const int64_t *)codes.data, size = (int64_t)1 << bits;
    uint8_t *start = (uint8_t *)out.data;
    for (int64_t packet = 0, done = 0; packet < counts.count; packet++) {
        const int64_t count = int_at(counts, packet);
        if (count < 1 || !within(done, count, codes.count))
            return -1;
        uint8_t *further = start + count;
        uint64_t next = code[done] & -size;
        for (int64_t at = 0; at < count; at++, done++) {
            uint64_t gap = code[done] - next;
            gap += (int64_t)gap < 0 ? size : 0;
            next = (uint64_t)code[done] + 1;
            if (gap < LONG) {
                start[at] = gap < SHORT ? gap : SHORT + ((gap - SHORT) >> 8);
                *further = gap - SHORT;
                further += gap >= SHORT;
            } else if (gap <= UINT32_MAX) {
                start[at] = ESCAPE;
                memcpy(further, &gap, 4);
                further += 4;
            } else
                return -1;
        }
        set_int(lengths, packet, further - start);
        start = further;
    }
    return start - (uint8_t *)out.data;
}

PyObject *encode_gaps(PyObject *module, PyObject *args) {
    PyObject *given[4];
    Borrowed held = {.count = 0};
    Vector codes, counts, out, lengths;
    int bits;
    int64_t used = -1;
    if (PyArg_ParseTuple(args, "OOiOO", given, given + 1, &bits, given + 2, given + 3) &&
        borrow(&held, given[0], &codes, 8, PACKED) && borrow(&held, given[1], &counts, 8, READ) &&
        borrow(&held, given[2], &out, 1, WRITE | PACKED) &&
        borrow(&held, given[3], &lengths, 8, WRITE) && bits >= 0 && bits <= MOST_BITS &&
        out.count / 5 >= codes.count && lengths.count == counts.count) {
        Py_BEGIN_ALLOW_THREADS
        used = encode(codes, counts, bits, out, lengths);
        Py_END_ALLOW_THREADS
    }
    return finish(&held, used < 0 ? "a count, a code or a size is out of range" : NULL, used);
}

/* Decodes the gaps of up to BLOCK points, and patches the long ones afterwards: no processor could
 * predict which they are. Returns where the next further byte is, or NULL if they run out. */
WIDE const uint8_t *decode(const uint8_t *restrict first, int count, const uint8_t *further,
                          const uint8_t *end, uint32_t *restrict gaps) {
    uint8_t is_long[BLOCK + 64];
    for (int at = 0; at < count; at++)
        gaps[at] = first[at], is_long[at] = first[at] >= SHORT;
    memset(is_long + count, 0, 64);
    for (int begun = 0; begun < count; begun += 64)
        for (uint64_t marks = marks_of(is_long + begun); marks; marks &= marks - 1) {
            uint32_t *gap = gaps + begun + __builtin_ctzll(marks);
            if (*gap != ESCAPE && further < end)
                *gap = SHORT + (*gap - SHORT) * 256 + *further++;
            else if (end - further >= 4)
                memcpy(gap, further, 4), further += 4;
            else
                return NULL;
        }
    return further;
}

/* Moves the points from `first` up to `stop` to follow those `kept`, unless they are outside. */
HOT int64_t drop_outside(int64_t *places, int32_t *picks, int64_t kept, int64_t first,
                         int64_t stop) {
    for (; first < stop; first++) {
        const int64_t place = places[first];
        places[kept] = place, picks[kept] = picks[first];
        kept += place >= 0;
    }
    return kept;
}

HOT int decode_all(const Packet *packet, uint64_t *restrict codes) {
    const uint8_t *further = packet->index + packet->count, *end = packet->index + packet->length;
    uint64_t code = -1;
    uint32_t gaps[BLOCK];
    for (int64_t begun = 0; begun < packet->count; begun += BLOCK) {
        const int count = packet->count - begun < BLOCK ? packet->count - begun : BLOCK;
        if (!(further = decode(packet->index + begun, count, further, end, gaps)))
            return 0;
#pragma GCC unroll 4
        for (int at = 0; at < count; at++)
            codes[begun + at] = code += (uint64_t)gaps[at] + 1;
    }
    return further == end;
}

/* Lists the picks of the points that are alive, and moves their codes to the front. */
WIDE int64_t list_alive(const uint64_t *alive, int64_t count, uint64_t *restrict codes,
                        int32_t *restrict picks) {
    int64_t listed = 0;
    for (; !alive && listed < count; listed++)
        picks[listed] = listed;
    /* Eight at a time whatever their number, as the end of a word's marks cannot be predicted. */
    for (int64_t begun = 0; alive && begun < count; begun += 64) {
        uint64_t marks = alive[begun / 64];
        const int64_t stop = listed + __builtin_popcountll(marks);
        for (; listed < stop; listed += 8)
            for (int at = 0; at < 8; at++, marks &= marks - 1)
                picks[listed + at] = begun + __builtin_ctzll(marks | (uint64_t)1 << 63);
        listed = stop;
    }
    for (int64_t at = 0; alive && at < listed; at++)
        codes[at] = codes[picks[at]];
    return listed;
}

/* The codes end with one beyond all others. */
INLINE int64_t place_codes(const Region *restrict region, const Packet *packet,
                           const uint64_t *restrict codes, int64_t count, int64_t *restrict places,
                           int32_t *restrict picks, const int depth) {
    const uint64_t most = packet->last - packet->first;
    int64_t listed = 0;
    for (int64_t at = 0; at < count;) {
        uint64_t code = codes[at];
        const uint64_t passed = code >> region->bits, *maps[MOST_DIMENSIONS];
        const uint64_t patch_end = passed < most ? (passed + 1) << region->bits : UINT64_MAX;
        const int64_t row =
            int_at(region->patch_rows, packet->first + (passed < most ? passed : most));
        if (row < 0) {
            while (codes[++at] < patch_end)
                ;
            continue;
        }
        if (row >= region->row_count)
            return -1;
        const uint64_t offset = int_at(region->rows, row * (depth + 1));
        for (int level = 0; level < depth; level++) {
            const int64_t start = int_at(region->rows, row * (depth + 1) + 1 + level);
            if (!within(start, region->masks[level] + 1, region->maps.count))
                return -1;
            maps[level] = (const uint64_t *)region->maps.data + start;
        }
        const int64_t begun = at;
        int64_t any = 0;
        do {
            uint64_t place = offset + maps[depth - 1][code & region->masks[depth - 1]];
            for (int level = 0; level < depth - 1; level++)
                place += maps[level][code >> region->shifts[level] & region->masks[level]];
            any |= places[at] = place;
        } while ((code = codes[++at]) < patch_end);
        listed = any < 0 || listed < begun ? drop_outside(places, picks, listed, begun, at) : at;
    }
    return listed;
}

WIDE int64_t place_all(const Region *region, const Packet *packet, const uint64_t *codes,
                      int64_t count, int64_t *places, int32_t *picks) {
#define PLACE(depth) place_codes(region, packet, codes, count, places, picks, depth)
    const int depth = region->depth;
    return depth == 1   ? PLACE(1)
           : depth == 2 ? PLACE(2)
           : depth == 3 ? PLACE(3)
           : depth == 4 ? PLACE(4)
                        : PLACE(depth);
}

int64_t place_packet(const Region *region, const Packet *packet, const uint64_t *alive,
                     uint64_t *codes, int64_t *places, int32_t *picks) {
    if (!decode_all(packet, codes))
        return -1;
    const int64_t count = list_alive(alive, packet->count, codes, picks);
    codes[count] = UINT64_MAX;
    return place_all(region, packet, codes, count, places, picks);
}

int split_bits(Vector bits, Region *region) {
    if (bits.count < 1 || bits.count > MOST_DIMENSIONS)
        return 0;
    region->depth = bits.count, region->row_count = region->rows.count / (bits.count + 1);
    for (int64_t level = bits.count - 1; level >= 0; level--) {
        if (!within(region->bits, int_at(bits, level), MOST_BITS))
            return 0;
        region->shifts[level] = region->bits;
        region->masks[level] = ((uint64_t)1 << int_at(bits, level)) - 1;
        region->bits += int_at(bits, level);
    }
    return 1;
}
