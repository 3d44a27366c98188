/* Compares a key column with sorted bounds: to filter rows, and to find their slices. */
#include "kernels.h"

typedef void Locate(int64_t *cells, Vector key, const char *splits, int64_t count);

/* `bounds` holds each interval's low and high in turn, ascending. NaN fails every comparison. */
#define DEFINE_KERNELS(type)                                                                       \
    INLINE type load_##type(const char *address) {                                                 \
        type value;                                                                                \
        memcpy(&value, address, sizeof value);                                                     \
        return value;                                                                              \
    }                                                                                              \
    static void narrow_##type(char *restrict mask, const char *key, int64_t stride, int64_t count, \
                              const char *bounds, int64_t intervals) {                             \
        const type *pairs = (const type *)bounds, low = pairs[0], high = pairs[1];                 \
        for (int64_t row = 0; intervals == 1 && row < count; row++) {                              \
            type value = load_##type(key + row * stride);                                          \
            mask[row] &= (value >= low) & (value <= high);                                         \
        }                                                                                          \
        for (int64_t row = 0; intervals > 1 && row < count; row++) {                               \
            type value = load_##type(key + row * stride);                                          \
            const type *pair = pairs;                                                              \
            for (int64_t left = intervals; left > 1; left -= left / 2)                             \
                pair = pair[left / 2 * 2] <= value ? pair + left / 2 * 2 : pair;                   \
            mask[row] &= (value >= pair[0]) & (value <= pair[1]);                                  \
        }                                                                                          \
    }                                                                                              \
    static void locate_##type(int64_t *cells, Vector key, const char *splits, int64_t count) {     \
        const type *first = (const type *)splits;                                                  \
        type last = 0;                                                                             \
        for (int64_t row = 0, found = 0; row < key.count; row++) {                                 \
            type value = load_##type(key.data + row * key.stride);                                 \
            if (count && (row == 0 || value != last)) { /* Keys often come in runs. */             \
                const type *split = first;                                                         \
                for (int64_t left = count; left > 1; left -= left / 2)                             \
                    split = split[left / 2] <= value ? split + left / 2 : split;                   \
                found = value != value ? count : split - first + (*split <= value);                \
                last = value;                                                                      \
            }                                                                                      \
            cells[row] = (int64_t)((uint64_t)cells[row] * (count + 1) + found);                    \
        }                                                                                          \
    }

DEFINE_KERNELS(int8_t)
DEFINE_KERNELS(int16_t)
DEFINE_KERNELS(int32_t)
DEFINE_KERNELS(int64_t)
DEFINE_KERNELS(uint8_t)
DEFINE_KERNELS(uint16_t)
DEFINE_KERNELS(uint32_t)
DEFINE_KERNELS(uint64_t)
DEFINE_KERNELS(float)
DEFINE_KERNELS(double)

typedef struct {
    Narrow *narrow;
    Locate *locate;
} Kernels;

static Kernels kernels_for(int kind, int64_t size) {
#define CASE(letter, type)                                                                         \
    if (kind == letter && size == sizeof(type))                                                    \
        return (Kernels){narrow_##type, locate_##type};
    CASE('i', int8_t) CASE('i', int16_t) CASE('i', int32_t) CASE('i', int64_t)
    CASE('u', uint8_t) CASE('u', uint16_t) CASE('u', uint32_t) CASE('u', uint64_t)
    CASE('f', float) CASE('f', double)
    return (Kernels){NULL, NULL};
}

Narrow *narrow_for(int kind, int64_t size) { return kernels_for(kind, size).narrow; }

static const char *narrow_spans(Narrow *narrow_rows, Vector mask, Vector key, Vector bounds,
                                Vector starts, Vector lengths) {
    if (mask.count != key.count || starts.count != lengths.count)
        return "the arrays differ in length";
    if (bounds.count < 2)
        return "there are no bounds";
    for (int64_t span = 0; span < starts.count; span++) {
        int64_t start = int_at(starts, span), length = int_at(lengths, span);
        if (!within(start, length, key.count))
            return "a span lies outside the column";
        narrow_rows(mask.data + start, key.data + start * key.stride, key.stride, length,
                    bounds.data, bounds.count / 2);
    }
    return NULL;
}

PyObject *narrow(PyObject *module, PyObject *args) {
    PyObject *given[5];
    Borrowed held = {.count = 0};
    Vector mask, key, bounds, starts, lengths;
    const char *problem = NULL;
    int kind;
    if (!PyArg_ParseTuple(args, "OOCOOO", given, given + 1, &kind, given + 2, given + 3,
                          given + 4) ||
        !borrow(&held, given[1], &key, ANY_SIZE, READ))
        return finish(&held, NULL, 0);
    Narrow *narrow_rows = kernels_for(kind, key.size).narrow;
    if (!narrow_rows)
        return finish(&held, "the key type is not supported", 0);
    if (borrow(&held, given[0], &mask, 1, WRITE | PACKED) &&
        borrow(&held, given[2], &bounds, key.size, PACKED) &&
        borrow(&held, given[3], &starts, 8, READ) && borrow(&held, given[4], &lengths, 8, READ)) {
        Py_BEGIN_ALLOW_THREADS
        problem = narrow_spans(narrow_rows, mask, key, bounds, starts, lengths);
        Py_END_ALLOW_THREADS
    }
    return finish(&held, problem, 0);
}

PyObject *locate(PyObject *module, PyObject *args) {
    PyObject *given[3];
    Borrowed held = {.count = 0};
    Vector cells, key, splits;
    int kind;
    if (!PyArg_ParseTuple(args, "OOCO", given, given + 1, &kind, given + 2) ||
        !borrow(&held, given[1], &key, ANY_SIZE, READ))
        return finish(&held, NULL, 0);
    Locate *locate_rows = kernels_for(kind, key.size).locate;
    if (!locate_rows)
        return finish(&held, "the key type is not supported", 0);
    if (!borrow(&held, given[0], &cells, 8, WRITE | PACKED) ||
        !borrow(&held, given[2], &splits, key.size, PACKED))
        return finish(&held, NULL, 0);
    if (cells.count != key.count)
        return finish(&held, "the arrays differ in length", 0);
    Py_BEGIN_ALLOW_THREADS
    locate_rows((int64_t *)cells.data, key, splits.data, splits.count);
    Py_END_ALLOW_THREADS
    return finish(&held, NULL, 0);
}
