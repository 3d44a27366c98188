/* Borrows and checks what the pass over records is given, as ../reference_passes.py defines it. */
#include "records.h"

static int take_condition(Supply *supply, PyObject *given, int64_t width, Condition *condition) {
    PyObject *bounds;
    long long offset;
    int kind;
    if (!PyArg_ParseTuple(given, "LCO", &offset, &kind, &bounds) ||
        !lend(supply, bounds, &condition->bounds, ANY_SIZE, READ))
        return 0;
    const Vector own = condition->bounds;
    condition->offset = offset, condition->narrow = narrow_for(kind, own.size);
    if (!condition->narrow || own.count < 2 || own.stride != own.size ||
        (uintptr_t)own.data % own.size || !within(offset, own.size, width))
        return fail(supply, "a key lies outside the record, or its bounds are not supported");
    return 1;
}

static int take_copy(Pass *pass, PyObject *given, int64_t width, Copy *copy) {
    PyObject *pieces, *target;
    if (!PyArg_ParseTuple(given, "OO", &pieces, &target) ||
        !lend(&pass->supply, pieces, &copy->pieces, 8, PACKED) ||
        !lend(&pass->supply, target, &copy->target, ANY_SIZE, WRITE))
        return 0;
    const int64_t *piece = (const int64_t *)copy->pieces.data, size = copy->target.size;
    for (int64_t at = 0; at + 2 < copy->pieces.count; at += 3)
        if (!within(piece[at], piece[at + 2], width) || !within(piece[at + 1], piece[at + 2], size))
            return fail(&pass->supply, "a piece lies outside the record");
    copy->is_whole = copy->pieces.count == 3 && piece[2] == width && width == size &&
                     copy->target.stride == size;
    pass->room = copy->target.count < pass->room ? copy->target.count : pass->room;
    return 1;
}

static int take_part(Pass *pass, PyObject *given, Part *part) {
    Supply *supply = &pass->supply;
    PyObject *source, *conditions, *copies;
    long long width, run;
    if (!PyArg_ParseTuple(given, "OLLO!O!", &source, &width, &run, &PyTuple_Type, &conditions,
                          &PyTuple_Type, &copies))
        return 0;
    *part = (Part){.width = width, .run = run, .condition_count = PyTuple_Size(conditions),
                   .copy_count = PyTuple_Size(copies)};
    const int64_t streams = PyTuple_Check(source) ? PyTuple_Size(source) : 0;
    if (width < 1 || width > INT32_MAX || part->copy_count > MOST_COPIES || streams > 2 ||
        (streams == 2 && (run < 1 || run > width || width % (4 * run))) ||
        (streams != 1 && part->condition_count))
        return fail(supply, "a part is out of range");
    if (!streams && (!lend(supply, source, &part->held, width, READ) || !part->held.count))
        return fail(supply, "a part is out of range");
    for (; part->stream_count < streams; part->stream_count++) {
        PyObject *own = PyTuple_GetItem(source, part->stream_count);
        if (!(part->streams[part->stream_count] = stream_of(supply, own)))
            return 0;
    }
    if (part->condition_count &&
        !(part->conditions = allot(supply, part->condition_count, sizeof(Condition))))
        return 0;
    for (int64_t at = 0; at < part->condition_count; at++)
        if (!take_condition(supply, PyTuple_GetItem(conditions, at), width, part->conditions + at))
            return 0;
    for (int64_t at = 0; at < part->copy_count; at++)
        if (!take_copy(pass, PyTuple_GetItem(copies, at), width, part->copies + at))
            return 0;
    return 1;
}

PyObject *pass_records(PyObject *module, PyObject *args) {
    PyObject *parts, *given[7];
    Pass pass = {.room = INT64_MAX};
    Supply *supply = &pass.supply;
    Listed listed;
    if (!PyArg_ParseTuple(args, "O!OOOOOOO", &PyTuple_Type, &parts, given, given + 1, given + 2,
                          given + 3, given + 4, given + 5, given + 6) ||
        !lend(supply, given[0], &listed.numbers, 8, READ) ||
        !lend(supply, given[1], &listed.before, 8, READ) ||
        !lend(supply, given[2], &listed.inside, 1, READ) ||
        !lend_optional(supply, given[3], &pass.mask, 1, WRITE | PACKED) ||
        !lend_optional(supply, given[4], &listed.order, 8, READ) ||
        !lend_optional(supply, given[5], &listed.firsts, 8, READ) ||
        !lend_optional(supply, given[6], &pass.places, 8, READ) ||
        !(pass.parts = allot(supply, PyTuple_Size(parts), sizeof(Part))))
        return end_pass(supply, 0);
    const int64_t count = listed.numbers.count;
    if (listed.before.count != count + 1 || listed.inside.count != count ||
        (listed.firsts.data && listed.firsts.count < count))
        return end_pass(supply, fail(supply, "the arrays differ in length"));
    for (; pass.part_count < PyTuple_Size(parts); pass.part_count++)
        if (!take_part(&pass, PyTuple_GetItem(parts, pass.part_count),
                       pass.parts + pass.part_count))
            return end_pass(supply, 0);
    begin_pass(supply);
    run_records(&pass, listed);
    return end_pass(supply, pass.found);
}
