/* Batches of byte ranges, each a triple (source offset, target offset, length). */
#include "kernels.h"
#include <errno.h>
#include <fcntl.h>
#include <sys/uio.h>
#include <unistd.h>

typedef struct {
    int64_t source, target, length;
} Range;

INLINE Range range_at(Vector ranges, int64_t index) {
    return (Range){int_at(ranges, 3 * index), int_at(ranges, 3 * index + 1),
                   int_at(ranges, 3 * index + 2)};
}

INLINE int follows(int64_t start, int64_t length, int64_t next) {
    return (uint64_t)start + (uint64_t)length == (uint64_t)next;
}

static int64_t merge(Vector sources, Vector targets, Vector lengths, Range *merged) {
    int64_t count = 0;
    for (int64_t index = 0; index < sources.count; index++) {
        Range next = {int_at(sources, index), int_at(targets, index), int_at(lengths, index)};
        Range *last = count ? &merged[count - 1] : NULL;
        if (last && follows(last->source, last->length, next.source) &&
            follows(last->target, last->length, next.target))
            last->length = (int64_t)((uint64_t)last->length + (uint64_t)next.length);
        else
            merged[count++] = next;
    }
    return count;
}

PyObject *merge_ranges(PyObject *module, PyObject *args) {
    PyObject *given[4];
    Borrowed held = {.count = 0};
    Vector sources, targets, lengths, out;
    if (!PyArg_ParseTuple(args, "OOOO", given, given + 1, given + 2, given + 3) ||
        !borrow(&held, given[0], &sources, 8, READ) ||
        !borrow(&held, given[1], &targets, 8, READ) ||
        !borrow(&held, given[2], &lengths, 8, READ) ||
        !borrow(&held, given[3], &out, 8, WRITE | PACKED))
        return finish(&held, NULL, 0);
    if (targets.count != sources.count || lengths.count != sources.count ||
        out.count / 3 < sources.count)
        return finish(&held, "the arrays differ in length", 0);
    /* Too brief to be worth handing the GIL over. */
    return finish(&held, NULL, merge(sources, targets, lengths, (Range *)out.data));
}

static const char *copy_all(Vector source, Vector target, Vector ranges) {
    for (int64_t index = 0; index < ranges.count / 3; index++) {
        Range range = range_at(ranges, index);
        if (!within(range.source, range.length, source.count) ||
            !within(range.target, range.length, target.count))
            return "a range lies outside the buffer";
        memmove(target.data + range.target, source.data + range.source, range.length);
    }
    return NULL;
}

PyObject *copy_ranges(PyObject *module, PyObject *args) {
    PyObject *given[3];
    Borrowed held = {.count = 0};
    Vector source, target, ranges;
    const char *problem = NULL;
    if (PyArg_ParseTuple(args, "OOO", given, given + 1, given + 2) &&
        borrow(&held, given[0], &source, 1, PACKED) &&
        borrow(&held, given[1], &target, 1, WRITE | PACKED) &&
        borrow(&held, given[2], &ranges, 8, READ)) {
        Py_BEGIN_ALLOW_THREADS
        problem = copy_all(source, target, ranges);
        Py_END_ALLOW_THREADS
    }
    return finish(&held, problem, 0);
}

/* Reads ranges for as long as the system has them in memory, and returns how many that was.
 * It then announces the rest together, so that the disk works on all of them at once. */
static int64_t read_while_cached(int descriptor, Vector target, Vector ranges) {
    int64_t done = 0;
#ifdef RWF_NOWAIT
    int64_t count = ranges.count / 3;
    for (; done < count - 1; done++) {
        Range range = range_at(ranges, done);
        if (!within(range.target, range.length, target.count))
            return done;
        struct iovec into = {target.data + range.target, range.length};
        if (range.source < 0 ||
            preadv2(descriptor, &into, 1, range.source, RWF_NOWAIT) != range.length)
            break;
    }
    for (int64_t index = done; done < count - 1 && index < count; index++) {
        Range range = range_at(ranges, index);
        if (range.length > 0)
            posix_fadvise(descriptor, range.source, range.length, POSIX_FADV_WILLNEED);
    }
#endif
    return done;
}

int read_fully(int descriptor, char *target, int64_t length, int64_t offset) {
    if (!within(offset, length, INT64_MAX))
        return END_OF_FILE;
    for (int64_t done = 0; done < length;) {
        size_t wanted = length - done < (1 << 30) ? length - done : 1 << 30;
        ssize_t got = pread(descriptor, target + done, wanted, offset + done);
        if (got > 0)
            done += got;
        else if (got == 0)
            return END_OF_FILE;
        else if (errno != EINTR)
            return errno;
    }
    return 0;
}

static int read_range(int descriptor, Vector target, Range range) {
    if (!within(range.target, range.length, target.count))
        return OUTSIDE;
    return read_fully(descriptor, target.data + range.target, range.length, range.source);
}

PyObject *read_ranges(PyObject *module, PyObject *args) {
    PyObject *given[2];
    Borrowed held = {.count = 0};
    Vector target, ranges;
    int descriptor, status = 0;
    int64_t done = 0;
    if (PyArg_ParseTuple(args, "iOO", &descriptor, given, given + 1) &&
        borrow(&held, given[0], &target, 1, WRITE | PACKED) &&
        borrow(&held, given[1], &ranges, 8, READ)) {
        Py_BEGIN_ALLOW_THREADS
        done = read_while_cached(descriptor, target, ranges);
        while (done < ranges.count / 3 &&
               !(status = read_range(descriptor, target, range_at(ranges, done))))
            done++;
        Py_END_ALLOW_THREADS
    }
    if (status > 0) {
        errno = status;
        PyErr_SetFromErrno(PyExc_OSError);
    }
    return finish(&held, status == OUTSIDE ? "a range lies outside the buffer" : NULL, done);
}
