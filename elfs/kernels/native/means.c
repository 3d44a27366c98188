/* Weighted samples: their sums, sums of those, the quotients, and how many are flagged. */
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

typedef double Pair __attribute__((vector_size(16)));

/* Unless it `is_careful`, a sample that is not finite spoils the sums. */
INLINE Pair bin_sums(const void *values, const void *weights, int64_t at, int64_t stop,
                     double *total, int is_double, int is_careful) {
    Pair sum = {0, 0};
    for (*total = 0; at < stop; at++) {
        double weight = number_at(weights, at, is_double);
        weight = weight > 0 ? weight : 0;
        Pair term = {number_at(values, 2 * at, is_double),
                     number_at(values, 2 * at + 1, is_double)};
        term *= weight;
        if (!is_careful || __builtin_isfinite(term[0] + term[1]))
            sum += term, *total += weight;
    }
    return sum;
}

INLINE void add_bin(const void *values, const void *weights, int64_t at, int64_t stop, Double *sums,
                    int is_double) {
    double total;
    Pair sum = bin_sums(values, weights, at, stop, &total, is_double, 0);
    if (__builtin_expect(!__builtin_isfinite(sum[0] + sum[1]), 0))
        sum = bin_sums(values, weights, at, stop, &total, is_double, 1);
    sums[0] += sum[0], sums[1] += sum[1], sums[2] += total;
}

INLINE void add_record(const void *values, const void *weights, int64_t width, int64_t run,
                       int64_t bin, Double *sums, int is_double) {
    for (int64_t first = 0; first < width; first += run) {
        int64_t at = first;
        for (; at + bin <= first + run; at += bin, sums += 3)
            add_bin(values, weights, at, at + bin, sums, is_double);
        if (at < first + run)
            add_bin(values, weights, at, first + run, sums, is_double), sums += 3;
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
        else if (bin == 2) /* A loop of so few turns is best unrolled. */
            add_record(own, own_weights, weights.width, run, 2, target, 0);
        else if (bin == 4)
            add_record(own, own_weights, weights.width, run, 4, target, 0);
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

WIDE void add_all(Table source, Vector rows, Vector targets, Table sums) {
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

WIDE void count_all(Table weights, int64_t run, int is_zero_a_flag, Table counts) {
#define COUNT(type, test)                                                                          \
    for (const type *own = (const type *)all + band * run, *end = own + run; own < end; own++)     \
    count += test
    for (int64_t row = 0; row < weights.rows; row++)
        for (int64_t band = 0; band < counts.width; band++) {
            const void *all = row_of(weights, row);
            uint32_t count = 0;
            if (weights.kind == 'd')
                COUNT(Double, is_zero_a_flag ? !(*own > 0) : __builtin_signbit(*own) != 0);
            else if (is_zero_a_flag)
                COUNT(Float, !(*own > 0));
            else
                COUNT(Float, __builtin_signbit(*own) != 0);
            ((Long *)row_of(counts, row))[band] = count;
        }
}

PyObject *count_flags(PyObject *module, PyObject *args) {
    PyObject *given[2];
    Borrowed held = {.count = 0};
    Table weights, counts;
    int run, is_zero_a_flag;
    const char *problem = NULL;
    if (PyArg_ParseTuple(args, "OipO", given, &run, &is_zero_a_flag, given + 1) &&
        borrow_table(&held, given[0], &weights, "fd", READ) &&
        borrow_table(&held, given[1], &counts, "q", WRITE)) {
        if (run < 1 || counts.rows != weights.rows || weights.width % run ||
            weights.width / run != counts.width)
            problem = "the weights do not fit their counts";
        else {
            Py_BEGIN_ALLOW_THREADS
            count_all(weights, run, is_zero_a_flag, counts);
            Py_END_ALLOW_THREADS
        }
    }
    return finish(&held, problem, 0);
}
