/* Reads, checks and decodes the pages that a pass wants. */
#include "supply.h"
#include <fcntl.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

enum { MOST_VECTORS = 256 };

/* A disk reads so short a gap sooner than it takes another request. */
enum { SHORT_GAP = 16 << 10 };

/* Linux acts on no more of one announcement than its read-ahead, which may be only this. */
enum { LONGEST_ANNOUNCED = 128 << 10 };

/* The system reads a long stretch ahead by itself, into larger pages and at twice the speed. A
 * stream's only stretch probably goes on in the next task, and so need not be as long. */
enum { LONG_STRETCH = 2 << 20, LONG_ONLY_STRETCH = 256 << 10 };

static int64_t now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000LL + time.tv_nsec;
}

static int take_fed(Supply *supply, PyObject *given, Want **wants, int64_t count) {
    PyObject *objects[3];
    Vector data, places, lengths;
    if (!PyArg_ParseTuple(given, "OOO", objects, objects + 1, objects + 2) ||
        !lend(supply, objects[0], &data, 1, PACKED) ||
        !lend(supply, objects[1], &places, 8, READ) || !lend(supply, objects[2], &lengths, 8, READ))
        return 0;
    if (places.count != count || lengths.count != count)
        return fail(supply, "the arrays differ in length");
    for (int64_t at = 0; at < count; at++) {
        Want *want = wants[at];
        const int64_t place = int_at(places, at), length = int_at(lengths, at);
        const int may_be_short = !length || want->stream->packing == RAGGED;
        if (!within(place, length, data.count) || length > want->size ||
            (length < want->size && !may_be_short))
            return fail(supply, "a page lies outside its array");
        want->data = data.data + place, want->size = length, want->length = 0;
    }
    return 1;
}

/* Some pages of one stream. */
static int feed(Supply *supply, Want **wants, int64_t count) {
    int64_t *numbers = allot(supply, count, 16);
    if (!numbers)
        return 0;
    for (int64_t at = 0; at < count; at++)
        numbers[at] = wants[at]->page, numbers[count + at] = wants[at]->size;
    PyEval_RestoreThread(supply->thread);
    PyObject *listed = PyBytes_FromStringAndSize((const char *)numbers, 16 * count);
    PyObject *given =
        listed ? PyObject_CallFunctionObjArgs(wants[0]->stream->feed, listed, NULL) : NULL;
    const int is_done = given && take_fed(supply, given, wants, count);
    Py_XDECREF(listed);
    Py_XDECREF(given);
    supply->thread = PyEval_SaveThread();
    return is_done;
}

static int feed_all(Supply *supply, Want *wants, int64_t count) {
    for (Want *want = wants; want < wants + count; want++)
        want->stream->unfed_count += want->length < 0;
    for (Want *want = wants; want < wants + count; want++) {
        Stream *stream = want->stream;
        if (want->length >= 0)
            continue;
        if (!stream->unfed) {
            if (!(stream->unfed = allot(supply, stream->unfed_count, sizeof(Want *))))
                return 0;
            stream->unfed_count = 0;
        }
        stream->unfed[stream->unfed_count++] = want;
    }
    for (Want *want = wants; want < wants + count; want++) {
        Stream *stream = want->stream;
        if (stream->unfed && !feed(supply, stream->unfed, stream->unfed_count))
            return 0;
        stream->unfed = NULL, stream->unfed_count = 0;
    }
    return 1;
}

INLINE int64_t pointer_part(const Want *want, int part) {
    return ((const int64_t *)want->stream->pointers)[2 * want->page + part];
}

/* The stored length of a page, or -1 if it must be fed. */
INLINE int64_t stored_length(const Want *want) {
    const Stream *stream = want->stream;
    if (stream->descriptor < 0 || !within(want->page, 1, stream->pages))
        return -1;
    int64_t length = want->size;
    if (stream->lengths.data) {
        uint32_t listed;
        memcpy(&listed, stream->lengths.data + want->page * stream->lengths.stride, 4);
        length = listed;
    }
    const int may_be_short =
        !length || stream->packing == RAGGED ||
        (stream->packing > 0 && has_zstd() && want->size % stream->packing == 0);
    if (length > want->size || (length < want->size && !may_be_short))
        return -1;
    return within(pointer_part(want, 0), length, INT64_MAX / 2) ? length : -1;
}

