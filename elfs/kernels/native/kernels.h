/* Shared by the C kernels. ../reference.py defines what each kernel does. */
#pragma once
#define _GNU_SOURCE 1
#include <pyconfig.h>
#ifndef Py_GIL_DISABLED
#define Py_LIMITED_API 0x030B0000
#endif
#include <Python.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#ifdef __SSE2__
#include <emmintrin.h>
#endif

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "the kernels assume a little-endian machine"
#endif

#define INLINE static inline __attribute__((always_inline))

/* Inlined behind the checks of its arguments, a loop would pass for cold and not be optimised. */
#define HOT static __attribute__((noinline, hot))

/* Also compiled for wider vectors, where the loader can choose for the processor. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define WIDE static __attribute__((hot, target_clones("arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define WIDE static __attribute__((hot, target_clones("avx2", "default")))
#else
#define WIDE HOT
#endif

/* A one-dimensional buffer of any item size and stride; items may be unaligned. */
typedef struct {
    char *data;
    int64_t count, stride, size;
} Vector;

/* A two-dimensional buffer of floats, doubles, int64s or booleans, whose rows are each packed. */
typedef struct {
    char *data;
    int64_t rows, width, stride;
    char kind; /* 'f', 'd', 'q' or '?' */
} Table;

/* The buffers that one call has borrowed, released together by `finish`. */
enum { MOST_BORROWED = 9 };
typedef struct {
    Py_buffer views[MOST_BORROWED];
    int count;
} Borrowed;

enum { MOST_DIMENSIONS = 32 };
/* A FLAT buffer is contiguous and aligned, and may have any shape and type. */
enum { READ = 0, WRITE = 1, PACKED = 2, FLAT = 4, ANY_SIZE = 0 };

/* Returns 0 with an exception set unless `object` is a vector of `size`-byte items. */
int borrow(Borrowed *held, PyObject *object, Vector *vector, int64_t size, int needs);

/* Likewise for a table of one of some kinds. */
int borrow_table(Borrowed *held, PyObject *object, Table *table, const char *kinds, int needs);

/* Records are packed, so their numbers may lie at any address. */
typedef float __attribute__((aligned(1), may_alias)) Float;
typedef double __attribute__((aligned(1), may_alias)) Double;
typedef int64_t __attribute__((aligned(1), may_alias)) Long;

INLINE void *row_of(Table table, int64_t row) { return table.data + row * table.stride; }

/* Releases the buffers. Raises ValueError(problem) if there is one, else returns `result`. */
PyObject *finish(Borrowed *held, const char *problem, int64_t result);

INLINE int64_t int_at(Vector vector, int64_t index) {
    int64_t value;
    memcpy(&value, vector.data + index * vector.stride, 8);
    return value;
}

INLINE void set_int(Vector vector, int64_t index, int64_t value) {
    memcpy(vector.data + index * vector.stride, &value, 8);
}

/* Whether [start, start + length) lies within [0, size), without overflow. */
INLINE int within(int64_t start, int64_t length, int64_t size) {
    return start >= 0 && length >= 0 && start <= size && length <= size - start;
}

/* Returns `call` with a constant for a number from 1 to 8, so that its loops are unrolled. */
#define RETURN_UNROLLED(number, call)                                                              \
    switch (number) {                                                                              \
    case 1: return call(1);                                                                        \
    case 2: return call(2);                                                                        \
    case 3: return call(3);                                                                        \
    case 4: return call(4);                                                                        \
    case 5: return call(5);                                                                        \
    case 6: return call(6);                                                                        \
    case 7: return call(7);                                                                        \
    default: return call(8);                                                                       \
    }

/* 64 bytes that are 0 or 1, as the bits of a word. */
INLINE uint64_t marks_of(const uint8_t *bytes) {
    uint64_t marks = 0;
#ifdef __SSE2__
    for (int at = 0; at < 64; at += 16)
        marks |= (uint64_t)_mm_movemask_epi8(
                     _mm_slli_epi64(_mm_loadu_si128((const void *)(bytes + at)), 7))
                 << at;
#else
    for (uint64_t at = 0, word; at < 64; at += 8) {
        memcpy(&word, bytes + at, 8);
        marks |= word * 0x0102040810204080 >> 56 << at;
    }
#endif
    return marks;
}

