/* Statistics and pictures of samples. A table of one column stands for a wider one. */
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
WIDE int take_all(Samples samples, Take *take, void *state) {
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

INLINE int is_finite(double value) { return __builtin_fabs(value) < __builtin_inf(); }

INLINE void add_run(const double *values, const double *is_used, int64_t count, Double *own) {
    int64_t first = 0;
    if (!(own[0] > 0)) {
        while (first < count && !(is_used[first] > 0 && is_finite(values[first])))
            first++;
        if (first == count)
            return;
        own[1] = values[first];
    }
    double seen = 0, shift = own[1], sum = 0, squares = 0, least = own[4], greatest = own[5];
#pragma omp simd reduction(+ : seen, sum, squares) reduction(min : least) reduction(max : greatest)
    for (int64_t at = first; at < count; at++) {
        int counts = (is_used[at] > 0) & is_finite(values[at]);
        double value = counts ? values[at] : shift; /* Which changes no figure. */
        seen += counts ? 1.0 : 0.0;
        sum += value - shift, squares += (value - shift) * (value - shift);
        least = lesser(least, value), greatest = greater(greatest, value);
    }
    own[0] += seen, own[2] += sum, own[3] += squares, own[4] = least, own[5] = greatest;
}

INLINE int64_t end_of_run(const double *labels, int64_t at, int64_t count) {
    double label = labels[at];
    for (int64_t others = 0; at + 16 <= count; at += 16) {
#pragma omp simd reduction(| : others)
        for (int next = 0; next < 16; next++)
            others |= labels[at + next] != label;
        if (others)
            break;
    }
    while (at < count && labels[at] == label)
        at++;
    return at;
}

WIDE int take_moments(const Chunk chunk, int64_t count, void *state) {
    const double *values = chunk[0], *is_used = chunk[1], *labels = chunk[2];
    Table moments = *(Table *)state;
    for (int64_t at = 0, stop; at < count; at = stop) {
        if (!(labels[at] >= 0 && labels[at] < moments.rows))
            return 0;
        Double *own = row_of(moments, (int64_t)labels[at]);
        if ((stop = end_of_run(labels, at, count)) == at + 1)
            add_run(values + at, is_used + at, 1, own);
        else
            add_run(values + at, is_used + at, stop - at, own);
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

WIDE int take_bounds(const Chunk chunk, int64_t count, void *state) {
    const double *xs = chunk[0], *ys = chunk[1], *is_used = chunk[2];
    Double *bounds = state;
    double left = bounds[0], right = bounds[1], bottom = bounds[2], top = bounds[3];
    int64_t first = 0;
    while (first < count && !(is_used[first] > 0 && is_finite(xs[first]) && is_finite(ys[first])))
        first++;
    if (first == count)
        return 1;
    double seen = 0, some_x = xs[first], some_y = ys[first];
#pragma omp simd reduction(+ : seen) reduction(min : left, bottom) reduction(max : right, top)
    for (int64_t at = first; at < count; at++) {
        double x = xs[at], y = ys[at];
        int counts = (is_used[at] > 0) & is_finite(x) & is_finite(y);
        x = counts ? x : some_x, y = counts ? y : some_y, seen += counts ? 1.0 : 0.0;
        left = lesser(left, x), right = greater(right, x);
        bottom = lesser(bottom, y), top = greater(top, y);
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

WIDE int take_points(const Chunk chunk, int64_t count, void *state) {
    const double *xs = chunk[0], *ys = chunk[1], *is_used = chunk[2];
    const double *layers = chunk[3], *amounts = chunk[4];
    Picture picture = *(Picture *)state;
    double columns = picture.columns, rows = picture.rows, depth = picture.grid.rows, strays = 0;
    int32_t cells[CHUNK], places[CHUNK];
#pragma omp simd reduction(+ : strays)
    for (int64_t at = 0; at < count; at++) {
        double x = (xs[at] - picture.left) * picture.across, layer = layers[at];
        double y = (ys[at] - picture.bottom) * picture.up;
        int is_inside = (is_used[at] > 0) & (x >= 0) & (x < columns) & (y >= 0) & (y < rows);
        int has_layer = (layer >= 0) & (layer < depth);
        strays += is_inside & !has_layer ? 1.0 : 0.0;
        x = is_inside ? x : 0, y = is_inside ? y : -1;
        cells[at] = (int32_t)x * (int32_t)picture.rows + (int32_t)y;
        places[at] = has_layer ? layer : 0;
    }
    if (strays)
        return 0;
    for (int64_t at = 0; at < count; at++)
        if (cells[at] >= 0)
            ((Double *)row_of(picture.grid, places[at]))[cells[at]] += amounts[at];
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
        int fits = picture.columns > 0 && picture.rows > 0 && picture.grid.width <= INT32_MAX &&
                   picture.grid.rows <= INT32_MAX && picture.grid.width % picture.rows == 0 &&
                   picture.grid.width / picture.rows == picture.columns;
        problem = fits ? without_gil(samples, take_points, &picture) : "the grid has another size";
    }
    return finish(&held, problem, 0);
}
