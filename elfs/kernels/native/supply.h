/* The supply of pages, from which every pass takes its bytes.
 *
 * A pass lists the pages that it wants, and then fetches them a few at a time, so that they are
 * read, checked, decoded and used while they are in the CPU's cache. Pages come from *streams*.
 * One that has a descriptor is read here. Any other is *fed*: Python gives its pages, checked and
 * decoded, in one call for each list.
 *
 * What must hold:
 * - No page is handed on before it has passed its checksum.
 * - A page that gives any trouble is asked of the feed, so that Python alone names what is wrong.
 * - Between `begin_pass` and `end_pass` the GIL is held only for a feed.
 * - A function that returns 0 has set `problem`, or a Python exception.
 */
#include "kernels.h"

enum { EXACT = 0, RAGGED = -1, RECENT_RUNS = 12 };

/* Fits the CPU's second cache, with room for what is made of it. */
enum { BATCH_BYTES = 128 << 10 };

typedef struct {
    int descriptor; /* Or -1. */
    int packing;    /* What a shorter page is: wrong, RAGGED, or zstd on elements of this size. */
    const char *pointers;
    int64_t pages;
    Vector lengths; /* Without data if every page has the size that is asked for. */
    PyObject *feed;
    int64_t run_ends[RECENT_RUNS], runs;
    struct Want **unfed;
    int64_t unfed_count;
} Stream;

typedef struct Want {
    Stream *stream;
    int64_t page;
    int64_t size; /* Its decoded bytes at most; once it is fetched, exactly, and 0 if not stored. */
    char *into;   /* Where it must go, if not to the supply's buffer. */
    int64_t tag;  /* The pass's own. */
    const char *data;
    int64_t offset, length; /* What is still to be read. */
} Want;

typedef struct Supply {
    const char *problem;
    void (*foresee)(struct Supply *); /* Called once, if the disk is needed, to `announce` more. */
    int is_fed;                       /* Whether any stream is. */
    int64_t streams;
    struct Loan *loans;
    struct Block *blocks;
    PyThreadState *thread;
    char *buffer;
    int64_t room;
    Want *unannounced; /* The end of the latest list, until it is announced. */
    void *zstd;
    int64_t pages, reads, bytes, reading_ns, decoding_ns;
} Supply;

/* These three need the GIL. What they borrow or make lasts until `end_pass`. */
int lend(Supply *supply, PyObject *object, Vector *vector, int64_t size, int needs);
int lend_optional(Supply *supply, PyObject *object, Vector *vector, int64_t size, int needs);
Stream *stream_of(Supply *supply, PyObject *given);

void *allot(Supply *supply, int64_t count, int64_t size);

/* Makes `buffer` hold so many bytes, and forget what it has. */
int widen_buffer(Supply *supply, int64_t size);

void begin_pass(Supply *supply);

/* Returns the result with what it cost, or raises. Safe to call without `begin_pass`. */
PyObject *end_pass(Supply *supply, int64_t result);

INLINE int fail(Supply *supply, const char *problem) {
    supply->problem = problem;
    return 0;
}

/* Looks up a list of pages, has the fed ones given, and may put it in the order of the file. */
int expect(Supply *supply, Want *wants, int64_t count, int sorts);

/* Gives data to the next few of that list. Any in the buffer last until the next call. */
int fetch(Supply *supply, Want *wants, int64_t count);

/* Has the disk start on pages that will probably be wanted. */
void announce(Supply *supply, const Want *wants, int64_t count);

/* From zstd.c. Decoding returns whether the frame had just that size. */
int has_zstd(void);
int decode_zstd(void **context, const char *frame, int64_t length, char *plain, int64_t size);
void free_zstd(void *context);
