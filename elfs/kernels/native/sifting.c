/* Judges the points of a packet by the leading bytes of their keys. */
#include "points.h"

enum { DECIDING_BITS = 6 };

int first_depth(const Packet *packet, int width) {
    const uint64_t span = packet->high - packet->low;
    const int bits = span ? 64 - __builtin_clzll(span) : 0;
    const int depth = width - (bits > DECIDING_BITS ? (bits - DECIDING_BITS) / 8 : 0);
    return depth < 1 ? 1 : depth;
}

/* The first interval that does not end below a key, or else the last. */
INLINE const uint64_t *nearest(Vector bounds, uint64_t key) {
    const uint64_t *pair = (const uint64_t *)bounds.data;
    for (int64_t left = bounds.count / 2; left > 1; left -= left / 2)
        pair = pair[left / 2 * 2 - 1] < key ? pair + left / 2 * 2 : pair;
    return pair;
}

/* At the first depth a packet's keys span under 2^14, so their last two bytes tell them apart. */
WIDE void compare(const Look *look, const uint8_t *upper, int weight, const uint8_t *lower,
                  uint16_t least, uint16_t span, uint64_t always_doubted) {
    for (int64_t word = 0; 64 * word < look->packet->count; word++, upper += 64, lower += 64) {
        uint8_t meets[64], is_end[64];
        for (int at = 0; at < 64; at++) {
            const uint16_t above = upper[at] * weight + lower[at] - least;
            meets[at] = above <= span, is_end[at] = (above == 0) | (above == span);
        }
        look->alive[word] &= marks_of(meets);
        look->doubt[word] = look->alive[word] & (marks_of(is_end) | always_doubted);
    }
}

void look_at_all(const Look *look) {
    const Packet *packet = look->packet;
    const int depth = first_depth(packet, look->width), shift = 8 * (look->width - depth);
    const uint64_t *first = nearest(look->bounds, packet->low),
                   *last = nearest(look->bounds, packet->high);
    last -= last > first && last[0] > packet->high ? 2 : 0;
    const uint64_t low = first[0] > packet->low ? first[0] : packet->low;
    const uint64_t high = last[1] < packet->high ? last[1] : packet->high;
    const uint8_t *lower = look->planes + (depth - 1) * packet->count;
    if (low > high)
        memset(look->alive, 0, (packet->count + 63) / 64 * 8);
    compare(look, depth > 1 ? lower - packet->count : lower, depth > 1 ? 256 : 0, lower,
            low >> shift, (high >> shift) - (low >> shift), last == first ? 0 : UINT64_MAX);
}

WIDE int64_t settle(const Look *look, int depth, int64_t *left) {
    const int shift = 8 * (look->width - depth);
    const int64_t count = look->packet->count;
    int64_t doubted = 0, alive = 0;
    for (int64_t word = 0; 64 * word < count; word++) {
        uint64_t failed = 0, passed = 0;
        for (uint64_t marks = look->doubt[word]; marks; marks &= marks - 1) {
            const int bit = __builtin_ctzll(marks);
            uint64_t key = 0;
            for (int level = 0; level < depth; level++)
                key = key << 8 | look->planes[level * count + 64 * word + bit];
            const uint64_t least = key << shift, greatest = least | (((uint64_t)1 << shift) - 1);
            const uint64_t *pair = nearest(look->bounds, least);
            passed |= (uint64_t)((least >= pair[0]) & (greatest <= pair[1])) << bit;
            failed |= (uint64_t)((least > pair[1]) | (greatest < pair[0])) << bit;
        }
        doubted += __builtin_popcountll(look->doubt[word] &= ~(passed | failed));
        alive += __builtin_popcountll(look->alive[word] &= ~failed);
    }
    *left = alive;
    return doubted;
}

int64_t look_at_doubted(const Look *look, int depth, int64_t *left) {
    return settle(look, depth, left);
}
