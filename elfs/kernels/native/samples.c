/* Statistics and pictures of samples. A table of one column stands for as many as the others have. */
#include "kernels.h"

enum { CHUNK = 256, MOST_TABLES = 5 };

typedef struct {
    Table tables[MOST_TABLES];
    int count;
    int64_t rows, width;
} Samples;

typedef double Chunk[MOST_TABLES][CHUNK];

/* Takes a chunk of each table. Returns 0 at a label that is out of range. */
typedef int Take(const Chunk chunk, int64_t count, void *state);

static int borrow_samples(Borrowed *held, PyObject **given, int count, Samples *samples) {
    *samples = (Samples){.count = count, .width = 1};
    for (int at = 0; at < count; at++) {
        Table *table = &samples->tables[at];
        if (!borrow_table(held, given[at], table, "fdq?", READ))
            return 0;
        samples->width = table->width == 1 ? samples->width : table->width;
    }
    samples->rows = samples->tables[0].rows;
    for (int at = 0; at < count; at++) {
        Table table = samples->tables[at];
        if (table.rows != samples->rows || (table.width != 1 && table.width != samples->width)) {
            PyErr_SetString(PyExc_ValueError, "the tables differ in shape");
            return 0;
        }
    }
    return 1;
}

INLINE void widen(Table table, int64_t row, int64_t start, int64_t count, double *out) {
    const void *own = row_of(table, row);
#define WIDEN(type)                                                                                \
    for (int64_t at = 0; at < count; at++)                                                         \
        out[at] = ((const type *)own)[start + at];                                                 \
    break
    switch (table.kind) {
    case 'f': WIDEN(Float);
    case 'd': WIDEN(Double);
    case 'q': WIDEN(Long);
    default: WIDEN(uint8_t);
    }
}

/* Short rows share a chunk. */
HOT int take_all(Samples samples, Take *take, void *state) {
    Chunk chunk;
    int64_t used = 0;
    for (int64_t row = 0; row < samples.rows; row++)
        for (int64_t start = 0, count; start < samples.width; start += count) {
            count = samples.width - start < CHUNK - used ? samples.width - start : CHUNK - used;
            for (int at = 0; at < samples.count; at++) {
                double *out = chunk[at] + used, only;
                if (samples.tables[at].width > 1) {
                    widen(samples.tables[at], row, start, count, out);
                    continue;
                }
                widen(samples.tables[at], row, 0, 1, &only);
                for (int64_t index = 0; index < count; index++)
                    out[index] = only;
            }
            if ((used += count) == CHUNK) {
                if (!take(chunk, used, state))
                    return 0;
                used = 0;
            }
        }
    return take(chunk, used, state);
}

static const char *without_gil(Samples samples, Take *take, void *state) {
    int is_done;
    Py_BEGIN_ALLOW_THREADS
    is_done = take_all(samples, take, state);
    Py_END_ALLOW_THREADS
    return is_done ? NULL : "a label is out of range";
}

INLINE double lesser(double one, double other) { return one < other ? one : other; }
INLINE double greater(double one, double other) { return one > other ? one : other; }

HOT int take_moments(const Chunk chunk, int64_t count, void *state) {
    const double *values = chunk[0], *is_used = chunk[1], *labels = chunk[2];
    Table moments = *(Table *)state;
    for (int64_t at = 0; at < count;) {
        double label = labels[at];
        if (!(label >= 0 && label < moments.rows))
            return 0;
        Double *own = row_of(moments, (int64_t)label);
        int64_t seen = own[0] > 0 && own[0] < 0x1p62 ? own[0] : 0;
        double shift = own[1], sum = own[2], squares = own[3], least = own[4], greatest = own[5];
        for (; at < count && labels[at] == label; at++)
            if (is_used[at] > 0 && __builtin_isfinite(values[at])) {
                if (__builtin_expect(!seen++, 0))
                    shift = values[at];
                double apart = values[at] - shift;
                sum += apart, squares += apart * apart;
                least = lesser(least, values[at]), greatest = greater(greatest, values[at]);
            }
        own[0] = seen, own[1] = shift, own[2] = sum;
        own[3] = squares, own[4] = least, own[5] = greatest;
    }
    return 1;
}

