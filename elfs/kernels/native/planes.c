/* Byte planes: unsigned keys taken apart, and put together as values. */
#include "points.h"

enum { RUN = 256 };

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

INLINE int weave(const uint8_t *restrict planes, int64_t count, uint8_t *restrict elements,
                  const int width) {
    for (int64_t at = 0; at < count; at++)
        for (int byte = 0; byte < width; byte++)
            elements[at * width + byte] = planes[byte * count + at];
    return 1;
}

HOT int weave_any(const uint8_t *planes, int64_t count, uint8_t *elements, int width) {
#define WEAVE(width) weave(planes, count, elements, width)
    return width == 2 ? WEAVE(2) : width == 4 ? WEAVE(4) : width == 8 ? WEAVE(8) : WEAVE(width);
}

void interleave(const char *planes, int64_t count, int width, char *elements) {
    weave_any((const uint8_t *)planes, count, (uint8_t *)elements, width);
}

#define TOP_OF(value) ((value) >> (8 * sizeof(value) - 1))

#define DEFINE_KEYS(type)                                                                          \
    HOT void to_keys_##type(type *values, int64_t count, type clear, type set) {                   \
        for (int64_t at = 0; at < count; at++)                                                     \
            values[at] ^= set ^ ((clear ^ set) & -TOP_OF(values[at]));                             \
    }                                                                                              \
    /* The values of up to RUN columns in a row, in loops that are vectorised. */                  \
    WIDE void join_##type(const uint8_t *column, int64_t columns, int depth, int length,           \
                          type clear, type set, type *restrict values) {                           \
        static const uint8_t zeros[RUN];                                                           \
        const uint8_t *planes[sizeof(type)];                                                       \
        for (int level = 0; level < (int)sizeof(type); level++)                                    \
            planes[sizeof(type) - 1 - level] = level < depth ? column + level * columns : zeros;   \
        for (int at = 0; at < length; at++)                                                        \
            for (int byte = 0; byte < (int)sizeof(type); byte++)                                   \
                ((uint8_t *)values)[at * sizeof(type) + byte] = planes[byte][at];                  \
        for (int at = 0; at < length; at++)                                                        \
            values[at] ^= clear ^ ((clear ^ set) & -TOP_OF(values[at]));                           \
    }                                                                                              \
    /* The unread bits become a midpoint, but zeros, infinities and NaN stay what they are. */     \
    HOT void shorten_##type(type *values, int length, int depth, type exponent, int is_whole) {    \
        const type unread = ((uint64_t)1 << 8 * (sizeof(type) - depth)) - 1;                       \
        for (int at = 0; at < length; at++) {                                                      \
            const type cut = values[at] & ~unread, own = cut & exponent;                           \
            values[at] = own && own != exponent ? cut | unread >> 1 : is_whole ? values[at] : cut; \
        }                                                                                          \
    }                                                                                              \
    HOT int put_##type(const Keys *keys, const uint8_t *planes, int64_t columns, int depth,        \
                       int has_oddity, Points points, Vector out) {                                \
        const int32_t *pick = points.picks;                                                        \
        type values[RUN];                                                                          \
        for (int64_t at = 0; at < points.count;) {                                                 \
            const int64_t first = pick[at];                                                        \
            const int is_dense = at + 8 < points.count && pick[at + 8] - first < RUN;              \
            const uint64_t length = !is_dense ? 1 : columns - first < RUN ? columns - first : RUN; \
            join_##type(planes + first, columns, has_oddity ? keys->width : depth, length,         \
                        keys->clear, keys->set, values);                                           \
            if (depth < keys->width)                                                               \
                shorten_##type(values, length, depth, keys->exponent, has_oddity);                 \
            for (uint64_t own; at < points.count && (own = pick[at] - first) < length; at++) {     \
                const uint64_t place = points.places ? points.places[at] : points.first + at;      \
                if (place >= (uint64_t)out.count)                                                  \
                    return 0;                                                                      \
                memcpy(out.data + (int64_t)place * out.stride, values + own, sizeof(type));        \
            }                                                                                      \
        }                                                                                          \
        return 1;                                                                                  \
    }

DEFINE_KEYS(uint8_t)
DEFINE_KEYS(uint16_t)
DEFINE_KEYS(uint32_t)
DEFINE_KEYS(uint64_t)

#define BY_WIDTH(width, call)                                                                      \
    (width == 8   ? call(uint64_t)                                                                 \
     : width == 4 ? call(uint32_t)                                                                 \
     : width == 2 ? call(uint16_t)                                                                 \
                  : call(uint8_t))

void split_values(const Keys *keys, char *values, int64_t count, uint8_t *planes) {
#define TO_KEYS(type) to_keys_##type((type *)values, count, keys->clear, keys->set)
    BY_WIDTH(keys->width, TO_KEYS);
    split_all((Vector){values, count, keys->width, keys->width}, (Vector){(char *)planes});
}

int put_values(const Keys *keys, const uint8_t *planes, int64_t count, int depth, int has_oddity,
               Points points, Vector out) {
#define PUT(type) put_##type(keys, planes, count, depth, has_oddity, points, out)
    return BY_WIDTH(keys->width, PUT);
}
