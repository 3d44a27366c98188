/* Sorts keys into bins: each one's label, and then the order of the labels. */
#include "kernels.h"

enum { LANES = 8 };

/* Several searches side by side, as each waits for its own loads. */
INLINE int label(const char *keys, int64_t count, const uint64_t *edges, int64_t edge_count,
                  uint16_t *labels, const int width) {
    for (int64_t first = 0; first < count; first += LANES) {
        uint64_t own[LANES] = {0}, found[LANES] = {0};
        for (int lane = 0; lane < LANES; lane++)
            memcpy(own + lane, keys + (first + lane < count ? first + lane : first) * width, width);
        for (int64_t left = edge_count; left > 1; left -= left / 2)
            for (int lane = 0; lane < LANES; lane++)
                found[lane] += edges[found[lane] + left / 2] <= own[lane] ? left / 2 : 0;
        for (int lane = 0; lane < LANES && first + lane < count; lane++)
            labels[first + lane] = found[lane] + (edge_count && edges[found[lane]] <= own[lane]);
    }
    return 1;
}

HOT int label_all(Vector keys, Vector edges, uint16_t *labels) {
#define LABEL(width) label(keys.data, keys.count, (void *)edges.data, edges.count, labels, width)
    RETURN_UNROLLED(keys.size, LABEL)
}

PyObject *bin_numbers(PyObject *module, PyObject *args) {
    PyObject *given[3];
    Borrowed held = {.count = 0};
    Vector keys, edges, labels;
    if (!PyArg_ParseTuple(args, "OOO", given, given + 1, given + 2) ||
        !borrow(&held, given[0], &keys, ANY_SIZE, READ) ||
        !borrow(&held, given[1], &edges, 8, PACKED) ||
        !borrow(&held, given[2], &labels, 2, WRITE | PACKED) || !is_width(keys.size) ||
        (keys.count > 1 && keys.stride != keys.size) || labels.count != keys.count)
        return finish(&held, "the labels do not fit the keys", 0);
    Py_BEGIN_ALLOW_THREADS
    label_all(keys, edges, (uint16_t *)labels.data);
    Py_END_ALLOW_THREADS
    return finish(&held, NULL, 0);
}

/* A counting sort of each row. `next` has room for every label. */
HOT int64_t order(Vector labels, int64_t width, Vector next, int64_t *codes, Vector counts) {
    const uint16_t *label = (const uint16_t *)labels.data;
    int64_t *places = (int64_t *)next.data, listed = 0;
    const int64_t absent = next.count;
    for (int64_t row = 0; row < counts.count; row++) {
        const int64_t before = listed;
        memset(places, 0, absent * 8);
        for (int64_t code = row * width; code < (row + 1) * width; code++)
            if (label[code] < absent)
                places[label[code]]++;
        for (int64_t bin = 0; bin < absent; bin++)
            listed += places[bin], places[bin] = listed - places[bin];
        for (int64_t code = row * width; code < (row + 1) * width; code++) {
            const int64_t own = label[code];
            if (own < absent && places[own] < listed)
                codes[places[own]++] = code;
        }
        set_int(counts, row, listed - before);
    }
    return listed;
}

PyObject *order_labels(PyObject *module, PyObject *args) {
    PyObject *given[4];
    Borrowed held = {.count = 0};
    Vector labels, ends, codes, counts;
    int64_t listed;
    if (!PyArg_ParseTuple(args, "OOOO", given, given + 1, given + 2, given + 3) ||
        !borrow(&held, given[0], &labels, 2, PACKED) ||
        !borrow(&held, given[1], &codes, 8, WRITE | PACKED) ||
        !borrow(&held, given[2], &counts, 8, WRITE) ||
        !borrow(&held, given[3], &ends, 8, WRITE | PACKED) || counts.count < 1 ||
        codes.count != labels.count)
        return finish(&held, "the arrays differ in length", 0);
    Py_BEGIN_ALLOW_THREADS
    listed = order(labels, labels.count / counts.count, ends, (int64_t *)codes.data, counts);
    Py_END_ALLOW_THREADS
    return finish(&held, NULL, listed);
}
