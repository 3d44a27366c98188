/* What a pass holds while it runs: memory, and the buffers of Python's objects. */
#include "supply.h"
#include <pthread.h>

struct Block {
    struct Block *next;
    _Alignas(16) char data[];
};

struct Loan {
    struct Loan *next;
    Borrowed held;
};

void *allot(Supply *supply, int64_t count, int64_t size) {
    int64_t bytes;
    struct Block *block = NULL;
    if (!__builtin_mul_overflow(count, size, &bytes) && within(64, bytes, INT64_MAX / 2))
        block = malloc(sizeof *block + bytes);
    if (!block) {
        fail(supply, NO_MEMORY);
        return NULL;
    }
    block->next = supply->blocks, supply->blocks = block;
    return block->data;
}

/* Each thread keeps its buffer for its next pass. Freed among results, it would leave holes. */
enum { HEADER = 64, LARGEST_KEPT = 4 << 20 };
static pthread_key_t kept_buffer;
static pthread_once_t once = PTHREAD_ONCE_INIT;
static int can_keep;

static void make_key(void) { can_keep = !pthread_key_create(&kept_buffer, free); }

int widen_buffer(Supply *supply, int64_t size) {
    if (size <= supply->room)
        return 1;
    pthread_once(&once, make_key);
    int64_t *block = supply->buffer ? (int64_t *)(supply->buffer - HEADER) : NULL;
    if (!block && can_keep && (block = pthread_getspecific(kept_buffer)))
        pthread_setspecific(kept_buffer, NULL); /* A feed may start another pass. */
    if (!block || *block < size) {
        free(block);
        size = (size + size / 8 + HEADER) & -HEADER;
        if ((block = aligned_alloc(HEADER, HEADER + size)))
            *block = size;
    }
    supply->buffer = block ? (char *)block + HEADER : NULL, supply->room = block ? *block : 0;
    return block || fail(supply, NO_MEMORY);
}

static void keep_buffer(Supply *supply) {
    if (supply->buffer &&
        (!can_keep || supply->room > LARGEST_KEPT || pthread_getspecific(kept_buffer) ||
         pthread_setspecific(kept_buffer, supply->buffer - HEADER)))
        free(supply->buffer - HEADER);
}

static Borrowed *with_room(Supply *supply) {
    if (!supply->loans || supply->loans->held.count == MOST_BORROWED) {
        struct Loan *loan = allot(supply, 1, sizeof *loan);
        if (!loan)
            return NULL;
        loan->held.count = 0, loan->next = supply->loans, supply->loans = loan;
    }
    return &supply->loans->held;
}

int lend(Supply *supply, PyObject *object, Vector *vector, int64_t size, int needs) {
    Borrowed *held = with_room(supply);
    return held && borrow(held, object, vector, size, needs);
}

int lend_optional(Supply *supply, PyObject *object, Vector *vector, int64_t size, int needs) {
    *vector = (Vector){NULL, 0, 0, 0};
    return object == Py_None || lend(supply, object, vector, size, needs);
}

Stream *stream_of(Supply *supply, PyObject *given) {
    PyObject *pointers, *lengths;
    Stream *stream = allot(supply, 1, sizeof *stream);
    if (!stream)
        return NULL;
    memset(stream, 0, sizeof *stream);
    if (!PyArg_ParseTuple(given, "OiOOi", &stream->feed, &stream->descriptor, &pointers, &lengths,
                          &stream->packing))
        return NULL;
    if (stream->descriptor < 0) {
        supply->is_fed = 1;
        return stream;
    }
    Vector table;
    supply->streams++;
    if (!lend(supply, pointers, &table, 8, FLAT) ||
        !lend_optional(supply, lengths, &stream->lengths, 4, READ))
        return NULL;
    stream->pointers = table.data, stream->pages = table.count / 2;
    if (stream->lengths.data && stream->lengths.count < stream->pages)
        stream->pages = stream->lengths.count;
    return stream;
}

void begin_pass(Supply *supply) { supply->thread = PyEval_SaveThread(); }

PyObject *end_pass(Supply *supply, int64_t result) {
    free_zstd(supply->zstd);
    keep_buffer(supply);
    if (supply->thread)
        PyEval_RestoreThread(supply->thread);
    for (struct Loan *loan = supply->loans; loan; loan = loan->next)
        while (loan->held.count > 0)
            PyBuffer_Release(&loan->held.views[--loan->held.count]);
    for (struct Block *block; (block = supply->blocks); free(block))
        supply->blocks = block->next;
    if (PyErr_Occurred())
        return NULL;
    if (supply->problem == NO_MEMORY)
        return PyErr_NoMemory();
    if (supply->problem) {
        PyErr_SetString(PyExc_ValueError, supply->problem);
        return NULL;
    }
    return Py_BuildValue("L(LLLdd)", (long long)result, (long long)supply->pages,
                         (long long)supply->reads, (long long)supply->bytes,
                         supply->reading_ns * 1e-9, supply->decoding_ns * 1e-9);
}
