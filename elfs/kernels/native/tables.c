/* Looks rows up in tables. These calls are too brief to be worth handing the GIL over. */
#include "kernels.h"

PyObject *all_marked(PyObject *module, PyObject *args) {
    PyObject *given[2];
    Borrowed held = {.count = 0};
    Vector marks, rows;
    long long each;
    if (!PyArg_ParseTuple(args, "OOL", given, given + 1, &each) ||
        !borrow(&held, given[0], &marks, 1, PACKED) || !borrow(&held, given[1], &rows, 8, READ) ||
        each < 1)
        return finish(&held, "a size is out of range", 0);
    for (int64_t at = 0, known = -each; at < rows.count; at++) {
        const int64_t row = int_at(rows, at);
        if (row >= 0 && (uint64_t)row - known < (uint64_t)each)
            continue;
        if (row < 0 || row / each >= marks.count || !marks.data[row / each])
            return finish(&held, NULL, 0);
        known = row / each * each;
    }
    return finish(&held, NULL, 1);
}

PyObject *total_rows(PyObject *module, PyObject *args) {
    PyObject *given[3];
    Borrowed held = {.count = 0};
    Vector counts, rows, totals;
    if (!PyArg_ParseTuple(args, "OOO", given, given + 1, given + 2) ||
        !borrow(&held, given[0], &counts, 4, PACKED) || !borrow(&held, given[1], &rows, 8, READ) ||
        !borrow(&held, given[2], &totals, 8, WRITE) || totals.count != rows.count + 1)
        return finish(&held, "the arrays differ in length", 0);
    int64_t total = 0;
    for (int64_t at = 0; set_int(totals, at, total), at < rows.count; at++) {
        if (!within(int_at(rows, at), 1, counts.count))
            return finish(&held, NULL, -1);
        total += ((const uint32_t *)counts.data)[int_at(rows, at)];
    }
    return finish(&held, NULL, total);
}
