/* Clears the mask of rows whose key lies in none of some closed intervals. */
#include "kernels.h"

typedef void Narrow(char *mask, const char *key, int64_t stride, int64_t count, const char *bounds,
                    int64_t intervals);

/* `bounds` holds each interval's low and high in turn, ascending. NaN fails every comparison. */
#define DEFINE_NARROW(type)                                                                        \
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
    }

DEFINE_NARROW(int8_t)
DEFINE_NARROW(int16_t)
DEFINE_NARROW(int32_t)
DEFINE_NARROW(int64_t)
DEFINE_NARROW(uint8_t)
DEFINE_NARROW(uint16_t)
DEFINE_NARROW(uint32_t)
DEFINE_NARROW(uint64_t)
DEFINE_NARROW(float)
DEFINE_NARROW(double)

static Narrow *narrow_for(int kind, int64_t size) {
    static Narrow *const table[3][9] = {
        {[1] = narrow_int8_t, [2] = narrow_int16_t, [4] = narrow_int32_t, [8] = narrow_int64_t},
        {[1] = narrow_uint8_t, [2] = narrow_uint16_t, [4] = narrow_uint32_t, [8] = narrow_uint64_t},
        {[4] = narrow_float, [8] = narrow_double},
    };
    int row = kind == 'i' ? 0 : kind == 'u' ? 1 : kind == 'f' ? 2 : -1;
    return row < 0 || size > 8 ? NULL : table[row][size];
}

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
    Narrow *narrow_rows = narrow_for(kind, key.size);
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
