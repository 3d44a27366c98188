/* Finds the blocks that a box of indices meets. */
#include "kernels.h"

typedef struct {
    int64_t first, stop, side; /* Its part of the indices, and a block's length. */
    int64_t start, end;        /* The indices in the current block. */
    uint64_t page, page_stride;
} Dimension;

static void enter_block(Dimension *dimension, const int64_t *indices, int64_t start) {
    const int64_t block = indices[start] / dimension->side, low = block * dimension->side;
    dimension->start = dimension->end = start;
    do
        dimension->end++;
    while (dimension->end < dimension->stop && indices[dimension->end] - low < dimension->side);
    dimension->page = block * dimension->page_stride;
}

static int64_t count_blocks(Dimension *all, int depth, const int64_t *indices) {
    int64_t count = 1;
    for (Dimension *one = all; one < all + depth; one++) {
        int64_t own = 0;
        for (one->end = one->first; one->end < one->stop; own++)
            enter_block(one, indices, one->end);
        if (__builtin_mul_overflow(count, own, &count))
            return -1;
    }
    return count;
}

static void list_blocks(Dimension *all, int depth, const int64_t *indices, int64_t count,
                        int64_t *pages, int64_t *row) {
    for (int level = 0; count && level < depth; level++)
        enter_block(&all[level], indices, all[level].first);
    for (; count > 0; count--, row += 2 + 2 * depth) {
        uint64_t page = 0;
        for (int level = 0; level < depth; level++) {
            page += all[level].page;
            row[2 + 2 * level] = all[level].start, row[3 + 2 * level] = all[level].end;
        }
        row[0] = *pages++ = (int64_t)page, row[1] = 0;
        int level = depth - 1;
        for (; level >= 0 && all[level].end == all[level].stop; level--)
            enter_block(&all[level], indices, all[level].first);
        if (level >= 0)
            enter_block(&all[level], indices, all[level].end);
    }
}

static void list_offsets(const Dimension *all, int depth, uint64_t size, int64_t *indices) {
    const int64_t total = all[depth - 1].stop;
    uint64_t in_block = size, in_box = size;
    for (const Dimension *one = all + depth - 1; one >= all; one--) {
        for (int64_t at = one->first; at < one->stop; at++) {
            indices[total + at] = indices[at] % one->side * in_block;
            indices[2 * total + at] = (at - one->first) * in_box;
        }
        in_block *= one->side, in_box *= one->stop - one->first;
    }
}

static int64_t number_at(PyObject *sequence, Py_ssize_t at) {
    PyObject *item = PySequence_GetItem(sequence, at);
    const int64_t number = item ? PyLong_AsLongLong(item) : -1;
    Py_XDECREF(item);
    return number;
}

/* Lists an array or a range. Returns 0 unless all its indices are sound. */
static int list_indices(PyObject *given, int64_t count, int64_t *indices) {
    if (Py_IS_TYPE(given, &PyRange_Type)) {
        const uint64_t first = count ? number_at(given, 0) : 0;
        const uint64_t step = count > 1 && !PyErr_Occurred() ? number_at(given, 1) - first : 0;
        for (int64_t at = 0; at < count; at++)
            indices[at] = first + at * step;
    } else {
        Borrowed held = {.count = 0};
        Vector own;
        const int is_whole = borrow(&held, given, &own, 8, READ) && own.count == count;
        for (int64_t at = 0; is_whole && at < count; at++)
            indices[at] = int_at(own, at);
        Py_XDECREF(finish(&held, is_whole ? NULL : "the arrays differ in length", 0));
    }
    int is_sound = !PyErr_Occurred();
    for (int64_t at = 0; is_sound && at < count; at++)
        is_sound = indices[at] >= 0;
    return is_sound;
}

static PyObject *refuse(PyObject *made) {
    Py_XDECREF(made);
    return finish(&(Borrowed){.count = 0}, "an index or a size is out of range", 0);
}

PyObject *cover_box(PyObject *module, PyObject *args) {
    PyObject *box, *sides, *grid;
    long long size;
    if (!PyArg_ParseTuple(args, "O!OOL", &PyTuple_Type, &box, &sides, &grid, &size))
        return NULL;
    const int64_t depth = PyTuple_Size(box), most = (int64_t)1 << 40;
    Dimension all[MOST_DIMENSIONS];
    if (depth < 1 || depth > MOST_DIMENSIONS)
        return refuse(NULL);
    int64_t total = 0;
    for (int level = 0; level < depth; level++) {
        const int64_t length = PyObject_Size(PyTuple_GetItem(box, level));
        if (!within(total, length, most))
            return refuse(NULL);
        all[level] = (Dimension){total, total + length, number_at(sides, level)};
        if (total += length, all[level].side < 1)
            return refuse(NULL);
    }
    uint64_t pages = 1;
    for (int level = depth - 1; level >= 0 && !PyErr_Occurred(); level--)
        all[level].page_stride = pages, pages *= number_at(grid, level);
    PyObject *made = PyErr_Occurred() ? NULL : PyByteArray_FromStringAndSize(NULL, 24 * total + 8);
    int64_t *indices = made ? (int64_t *)PyByteArray_AsString(made) : NULL;
    for (int level = 0; level < depth; level++)
        if (!made || !list_indices(PyTuple_GetItem(box, level), all[level].stop - all[level].first,
                                   indices + all[level].first))
            return refuse(made);
    const int64_t count = count_blocks(all, depth, indices);
    if (!within(0, count, most) ||
        PyByteArray_Resize(made, 24 * total + count * (3 + 2 * depth) * 8))
        return refuse(made);
    indices = (int64_t *)PyByteArray_AsString(made);
    if (total) {
        list_offsets(all, depth, size, indices);
        list_blocks(all, depth, indices, count, indices + 3 * total, indices + 3 * total + count);
    }
    return made;
}