INLINE int is_width(int64_t size) { return size == 1 || size == 2 || size == 4 || size == 8; }

/* Copies `size` bytes at a time, of which the last may overlap. A size of 0 leaves it to memcpy. */
INLINE void copy_in_steps(char *target, const char *source, int64_t length, const int size) {
    if (!size) {
        memcpy(target, source, length);
        return;
    }
    for (int64_t done = 0; size == 64 && done + 2 * size < length; done += size)
        memcpy(target + done + size, source + done + size, size);
    memcpy(target, source, size);
    memcpy(target + length - size, source + length - size, size);
}

/* Does `call` with the constant size for `copy_in_steps`, as calling memcpy costs more. */
#define BY_LENGTH(length, call)                                                                    \
    if (length > 1024 || length < 1) call(0);                                                      \
    else if (length > 64) call(64);                                                                \
    else if (length > 32) call(32);                                                                \
    else if (length > 16) call(16);                                                                \
    else if (length > 8) call(8);                                                                  \
    else if (length > 4) call(4);                                                                  \
    else if (length > 1) call(2);                                                                  \
    else call(1);

extern const char NO_MEMORY[];

/* The format's checksum of some bytes. */
int64_t checksum(const char *data, int64_t length);

enum { END_OF_FILE = -1, OUTSIDE = -2 };

/* Returns 0, END_OF_FILE or an errno. */
int read_fully(int descriptor, char *target, int64_t length, int64_t offset);

/* Clears the mask where a key is in none of some intervals. There is none for some types. */
typedef void Narrow(char *mask, const char *key, int64_t stride, int64_t count, const char *bounds,
                    int64_t intervals);
Narrow *narrow_for(int kind, int64_t size);

/* Fills `count` records of `width` floats from a page's two streams, or returns 0. */
int join_page(const char *magnitudes, int64_t size, const char *signs, int64_t sign_size,
              int64_t count, int64_t width, int64_t run, char *target);

/* Puts elements together from planes: one with all their first bytes, and so on. */
void interleave(const char *planes, int64_t count, int width, char *elements);

PyObject *add_moments(PyObject *module, PyObject *args);
PyObject *add_points(PyObject *module, PyObject *args);
PyObject *add_rows(PyObject *module, PyObject *args);
PyObject *add_samples(PyObject *module, PyObject *args);
PyObject *all_marked(PyObject *module, PyObject *args);
PyObject *bin_numbers(PyObject *module, PyObject *args);
PyObject *bound_points(PyObject *module, PyObject *args);
PyObject *checksum_ranges(PyObject *module, PyObject *args);
PyObject *copy_boxes(PyObject *module, PyObject *args);
PyObject *copy_ranges(PyObject *module, PyObject *args);
PyObject *copy_rows(PyObject *module, PyObject *args);
PyObject *count_flags(PyObject *module, PyObject *args);
PyObject *cover_box(PyObject *module, PyObject *args);
PyObject *divide_keys(PyObject *module, PyObject *args);
PyObject *encode_gaps(PyObject *module, PyObject *args);
PyObject *find_buckets(PyObject *module, PyObject *args);
PyObject *find_leaves(PyObject *module, PyObject *args);
PyObject *link_zstd(PyObject *module, PyObject *args);
PyObject *locate(PyObject *module, PyObject *args);
PyObject *merge_ranges(PyObject *module, PyObject *args);
PyObject *narrow(PyObject *module, PyObject *args);
PyObject *order_labels(PyObject *module, PyObject *args);
PyObject *part_signs(PyObject *module, PyObject *args);
PyObject *pass_blocks(PyObject *module, PyObject *args);
PyObject *pass_packets(PyObject *module, PyObject *args);
PyObject *pass_records(PyObject *module, PyObject *args);
PyObject *place_few(PyObject *module, PyObject *args);
PyObject *put_rows(PyObject *module, PyObject *args);
PyObject *read_ranges(PyObject *module, PyObject *args);
PyObject *sort_rows(PyObject *module, PyObject *args);
PyObject *split_planes(PyObject *module, PyObject *args);
PyObject *take_means(PyObject *module, PyObject *args);
PyObject *total_rows(PyObject *module, PyObject *args);
PyObject *widen_buckets(PyObject *module, PyObject *args);
