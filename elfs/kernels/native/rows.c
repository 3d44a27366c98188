/* Copies chosen bytes of chosen rows from one array of records to another. */
#include "kernels.h"

/* Rows are copied a batch at a time, piece by piece, so that a batch stays in the L1 cache. */
enum { BATCH_BYTES = 16384, MOST_ROWS = 256 };

INLINE void copy_sized(char *target, int64_t stride, const char **rows, int64_t count,
                       int64_t offset, int64_t length, const int size) {
    for (int64_t row = 0; row < count; row++, target += stride)
        copy_in_steps(target, rows[row] + offset, length, size);
}

WIDE void copy_batch(char *target, int64_t stride, const char **rows, int64_t count,
                     int64_t offset, int64_t length) {
#define COPY(size) copy_sized(target, stride, rows, count, offset, length, size)
    BY_LENGTH(length, COPY)
}

static const char *copy_all(Vector source, Vector target, const Vector *rows, Vector pieces) {
    if ((rows ? rows->count : source.count) != target.count)
        return "the arrays differ in length";
    if (!rows && pieces.count == 3 && !int_at(pieces, 0) && !int_at(pieces, 1) &&
        int_at(pieces, 2) == source.size && source.size == target.size &&
        source.stride == source.size && target.stride == target.size) {
        memmove(target.data, source.data, target.count * target.size);
        return NULL;
    }
    int64_t widest = source.size > target.size ? source.size : target.size;
    int64_t batch = BATCH_BYTES / (widest + 1) + 1;
    batch = batch > MOST_ROWS ? MOST_ROWS : batch;
    const char *addresses[MOST_ROWS];
    for (int64_t first = 0; first < target.count; first += batch) {
        int64_t count = target.count - first < batch ? target.count - first : batch;
        for (int64_t index = 0; index < count; index++) {
            int64_t row = rows ? int_at(*rows, first + index) : first + index;
            if (row < 0 || row >= source.count)
                return "a row number is out of range";
            addresses[index] = source.data + row * source.stride;
            __builtin_prefetch(addresses[index]);
        }
        for (int64_t piece = 0; piece + 2 < pieces.count; piece += 3) {
            int64_t from = int_at(pieces, piece), to = int_at(pieces, piece + 1);
            int64_t length = int_at(pieces, piece + 2);
            if (!within(from, length, source.size) || !within(to, length, target.size))
                return "a piece lies outside the record";
            copy_batch(target.data + first * target.stride + to, target.stride, addresses, count,
                       from, length);
        }
    }
    return NULL;
}

PyObject *copy_rows(PyObject *module, PyObject *args) {
    PyObject *given[4];
    Borrowed held = {.count = 0};
    Vector source, target, rows, pieces;
    const char *problem = NULL;
    if (PyArg_ParseTuple(args, "OOOO", given, given + 1, given + 2, given + 3) &&
        borrow(&held, given[0], &source, ANY_SIZE, READ) &&
        borrow(&held, given[1], &target, ANY_SIZE, WRITE) &&
        (given[2] == Py_None || borrow(&held, given[2], &rows, 8, READ)) &&
        borrow(&held, given[3], &pieces, 8, READ)) {
        Py_BEGIN_ALLOW_THREADS
        problem = copy_all(source, target, given[2] == Py_None ? NULL : &rows, pieces);
        Py_END_ALLOW_THREADS
    }
    return finish(&held, problem, 0);
}

INLINE void put_sized(Vector source, Vector target, const int64_t *places, const int size) {
    for (int64_t row = 0; row < source.count; row++) {
        char *place = target.data + places[row] * target.stride;
        __builtin_prefetch(place + 256, 1); /* Rows of one key follow one another. */
        copy_in_steps(place, source.data + row * source.stride, source.size, size);
    }
}

WIDE int put_all(Vector source, Vector target, const int64_t *places) {
    uint64_t signs = 0;
    for (int64_t row = 0; row < source.count; row++)
        signs |= places[row] | ((uint64_t)target.count - 1 - places[row]);
    if (signs >> 63)
        return 0;
#define PUT(size) put_sized(source, target, places, size)
    BY_LENGTH(source.size, PUT)
    return 1;
}

PyObject *put_rows(PyObject *module, PyObject *args) {
    PyObject *given[3];
    Borrowed held = {.count = 0};
    Vector source, target, places;
    int is_done = 0;
    if (PyArg_ParseTuple(args, "OOO", given, given + 1, given + 2) &&
        borrow(&held, given[0], &source, ANY_SIZE, READ) &&
        borrow(&held, given[1], &target, ANY_SIZE, WRITE) &&
        borrow(&held, given[2], &places, 8, PACKED) && places.count == source.count &&
        source.size == target.size) {
        Py_BEGIN_ALLOW_THREADS
        is_done = put_all(source, target, (const int64_t *)places.data);
        Py_END_ALLOW_THREADS
    }
    return finish(&held, is_done ? NULL : "a place or a size is out of range", 0);
}
