/* Weighted means of complex samples: their sums, sums of those, and the quotients. */
#include "kernels.h"

INLINE double number_at(const void *numbers, int64_t at, int is_double) {
    return is_double ? ((const Double *)numbers)[at] : ((const Float *)numbers)[at];
}

static int are_rows_of(Vector targets, Table table) {
    for (int64_t at = 0; at < targets.count; at++)
        if (!within(int_at(targets, at), 1, table.rows))
            return 0;
    return 1;
}

INLINE void add_record(const void *values, const void *weights, int64_t width, int64_t run,
                       int64_t bin, Double *sums, int is_double) {
    for (int64_t first = 0; first < width; first += run)
        for (int64_t at = first; at < first + run; sums += 3) {
            double real = 0, imag = 0, total = 0;
            for (int64_t stop = first + run - at < bin ? first + run : at + bin; at < stop; at++) {
                double weight = number_at(weights, at, is_double);
                double x = weight * number_at(values, 2 * at, is_double);
                double y = weight * number_at(values, 2 * at + 1, is_double);
                if (weight > 0 && __builtin_isfinite(x + y))
                    real += x, imag += y, total += weight;
            }
            sums[0] += real, sums[1] += imag, sums[2] += total;
        }
}

HOT void add_records(Table values, Table weights, Vector targets, int64_t run, int64_t bin,
                     Table sums) {
    for (int64_t row = 0; row < values.rows; row++) {
        const void *own = row_of(values, row), *own_weights = row_of(weights, row);
        Double *target = row_of(sums, int_at(targets, row));
        if (values.kind == 'd')
            add_record(own, own_weights, weights.width, run, bin, target, 1);
        else if (bin == 1)
            add_record(own, own_weights, weights.width, weights.width, 1, target, 0);
        else
            add_record(own, own_weights, weights.width, run, bin, target, 0);
    }
}

PyObject *add_samples(PyObject *module, PyObject *args) {
    PyObject *given[4];
    Borrowed held = {.count = 0};
    Table values, weights, sums;
    Vector targets;
    long long run, bin;
    const char *problem = NULL;
    if (PyArg_ParseTuple(args, "OOOLLO", given, given + 1, given + 2, &run, &bin, given + 3) &&
        borrow_table(&held, given[0], &values, "fd", READ) &&
        borrow_table(&held, given[1], &weights, "fd", READ) &&
        borrow(&held, given[2], &targets, 8, READ) &&
        borrow_table(&held, given[3], &sums, "d", WRITE)) {
        if (run < 1 || bin < 1 || bin > run || run > weights.width || weights.width % run ||
            values.kind != weights.kind || values.width != 2 * weights.width ||
            values.rows != weights.rows || targets.count != values.rows ||
            sums.width != 3 * (weights.width / run) * ((run + bin - 1) / bin) ||
            !are_rows_of(targets, sums))
            problem = "the samples do not fit their sums";
        else {
            Py_BEGIN_ALLOW_THREADS
            add_records(values, weights, targets, run, bin, sums);
            Py_END_ALLOW_THREADS
        }
    }
    return finish(&held, problem, 0);
}

HOT void add_all(Table source, Vector rows, Vector targets, Table sums) {
    for (int64_t index = 0; index < rows.count; index++) {
        const Double *own = row_of(source, int_at(rows, index));
        Double *target = row_of(sums, int_at(targets, index));
        for (int64_t at = 0; at < sums.width; at++)
            target[at] += own[at];
    }
}

PyObject *add_rows(PyObject *module, PyObject *args) {
    PyObject *given[4];
    Borrowed held = {.count = 0};
    Table source, sums;
    Vector rows, targets;
    const char *problem = NULL;
    if (PyArg_ParseTuple(args, "OOOO", given, given + 1, given + 2, given + 3) &&
        borrow_table(&held, given[0], &source, "d", READ) &&
        borrow(&held, given[1], &rows, 8, READ) && borrow(&held, given[2], &targets, 8, READ) &&
        borrow_table(&held, given[3], &sums, "d", WRITE)) {
        if (source.width != sums.width || rows.count != targets.count ||
            !are_rows_of(rows, source) || !are_rows_of(targets, sums))
            problem = "the rows do not fit their sums";
        else {
            Py_BEGIN_ALLOW_THREADS
            add_all(source, rows, targets, sums);
            Py_END_ALLOW_THREADS
        }
    }
    return finish(&held, problem, 0);
}

INLINE void put_number(void *numbers, int64_t at, double value, int is_double) {
    if (is_double)
        ((Double *)numbers)[at] = value;
    else
        ((Float *)numbers)[at] = value;
}

HOT void divide_all(Table sums, Table values, Table weights) {
    for (int64_t row = 0; row < sums.rows; row++) {
        const Double *own = row_of(sums, row);
        void *means = row_of(values, row), *totals = row_of(weights, row);
        for (int64_t at = 0; at < weights.width; at++, own += 3) {
            int has_any = own[2] > 0;
            put_number(means, 2 * at, has_any ? own[0] / own[2] : 0, values.kind == 'd');
            put_number(means, 2 * at + 1, has_any ? own[1] / own[2] : 0, values.kind == 'd');
            put_number(totals, at, has_any ? own[2] : -0.0, weights.kind == 'd');
        }
    }
}

PyObject *take_means(PyObject *module, PyObject *args) {
    PyObject *given[3];
    Borrowed held = {.count = 0};
    Table sums, values, weights;
    const char *problem = NULL;
    if (PyArg_ParseTuple(args, "OOO", given, given + 1, given + 2) &&
        borrow_table(&held, given[0], &sums, "d", READ) &&
        borrow_table(&held, given[1], &values, "fd", WRITE) &&
        borrow_table(&held, given[2], &weights, "fd", WRITE)) {
        if (sums.width != 3 * weights.width || values.width != 2 * weights.width ||
            sums.rows != values.rows || sums.rows != weights.rows)
            problem = "the sums do not fit their means";
        else {
            Py_BEGIN_ALLOW_THREADS
            divide_all(sums, values, weights);
            Py_END_ALLOW_THREADS
        }
    }
    return finish(&held, problem, 0);
}