static int by_offset(const void *first, const void *second) {
    const int64_t one = ((const Want *)first)->offset, other = ((const Want *)second)->offset;
    return (one > other) - (one < other);
}

static void sort_wants(Want *wants, int64_t count) {
    if (count > 64) {
        qsort(wants, count, sizeof *wants, by_offset);
        return;
    }
    for (int64_t next = 1, hole; next < count; next++) {
        const Want want = wants[next];
        for (hole = next; hole > 0 && wants[hole - 1].offset > want.offset; hole--)
            wants[hole] = wants[hole - 1];
        wants[hole] = want;
    }
}

int expect(Supply *supply, Want *wants, int64_t count, int sorts) {
    int has_unfed = 0, is_sorted = 1;
    for (Want *want = wants; want < wants + count; want++) {
        want->length = want->size > 0 ? stored_length(want) : 0;
        want->offset = want->length > 0 ? pointer_part(want, 0) : 0;
        if (!want->length || (want->length > 0 && want->stream->packing == RAGGED))
            want->size = want->length;
        has_unfed |= want->length < 0;
        is_sorted &= want == wants || want[-1].offset <= want->offset;
    }
    if (has_unfed && !feed_all(supply, wants, count))
        return 0;
    if (sorts && !is_sorted)
        sort_wants(wants, count);
    supply->unannounced = wants + count;
    return 1;
}

typedef struct {
    int64_t start, stop;
} Stretch;

static int by_start(const void *first, const void *second) {
    const int64_t one = ((const Stretch *)first)->start, other = ((const Stretch *)second)->start;
    return (one > other) - (one < other);
}

/* Sorts stretches and joins the close ones. Returns how many are left. */
static int64_t join_stretches(Stretch *all, int64_t count) {
    int64_t kept = 0;
    if (count > 1)
        qsort(all, count, sizeof *all, by_start);
    for (int64_t at = 0; at < count; at++)
        if (!kept || all[at].start - all[kept - 1].stop > SHORT_GAP)
            all[kept++] = all[at];
        else if (all[at].stop > all[kept - 1].stop)
            all[kept - 1].stop = all[at].stop;
    return kept;
}

void announce(Supply *supply, const Want *wants, int64_t count) {
#ifdef POSIX_FADV_WILLNEED
    Stretch *all = malloc((count + 1) * sizeof *all);
    int64_t listed = 0;
    int descriptor = -1;
    for (const Want *want = wants; all && want < wants + count; want++) {
        const int64_t length = want->size > 0 ? stored_length(want) : 0;
        if (length <= 0)
            continue;
        const int64_t offset = pointer_part(want, 0);
        if (listed && all[listed - 1].stop == offset)
            all[listed - 1].stop += length;
        else
            all[listed++] = (Stretch){offset, offset + length};
        descriptor = want->stream->descriptor;
    }
    listed = join_stretches(all, listed);
    const int64_t longest = listed <= supply->streams ? LONG_ONLY_STRETCH : LONG_STRETCH;
    for (const Stretch *one = all; listed-- > 0; one++)
        for (int64_t at = one->start; one->stop - one->start < longest && at < one->stop;
             at += LONGEST_ANNOUNCED)
            posix_fadvise(descriptor, at,
                          one->stop - at < LONGEST_ANNOUNCED ? one->stop - at : LONGEST_ANNOUNCED,
                          POSIX_FADV_WILLNEED);
    free(all);
#endif
}

/* Returns whether the system had it all in memory. If not, the disk is told of all that follows. */
static int read_cached(Supply *supply, Want *first, const struct iovec *vectors, int count,
                       int64_t length) {
#ifdef RWF_NOWAIT
    if (!supply->unannounced)
        return 0;
    if (preadv2(first->stream->descriptor, vectors, count, first->offset, RWF_NOWAIT) == length)
        return 1;
    announce(supply, first, supply->unannounced - first);
    if (supply->foresee)
        supply->foresee(supply);
    supply->unannounced = NULL, supply->foresee = NULL;
#endif
    return 0;
}

