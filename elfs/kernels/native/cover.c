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

/* Returns the number of blocks, or -1 if they do not fit. */
static int64_t list_blocks(Dimension *all, int depth, const int64_t *indices, Vector boxes) {
    for (int level = 0; level < depth; level++) {
        if (all[level].first == all[level].stop)
            return 0;
        enter_block(&all[level], indices, all[level].first);
    }
    const int64_t width = 2 + 2 * depth;
    for (int64_t count = 1, *row = (int64_t *)boxes.data;; count++, row += width) {
        if (count > boxes.count / width)
            return -1;
        uint64_t page = 0;
        for (int level = 0; level < depth; level++) {
            page += all[level].page;
            row[2 + 2 * level] = all[level].start, row[3 + 2 * level] = all[level].end;
        }
        row[0] = (int64_t)page, row[1] = 0;
        int level = depth - 1;
        for (; level >= 0 && all[level].end == all[level].stop; level--)
            enter_block(&all[level], indices, all[level].first);
        if (level < 0)
            return count;
        enter_block(&all[level], indices, all[level].end);
    }
}

static int64_t cover(Vector given, Vector sizes, Vector offsets, Vector boxes) {
    const int64_t depth = sizes.count / 3, *indices = (const int64_t *)given.data;
    if (depth < 1 || depth > MOST_DIMENSIONS || offsets.count != 2 * given.count)
        return -1;
    Dimension all[MOST_DIMENSIONS];
    uint64_t in_block = 1, in_box = 1, pages = 1;
    int64_t stop = given.count;
    for (int level = depth - 1; level >= 0; level--) {
        const int64_t length = int_at(sizes, level), side = int_at(sizes, depth + level);
        if (length < 0 || length > stop || side < 1)
            return -1;
        all[level] = (Dimension){stop - length, stop, side, .page_stride = pages};
        stop -= length;
        for (int64_t place = 0; place < length; place++) {
            if (indices[stop + place] < 0)
                return -1;
            set_int(offsets, stop + place, indices[stop + place] % side * in_block);
            set_int(offsets, given.count + stop + place, place * in_box);
        }
        in_block *= side, in_box *= length, pages *= int_at(sizes, 2 * depth + level);
    }
    return list_blocks(all, depth, indices, boxes);
}

PyObject *cover_box(PyObject *module, PyObject *args) {
    PyObject *given[4];
    Borrowed held = {.count = 0};
    Vector indices, sizes, offsets, boxes;
    int64_t count = 0;
    if (PyArg_ParseTuple(args, "OOOO", given, given + 1, given + 2, given + 3) &&
        borrow(&held, given[0], &indices, 8, PACKED) && borrow(&held, given[1], &sizes, 8, READ) &&
        borrow(&held, given[2], &offsets, 8, WRITE) &&
        borrow(&held, given[3], &boxes, 8, WRITE | PACKED)) {
        Py_BEGIN_ALLOW_THREADS
        count = cover(indices, sizes, offsets, boxes);
        Py_END_ALLOW_THREADS
    }
    return finish(&held, count < 0 ? "an index or a size is out of range" : NULL, count);
}
