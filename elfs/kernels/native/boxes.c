/* Copies N-dimensional boxes of elements between blocks and a dense array. */
#include "boxes.h"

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

INLINE void copy_sized(char *target, const int64_t *to, const char *source, const int64_t *from,
                       int64_t count, int64_t length, const int size) {
    for (int64_t index = 0; index < count; index++)
        copy_in_steps(target + to[index], source + from[index], length, size);
}

WIDE void copy_runs(char *target, const int64_t *to, const char *source, const int64_t *from,
                    int64_t count, int64_t length) {
#define COPY(size) copy_sized(target, to, source, from, count, length, size)
    BY_LENGTH(length, COPY)
}

/* Short runs that lie far apart each miss the cache, and stores would wait for them in turn. */
static void prefetch_runs(const Box *box, const char *target) {
    const int64_t *to = box->targets[box->depth - 2];
    target += box->targets[box->depth - 1][0];
    for (int64_t index = 0; box->run <= 512 && index < box->counts[box->depth - 2]; index++)
        for (int64_t at = 0; at < box->run + 63; at += 64)
            __builtin_prefetch(target + to[index] + at, 1);
}

static void copy_from(const Box *box, int level, const char *source, char *target) {
    const int64_t *from = box->sources[level], *to = box->targets[level];
    if (level == box->depth - 2 && box->run) {
        if (!level)
            prefetch_runs(box, target);
        source += box->sources[level + 1][0], target += box->targets[level + 1][0];
        copy_runs(target, to, source, from, box->counts[level], box->run);
    } else if (level < box->depth - 1) {
        for (int64_t index = 0; index < box->counts[level]; index++) {
            if (level == box->depth - 3 && box->run && index + 1 < box->counts[level])
                prefetch_runs(box, target + to[index + 1]);
            copy_from(box, level + 1, source + from[index], target + to[index]);
        }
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

const char *copy_box(const Boxes *all, int64_t number, Vector source, int64_t from,
                            Vector target) {
    const int64_t at = number * width_of(all);
    int64_t to = int_at(all->boxes, at + 1), source_reach = from, target_reach = to;
    Box box;
    box.depth = 0, box.size = all->size;
    for (int level = 0; level < all->depth; level++) {
        const int64_t start = int_at(all->boxes, at + 2 + 2 * level);
        const int64_t stop = int_at(all->boxes, at + 3 + 2 * level);
        if (start < 0 || stop <= start || stop > all->sources.count)
            return "a box is empty or outside the lists";
        const int64_t *own_sources = (const int64_t *)all->sources.data + start;
        const int64_t *own_targets = (const int64_t *)all->targets.data + start;
        if (!reaches(own_sources, stop - start, &source_reach, source.count) ||
            !reaches(own_targets, stop - start, &target_reach, target.count))
            return "a box lies outside the buffer";
        if (stop - start == 1 && (box.depth || level < all->depth - 1)) { /* Needs no loop. */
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
    const int64_t count = box.counts[box.depth - 1], span = row_from[count - 1] - row_from[0];
    const int is_run =
        count > 1 && span == (count - 1) * box.size && span == row_to[count - 1] - row_to[0];
    box.run = is_run ? span + box.size : 0;
    copy_from(&box, 0, source.data + from, target.data + to);
    return NULL;
}

PyObject *copy_boxes(PyObject *module, PyObject *args) {
    PyObject *given[5];
    Borrowed held = {.count = 0};
    Vector source, target;
    Boxes all;
    long long size;
    const char *problem = NULL;
    if (!PyArg_ParseTuple(args, "OOOOOLi", given, given + 1, given + 2, given + 3, given + 4, &size,
                          &all.depth) ||
        !borrow(&held, given[0], &source, 1, PACKED) ||
        !borrow(&held, given[1], &target, 1, WRITE | PACKED) ||
        !borrow(&held, given[2], &all.boxes, 8, READ) ||
        !borrow(&held, given[3], &all.sources, 8, PACKED) ||
        !borrow(&held, given[4], &all.targets, 8, PACKED) || (all.size = size, !is_sound(&all)))
        return finish(&held, "the arrays differ in length, or the depth or size is out of range",
                      0);
    Py_BEGIN_ALLOW_THREADS
    for (int64_t at = 0; !problem && at < all.boxes.count / width_of(&all); at++)
        problem = copy_box(&all, at, source, int_at(all.boxes, at * width_of(&all)), target);
    Py_END_ALLOW_THREADS
    return finish(&held, problem, 0);
}
