/* The pass over blocks. ../reference_passes.py defines the arguments. */
#include "boxes.h"
#include "supply.h"

typedef struct {
    Supply supply;
    Stream *stream;
    Vector pages, chosen, fill, out;
    int64_t block_bytes;
    Boxes boxes;
    char *unwritten;
} Pass;

static void fill_block(const Pass *pass, char *block) {
    memcpy(block, pass->fill.data, pass->fill.size);
    for (int64_t done = pass->fill.size, left; (left = pass->block_bytes - done);
         done += left < done ? left : done)
        memcpy(block + done, block, left < done ? left : done);
}

static int use_block(Pass *pass, const Want *want) {
    if (want->size && want->size != pass->block_bytes)
        return fail(&pass->supply, "a page has an impossible length");
    if (want->into) {
        if (!want->size)
            fill_block(pass, want->into);
        return 1;
    }
    if (!want->size && !pass->unwritten) {
        if (!(pass->unwritten = allot(&pass->supply, pass->block_bytes, 1)))
            return 0;
        fill_block(pass, pass->unwritten);
    }
    const Vector block = {want->size ? (char *)want->data : pass->unwritten, pass->block_bytes, 1,
                          1};
    return !(pass->supply.problem = copy_box(&pass->boxes, want->tag, block, 0, pass->out));
}

static int do_blocks(Pass *pass) {
    const int64_t count = pass->chosen.data ? pass->chosen.count : pass->pages.count;
    const int64_t size = pass->block_bytes, step = size < BATCH_BYTES ? BATCH_BYTES / size : 1;
    const int is_boxed = pass->boxes.depth > 0;
    const int64_t room =
        is_boxed ? pass->boxes.boxes.count / width_of(&pass->boxes) : pass->out.count / size;
    Want *wants = allot(&pass->supply, count, sizeof *wants);
    for (int64_t at = 0; wants && at < count; at++) {
        const int64_t own = pass->chosen.data ? int_at(pass->chosen, at) : at;
        if (!within(own, 1, pass->pages.count) || own >= room)
            return fail(&pass->supply, "a block is out of range");
        wants[at] = (Want){pass->stream, int_at(pass->pages, own), size,
                           is_boxed ? NULL : pass->out.data + own * size, own};
    }
    if (!wants || !expect(&pass->supply, wants, count, !pass->chosen.data))
        return 0;
    for (int64_t at = 0; at < count; at++)
        if ((at % step == 0 &&
             !fetch(&pass->supply, wants + at, count - at < step ? count - at : step)) ||
            !use_block(pass, wants + at))
            return 0;
    return 1;
}

PyObject *pass_blocks(PyObject *module, PyObject *args) {
    PyObject *stream, *given[7], *boxes;
    Pass pass = {.unwritten = NULL};
    Supply *supply = &pass.supply;
    long long size;
    if (!PyArg_ParseTuple(args, "OOOLOOO", &stream, given, given + 1, &size, given + 2, given + 3,
                          &boxes) ||
        !(pass.stream = stream_of(supply, stream)) ||
        !lend(supply, given[0], &pass.pages, 8, READ) ||
        !lend_optional(supply, given[1], &pass.chosen, 8, READ) ||
        !lend(supply, given[2], &pass.fill, ANY_SIZE, READ) ||
        !lend(supply, given[3], &pass.out, 1, WRITE | FLAT))
        return end_pass(supply, 0);
    if (boxes != Py_None &&
        (!PyArg_ParseTuple(boxes, "OOOi", given + 4, given + 5, given + 6, &pass.boxes.depth) ||
         !lend(supply, given[4], &pass.boxes.boxes, 8, FLAT) ||
         !lend(supply, given[5], &pass.boxes.sources, 8, PACKED) ||
         !lend(supply, given[6], &pass.boxes.targets, 8, PACKED)))
        return end_pass(supply, 0);
    pass.block_bytes = size, pass.boxes.size = pass.fill.size;
    if (!pass.fill.count || pass.fill.size < 1 || size < pass.fill.size || size > INT32_MAX ||
        (boxes != Py_None && !is_sound(&pass.boxes)))
        return end_pass(supply, fail(supply, "a depth or a size is out of range"));
    begin_pass(supply);
    do_blocks(&pass);
    return end_pass(supply, 0);
}