PyObject *add_moments(PyObject *module, PyObject *args) {
    PyObject *given[4];
    Borrowed held = {.count = 0};
    Samples samples;
    Table moments;
    const char *problem = NULL;
    if (PyArg_ParseTuple(args, "OOOO", given, given + 1, given + 2, given + 3) &&
        borrow_samples(&held, given, 3, &samples) &&
        borrow_table(&held, given[3], &moments, "d", WRITE))
        problem = moments.width != 6 ? "there are six moments"
                                     : without_gil(samples, take_moments, &moments);
    return finish(&held, problem, 0);
}

HOT int take_bounds(const Chunk chunk, int64_t count, void *state) {
    const double *xs = chunk[0], *ys = chunk[1], *is_used = chunk[2];
    Double *bounds = state;
    double left = bounds[0], right = bounds[1], bottom = bounds[2], top = bounds[3];
    int64_t seen = 0;
    for (int64_t at = 0; at < count; at++)
        if (is_used[at] > 0 && __builtin_isfinite(xs[at]) && __builtin_isfinite(ys[at])) {
            left = lesser(left, xs[at]), right = greater(right, xs[at]);
            bottom = lesser(bottom, ys[at]), top = greater(top, ys[at]);
            seen++;
        }
    bounds[0] = left, bounds[1] = right, bounds[2] = bottom, bounds[3] = top, bounds[4] += seen;
    return 1;
}

PyObject *bound_points(PyObject *module, PyObject *args) {
    PyObject *given[4];
    Borrowed held = {.count = 0};
    Samples samples;
    Vector bounds;
    const char *problem = NULL;
    if (PyArg_ParseTuple(args, "OOOO", given, given + 1, given + 2, given + 3) &&
        borrow_samples(&held, given, 3, &samples) &&
        borrow(&held, given[3], &bounds, 8, WRITE | PACKED))
        problem = bounds.count != 5 ? "there are four bounds and a count"
                                    : without_gil(samples, take_bounds, bounds.data);
    return finish(&held, problem, 0);
}

typedef struct {
    Table grid; /* A row for each layer. */
    double left, across, bottom, up;
    long long columns, rows;
} Picture;

HOT int take_points(const Chunk chunk, int64_t count, void *state) {
    const double *xs = chunk[0], *ys = chunk[1], *is_used = chunk[2];
    const double *layers = chunk[3], *amounts = chunk[4];
    Picture picture = *(Picture *)state;
    for (int64_t at = 0; at < count; at++) {
        double x = (xs[at] - picture.left) * picture.across;
        double y = (ys[at] - picture.bottom) * picture.up;
        if (!(is_used[at] > 0 && x >= 0 && x < picture.columns && y >= 0 && y < picture.rows))
            continue;
        if (!(layers[at] >= 0 && layers[at] < picture.grid.rows))
            return 0;
        Double *layer = row_of(picture.grid, (int64_t)layers[at]);
        layer[(int64_t)x * picture.rows + (int64_t)y] += amounts[at];
    }
    return 1;
}

PyObject *add_points(PyObject *module, PyObject *args) {
    PyObject *given[6];
    Borrowed held = {.count = 0};
    Samples samples;
    Picture picture;
    const char *problem = NULL;
    if (PyArg_ParseTuple(args, "OOOOO(dddd)(LL)O", given, given + 1, given + 2, given + 3,
                         given + 4, &picture.left, &picture.across, &picture.bottom, &picture.up,
                         &picture.columns, &picture.rows, given + 5) &&
        borrow_samples(&held, given, 5, &samples) &&
        borrow_table(&held, given[5], &picture.grid, "d", WRITE)) {
        int fits = picture.columns > 0 && picture.rows > 0 &&
                   picture.grid.width % picture.rows == 0 &&
                   picture.grid.width / picture.rows == picture.columns;
        problem = fits ? without_gil(samples, take_points, &picture) : "the grid has another size";
    }
    return finish(&held, problem, 0);
}
