/* Copies N-dimensional boxes of elements between blocks and a dense array. */
#include "kernels.h"

typedef struct {
    const int64_t *sources[MOST_DIMENSIONS], *targets[MOST_DIMENSIONS];
    int64_t counts[MOST_DIMENSIONS], size, run; /* `run` is a row's bytes, if it is contiguous. */
    int depth;
} Box;

INLINE void copy_row(const Box *box, const char *source, char *target, int64_t size) {
    const int64_t *from = box->sources[box->depth - 1], *to = box->targets[box->depth - 1];
    for (int64_t index = 0, count = box->counts[box->depth - 1]; index < count; index++)
        memcpy(target + to[index], source + from[index], size);
}

static void copy_from(const Box *box, int level, const char *source, char *target) {
    const int64_t *from = box->sources[level], *to = box->targets[level];
    if (level == box->depth - 2 && box->run) {
        source += box->sources[level + 1][0], target += box->targets[level + 1][0];
        for (int64_t index = 0; index < box->counts[level]; index++)
            memmove(target + to[index], source + from[index], box->run);
    } else if (level < box->depth - 1) {
        for (int64_t index = 0; index < box->counts[level]; index++)
            copy_from(box, level + 1, source + from[index], target + to[index]);
    } else if (box->run) {
        memmove(target + to[0], source + from[0], box->run);
    } else if (box->size == 8) {
        copy_row(box, source, target, 8);
    } else if (box->size == 4) {
        copy_row(box, source, target, 4);
    } else {
        copy_row(box, source, target, box->size);
    }
}

/* Adds the greatest of some offsets to `reach`; returns 0 if any would leave the buffer. */
static int reaches(const int64_t *offsets, int64_t count, int64_t *reach, int64_t limit) {
    uint64_t most = 0;
    for (int64_t index = 0; index < count; index++)
        most = (uint64_t)offsets[index] > most ? (uint64_t)offsets[index] : most;
    if (most > INT64_MAX || !within(*reach, (int64_t)most, limit))
        return 0;
    *reach += (int64_t)most;
    return 1;
}

static const char *copy_all(Vector source, Vector target, Vector boxes, Vector sources,
                            Vector targets, Box box) {
    if (box.depth < 1 || box.depth > MOST_DIMENSIONS || box.size < 1 ||
        sources.count != targets.count)
        return "the arrays differ in length, or the depth or size is out of range";
    const int depth = box.depth;
    for (int64_t at = 0; at + 2 + 2 * depth <= boxes.count; at += 2 + 2 * depth) {
        int64_t from = int_at(boxes, at), to = int_at(boxes, at + 1);
        int64_t source_reach = from, target_reach = to;
        box.depth = 0;
        for (int level = 0; level < depth; level++) {
            int64_t start = int_at(boxes, at + 2 + 2 * level), stop = int_at(boxes, at + 3 + 2 * level);
            if (start < 0 || stop <= start || stop > sources.count)
                return "a box is empty or outside the lists";
            const int64_t *own_sources = (const int64_t *)sources.data + start;
            const int64_t *own_targets = (const int64_t *)targets.data + start;
            if (!reaches(own_sources, stop - start, &source_reach, source.count) ||
                !reaches(own_targets, stop - start, &target_reach, target.count))
                return "a box lies outside the buffer";
            if (stop - start == 1 && (box.depth || level < depth - 1)) { /* Needs no loop. */
                from += *own_sources, to += *own_targets;
            } else {
                box.sources[box.depth] = own_sources, box.targets[box.depth] = own_targets;
                box.counts[box.depth++] = stop - start;
            }
        }
        if (!within(source_reach, box.size, source.count) ||
            !within(target_reach, box.size, target.count))
            return "a box lies outside the buffer";
        const int64_t *row_from = box.sources[box.depth - 1], *row_to = box.targets[box.depth - 1];
        const int64_t count = box.counts[box.depth - 1];
        const int64_t span = row_from[count - 1] - row_from[0];
        int is_run = count > 1 && span / box.size == count - 1 && span == row_to[count - 1] - row_to[0];
        box.run = is_run ? span + box.size : 0;
        copy_from(&box, 0, source.data + from, target.data + to);
    }
    return NULL;
}

PyObject *copy_boxes(PyObject *module, PyObject *args) {
    PyObject *given[5];
    Borrowed held = {.count = 0};
    Vector source, target, boxes, sources, targets;
    Box box;
    long long size;
    const char *problem = NULL;
    if (PyArg_ParseTuple(args, "OOOOOLi", given, given + 1, given + 2, given + 3, given + 4, &size,
                         &box.depth) &&
        borrow(&held, given[0], &source, 1, PACKED) &&
        borrow(&held, given[1], &target, 1, WRITE | PACKED) &&
        borrow(&held, given[2], &boxes, 8, READ) && borrow(&held, given[3], &sources, 8, PACKED) &&
        borrow(&held, given[4], &targets, 8, PACKED)) {
        box.size = size;
        Py_BEGIN_ALLOW_THREADS
        problem = copy_all(source, target, boxes, sources, targets, box);
        Py_END_ALLOW_THREADS
    }
    return finish(&held, problem, 0);
}
