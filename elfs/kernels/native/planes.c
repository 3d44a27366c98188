/* Byte planes: unsigned keys taken apart, put together, and judged by their leading bytes. */
#include "kernels.h"

enum { RUN = 256 };

INLINE uint64_t leading(const uint8_t *column, int64_t columns, const int depth) {
    uint64_t key = 0;
    for (int level = 0; level < depth; level++)
        key |= (uint64_t)column[level * columns] << 8 * (depth - 1 - level);
    return key;
}

INLINE int split(const uint8_t *restrict keys, int64_t count, uint8_t *restrict planes,
                  const int width) {
    uint8_t block[8][RUN];
    for (int64_t first = 0; first < count; first += RUN) {
        const int length = count - first < RUN ? count - first : RUN;
        for (int at = 0; at < length; at++)
            for (int level = 0; level < width; level++)
                block[level][at] = keys[(first + at) * width + width - 1 - level];
        for (int level = 0; level < width; level++)
            memcpy(planes + level * count + first, block[level], length);
    }
    return 1;
}

HOT int split_all(Vector keys, Vector planes) {
#define SPLIT(width) split((const uint8_t *)keys.data, keys.count, (uint8_t *)planes.data, width)
    RETURN_UNROLLED(keys.size, SPLIT)
}

PyObject *split_planes(PyObject *module, PyObject *args) {
    PyObject *given[2];
    Borrowed held = {.count = 0};
    Vector keys, planes;
    if (!PyArg_ParseTuple(args, "OO", given, given + 1) ||
        !borrow(&held, given[0], &keys, ANY_SIZE, READ) ||
        !borrow(&held, given[1], &planes, 1, WRITE | PACKED) || !is_width(keys.size) ||
        (keys.count > 1 && keys.stride != keys.size) || planes.count != keys.count * keys.size)
        return finish(&held, "the planes do not fit the keys", 0);
    Py_BEGIN_ALLOW_THREADS
    split_all(keys, planes);
    Py_END_ALLOW_THREADS
    return finish(&held, NULL, 0);
}

/* The values of up to RUN columns in a row, in loops that are vectorised. */
#define DEFINE_JOIN(type)                                                                          \
    HOT void join_##type(const uint8_t *column, int64_t columns, int depth, int length,            \
                         type clear, type set, type *restrict values) {                            \
        static const uint8_t zeros[RUN];                                                           \
        const uint8_t *planes[sizeof(type)];                                                       \
        for (int level = 0; level < (int)sizeof(type); level++)                                    \
            planes[sizeof(type) - 1 - level] = level < depth ? column + level * columns : zeros;   \
        for (int at = 0; at < length; at++)                                                        \
            for (int byte = 0; byte < (int)sizeof(type); byte++)                                   \
                ((uint8_t *)values)[at * sizeof(type) + byte] = planes[byte][at];                  \
        for (int at = 0; at < length; at++)                                                        \
            values[at] ^= clear ^ ((clear ^ set) & -(values[at] >> (8 * sizeof(type) - 1)));       \
    }                                                                                              \
    HOT int put_##type(Vector planes, Vector picks, type clear, type set, Vector out,              \
                       const int64_t *places, int depth) {                                         \
        const int32_t *pick = (const int32_t *)picks.data;                                         \
        const int64_t columns = planes.count / depth;                                              \
        type values[RUN];                                                                          \
        for (int64_t at = 0; at < picks.count;) {                                                  \
            const int64_t first = pick[at];                                                        \
            if (!within(first, 1, columns))                                                        \
                return 0;                                                                          \
            const int is_dense = at + 8 < picks.count && pick[at + 8] - first < RUN;               \
            const uint64_t length = !is_dense ? 1 : columns - first < RUN ? columns - first : RUN; \
            join_##type((uint8_t *)planes.data + first, columns, depth, length, clear, set,        \
                        values);                                                                   \
            for (uint64_t own; at < picks.count && (own = pick[at] - first) < length; at++) {      \
                const uint64_t place = places ? places[at] : at;                                   \
                if (place >= (uint64_t)out.count)                                                  \
                    return 0;                                                                      \
                memcpy(out.data + (int64_t)place * out.stride, values + own, sizeof(type));        \
            }                                                                                      \
        }                                                                                          \
        return 1;                                                                                  \
    }

DEFINE_JOIN(uint8_t)
DEFINE_JOIN(uint16_t)
DEFINE_JOIN(uint32_t)
DEFINE_JOIN(uint64_t)

PyObject *join_planes(PyObject *module, PyObject *args) {
    PyObject *given[4];
    Borrowed held = {.count = 0};
    Vector planes, picks, out, places = {NULL, 0, 0, 0};
    unsigned long long clear, set;
    int depth, is_done = 0;
    if (PyArg_ParseTuple(args, "OiOKKOO", given, &depth, given + 1, &clear, &set, given + 2,
                         given + 3) &&
        borrow(&held, given[0], &planes, 1, PACKED) && borrow(&held, given[1], &picks, 4, PACKED) &&
        borrow(&held, given[2], &out, ANY_SIZE, WRITE) &&
        (given[3] == Py_None ||
         (borrow(&held, given[3], &places, 8, PACKED) && places.count == picks.count)) &&
        is_width(out.size) && depth >= 1 && depth <= out.size) {
        Py_BEGIN_ALLOW_THREADS
#define PUT(type) put_##type(planes, picks, clear, set, out, (const int64_t *)places.data, depth)
        is_done = out.size == 8   ? PUT(uint64_t)
                  : out.size == 4 ? PUT(uint32_t)
                  : out.size == 2 ? PUT(uint16_t)
                                  : PUT(uint8_t);
        Py_END_ALLOW_THREADS
    }
    return finish(&held, is_done ? NULL : "a pick, a place or a size is out of range", 0);
}