static int read_run(Supply *supply, Want *first, const struct iovec *vectors, int count,
                    int64_t length) {
    const int descriptor = first->stream->descriptor;
    if (read_cached(supply, first, vectors, count, length) ||
        (count > 1 && preadv(descriptor, vectors, count, first->offset) == length))
        return 1;
    for (int64_t at = 0, offset = first->offset; at < count; offset += vectors[at++].iov_len)
        if (read_fully(descriptor, vectors[at].iov_base, vectors[at].iov_len, offset))
            return 0;
    return 1;
}

/* Pages that lie end to end count as one request, however the buffer cuts them. */
static void count_run(Supply *supply, Stream *stream, int64_t offset, int64_t length) {
    int at = 0;
    while (at < RECENT_RUNS && stream->run_ends[at] != offset)
        at++;
    if (at == RECENT_RUNS)
        at = stream->runs++ % RECENT_RUNS, supply->reads++;
    stream->run_ends[at] = offset + length, supply->bytes += length;
}

INLINE int is_packed(const Want *want) { return want->length < want->size; }

/* Reads pages that lie end to end, and checks them. Returns how many, or 0. */
static int64_t fetch_run(Supply *supply, Want *first, const Want *end, char **free_room) {
    struct iovec vectors[MOST_VECTORS];
    int count = 0;
    int64_t length = 0;
    Want *want = first;
    for (; want < end && want->length && want->offset == first->offset + length &&
           want->stream->descriptor == first->stream->descriptor && count < MOST_VECTORS &&
           length < BATCH_BYTES;
         length += want++->length) {
        char *place = want->into && !is_packed(want) ? want->into : *free_room;
        *free_room += place == want->into ? 0 : want->length;
        if (count && (char *)vectors[count - 1].iov_base + vectors[count - 1].iov_len == place)
            vectors[count - 1].iov_len += want->length;
        else
            vectors[count++] = (struct iovec){place, want->length};
        want->data = place;
    }
    const int is_read = read_run(supply, first, vectors, count, length);
    count_run(supply, first->stream, first->offset, length);
    for (Want *own = first; own < want; own++)
        if ((!is_read || checksum(own->data, own->length) != pointer_part(own, 1)) &&
            !feed(supply, &own, 1))
            return 0;
    return want - first;
}

static int unpack(Supply *supply, Want *want, char **free_room) {
    const int width = want->stream->packing;
    char *plain = want->into ? want->into : *free_room;
    *free_room += want->into ? 0 : want->size;
    char *planes = width > 1 ? *free_room : plain;
    if (!decode_zstd(&supply->zstd, want->data, want->length, planes, want->size))
        return feed(supply, &want, 1);
    if (width > 1)
        interleave(planes, want->size / width, width, plain);
    want->data = plain;
    return 1;
}

static int make_room(Supply *supply, const Want *wants, int64_t count) {
    int64_t needed = 0, shuffled = 0;
    for (const Want *want = wants; want < wants + count; want++) {
        if (want->length && !want->into)
            needed += want->size;
        if (want->length && is_packed(want))
            needed += want->length, shuffled = want->size > shuffled ? want->size : shuffled;
    }
    return widen_buffer(supply, needed + shuffled);
}

int fetch(Supply *supply, Want *wants, int64_t count) {
    if (!make_room(supply, wants, count))
        return 0;
    char *free_room = supply->buffer;
    const int64_t began = now();
    int has_packed = 0;
    for (int64_t at = 0, done; at < count; at += done)
        if (!(done =
                  wants[at].length ? fetch_run(supply, wants + at, wants + count, &free_room) : 1))
            return 0;
    const int64_t read = now();
    for (Want *want = wants; want < wants + count; want++) {
        if (want->length && is_packed(want) && (has_packed = 1) &&
            !unpack(supply, want, &free_room))
            return 0;
        if (want->into && want->size && want->data != want->into)
            want->data = memcpy(want->into, want->data, want->size);
        supply->pages += want->size > 0;
    }
    supply->reading_ns += read - began, supply->decoding_ns += has_packed ? now() - read : 0;
    return 1;
}