typedef struct {
    int64_t *places;
    int32_t *picks;
    int64_t count;
} Points;

typedef struct {
    uint8_t passes[64], meets[64];
} Verdicts;

/* The usual first look: at 64 columns in a row and one interval, in loops that are vectorised. */
HOT void judge_run(const uint8_t *column, int64_t columns, int shift, const uint64_t *pair,
                   Verdicts *restrict verdicts, int depth) {
    const uint64_t unknown = ((uint64_t)1 << shift) - 1;
    const uint32_t low = pair[0] >> shift, high = pair[1] >> shift;
    const uint32_t low_is_whole = !(pair[0] & unknown), high_is_whole = !(~pair[1] & unknown);
    uint32_t keys[64] = {0};
    for (int level = 0; level < depth; level++)
        for (int at = 0; at < 64; at++)
            keys[at] = keys[at] << 8 | column[level * columns + at];
    for (int at = 0; at < 64; at++) {
        const uint32_t key = keys[at], meets = (key >= low) & (key <= high);
        const uint32_t is_whole = ((key != low) | low_is_whole) & ((key != high) | high_is_whole);
        verdicts->meets[at] = meets, verdicts->passes[at] = meets & is_whole;
    }
}

INLINE void judge_one(uint64_t least, int shift, Vector bounds, Verdicts *verdicts, int at) {
    const uint64_t *pair = (const uint64_t *)bounds.data;
    const uint64_t greatest = least | (((uint64_t)1 << shift) - 1);
    for (int64_t left = bounds.count / 2; left > 1; left -= left / 2)
        pair = pair[left / 2 * 2 - 1] < least ? pair + left / 2 * 2 : pair;
    verdicts->passes[at] = (least >= pair[0]) & (greatest <= pair[1]);
    verdicts->meets[at] = (least <= pair[1]) & (greatest >= pair[0]);
}

/* Copies the marked ones of 64 points to a list of `count`, and returns its new length. */
INLINE int64_t move(Points from, int64_t first, uint64_t marks, Points to, int64_t count) {
    for (; marks; marks &= marks - 1, count++) {
        to.places[count] = from.places[first + __builtin_ctzll(marks)];
        to.picks[count] = from.picks[first + __builtin_ctzll(marks)];
    }
    return count;
}

INLINE int sift(Vector planes, int width, Vector bounds, Points *open, Points *passed,
                const int depth) {
    const uint8_t *data = (const uint8_t *)planes.data;
    const int64_t columns = planes.count / depth;
    const int shift = 8 * (width - depth);
    const Points given = *open, out = *passed;
    int64_t still_open = 0, now_passed = 0;
    for (int64_t first = 0; first < given.count; first += 64) {
        const int32_t *picks = given.picks + first;
        const int count = given.count - first < 64 ? given.count - first : 64;
        Verdicts verdicts = {{0}, {0}};
        if (depth <= 4 && bounds.count == 2 && count == 64 && within(picks[0], 64, columns) &&
            picks[63] == (int64_t)picks[0] + 63)
            judge_run(data + picks[0], columns, shift, (uint64_t *)bounds.data, &verdicts, depth);
        else
            for (int at = 0; at < count; at++) {
                if (!within(picks[at], 1, columns))
                    return 0;
                const uint64_t least = leading(data + picks[at], columns, depth) << shift;
                judge_one(least, shift, bounds, &verdicts, at);
            }
        const uint64_t passing = marks_of(verdicts.passes), meeting = marks_of(verdicts.meets);
        now_passed = move(given, first, passing, out, now_passed);
        still_open = move(given, first, meeting & ~passing, given, still_open);
    }
    open->count = still_open, passed->count = now_passed;
    return 1;
}

HOT int sift_all(Vector planes, int width, Vector bounds, Points *open, Points *passed, int depth) {
#define SIFT(depth) sift(planes, width, bounds, open, passed, depth)
    RETURN_UNROLLED(depth, SIFT)
}

static int borrow_points(Borrowed *held, PyObject **given, Points *points) {
    Vector places, picks;
    if (!borrow(held, given[0], &places, 8, WRITE | PACKED) ||
        !borrow(held, given[1], &picks, 4, WRITE | PACKED))
        return 0;
    *points = (Points){(int64_t *)places.data, (int32_t *)picks.data, places.count};
    return places.count == picks.count;
}

PyObject *sift_planes(PyObject *module, PyObject *args) {
    PyObject *given[7];
    Borrowed held = {.count = 0};
    Vector planes, bounds, counts;
    Points open, passed;
    int depth, width, is_done = 0;
    if (PyArg_ParseTuple(args, "OiiOOOOOO", given, &depth, &width, given + 1, given + 2, given + 3,
                         given + 4, given + 5, given + 6) &&
        borrow(&held, given[0], &planes, 1, PACKED) &&
        borrow(&held, given[1], &bounds, 8, PACKED) && borrow_points(&held, given + 2, &open) &&
        borrow_points(&held, given + 4, &passed) && borrow(&held, given[6], &counts, 8, WRITE) &&
        is_width(width) && depth >= 1 && depth <= width && bounds.count >= 2 &&
        counts.count == 2 && passed.count >= open.count) {
        Py_BEGIN_ALLOW_THREADS
        is_done = sift_all(planes, width, bounds, &open, &passed, depth);
        Py_END_ALLOW_THREADS
        set_int(counts, 0, passed.count), set_int(counts, 1, open.count);
    }
    return finish(&held, is_done ? NULL : "a pick or a size is out of range", 0);
}
