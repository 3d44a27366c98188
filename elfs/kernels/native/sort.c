/* A stable radix sort of row numbers by a key column.
 *
 * Each key becomes an unsigned rank. Its leading bits and its row number share one 64-bit item,
 * so that sorting moves 8 bytes a row. Rows that tie on those bits are then sorted on the rest.
 */
#include "kernels.h"

enum { DIGIT_BITS = 11, LAST_DIGIT_BITS = 13, FEW = 32 };

typedef struct {
    Vector key;
    int kind, descending, row_bits;
} Sort;

INLINE int bit_length(uint64_t value) { return value ? 64 - __builtin_clzll(value) : 0; }

/* Ranks order as the keys do. Both zeros share a rank, and NaN is last in either direction. */
INLINE uint64_t rank_of(const char *address, int kind, int size, int descending) {
    uint64_t bits = 0, sign = (uint64_t)1 << (8 * size - 1), all = sign | (sign - 1);
    memcpy(&bits, address, size);
    if (kind == 'f') {
        uint64_t magnitude = bits & (sign - 1);
        if (magnitude > (size == 4 ? 0x7F800000u : 0x7FF0000000000000u))
            return all;
        uint64_t negative = -(bits >> (8 * size - 1));
        bits = sign + ((magnitude ^ negative) - negative);
    } else if (kind == 'i') {
        bits ^= sign;
    }
    return descending ? all - bits : bits;
}

typedef struct {
    uint64_t least, most;
    int ordered;
} Spread;

INLINE Spread rank_typed(const Sort *sort, const uint64_t *rows, uint64_t *restrict ranks,
                         int64_t count, int kind, int size) {
    const Vector key = sort->key;
    const int descending = sort->descending;
    Spread spread = {UINT64_MAX, 0, 1};
    for (int64_t index = 0; index < count; index++) {
        uint64_t rank =
            rank_of(key.data + (int64_t)rows[index] * key.stride, kind, size, descending);
        ranks[index] = rank;
        spread.ordered &= rank >= spread.most;
        spread.least = rank < spread.least ? rank : spread.least;
        spread.most = rank > spread.most ? rank : spread.most;
    }
    return spread;
}

static Spread rank_rows(const Sort *sort, const uint64_t *rows, uint64_t *ranks, int64_t count) {
#define CASE(letter, bytes)                                                                        \
    if (sort->kind == letter && sort->key.size == bytes)                                           \
        return rank_typed(sort, rows, ranks, count, letter, bytes);
    CASE('f', 4) CASE('f', 8)
    CASE('i', 1) CASE('i', 2) CASE('i', 4) CASE('i', 8)
    CASE('u', 1) CASE('u', 2) CASE('u', 4)
    return rank_typed(sort, rows, ranks, count, 'u', 8);
}

static void insertion_sort(uint64_t *items, int64_t count, int low_bit) {
    for (int64_t next = 1; next < count; next++) {
        uint64_t item = items[next];
        int64_t hole = next;
        for (; hole > 0 && items[hole - 1] >> low_bit > item >> low_bit; hole--)
            items[hole] = items[hole - 1];
        items[hole] = item;
    }
}

/* Sorts `items` by their bits from `low_bit` up, most significant digit first. */
static void radix_sort(uint64_t *items, uint64_t *spare, int64_t count, int low_bit) {
    if (count <= FEW) {
        insertion_sort(items, count, low_bit);
        return;
    }
    uint64_t differing = 0;
    for (int64_t index = 0; index < count; index++)
        differing |= items[index] ^ items[0];
    int bits = bit_length(differing >> low_bit);
    if (bits == 0)
        return;
    int digit_bits = bits <= LAST_DIGIT_BITS ? bits : DIGIT_BITS;
    digit_bits = bit_length(count) < digit_bits ? bit_length(count) : digit_bits;
    const int shift = low_bit + bits - digit_bits, digits = 1 << digit_bits;
    int64_t ends[digits];
    memset(ends, 0, sizeof ends);
    for (int64_t index = 0; index < count; index++)
        ends[items[index] >> shift & (digits - 1)]++;
    for (int64_t digit = 0, start = 0; digit < digits; digit++) {
        int64_t size = ends[digit];
        ends[digit] = start;
        start += size;
    }
    for (int64_t index = 0; index < count; index++)
        spare[ends[items[index] >> shift & (digits - 1)]++] = items[index];
    memcpy(items, spare, count * sizeof *items);
    if (shift == low_bit)
        return;
    /* Neighbouring small buckets are finished together: few branches, and short moves. */
    int64_t unsorted = 0;
    for (int64_t digit = 0, start = 0; digit < digits; start = ends[digit++])
        if (ends[digit] - start > FEW) {
            insertion_sort(items + unsorted, start - unsorted, low_bit);
            radix_sort(items + start, spare, ends[digit] - start, low_bit);
            unsorted = ends[digit];
        }
    insertion_sort(items + unsorted, count - unsorted, low_bit);
}

/* Returns whether any row moved. */
static int sort_span(const Sort *sort, uint64_t *rows, uint64_t *spare, int64_t count) {
    Spread spread = rank_rows(sort, rows, spare, count);
    if (spread.ordered)
        return 0;
    const int row_bits = sort->row_bits;
    const uint64_t row_mask = ((uint64_t)1 << row_bits) - 1;
    int dropped = bit_length(spread.most - spread.least) + row_bits - 64;
    dropped = dropped < 0 ? 0 : dropped;
    for (int64_t index = 0; index < count; index++)
        rows[index] |= (spare[index] - spread.least) >> dropped << row_bits;
    radix_sort(rows, spare, count, row_bits);
    if (!dropped) {
        for (int64_t index = 0; index < count; index++)
            rows[index] &= row_mask;
        return 1;
    }
    for (int64_t start = 0, end = 0; start < count; start = end) {
        for (uint64_t lead = rows[start] >> row_bits; end < count && rows[end] >> row_bits == lead;)
            rows[end++] &= row_mask;
        if (end - start > 1)
            sort_span(sort, rows + start, spare, end - start);
    }
    return 1;
}

static int in_range(const uint64_t *rows, int64_t count, uint64_t limit) {
    uint64_t signs = 0;
    for (int64_t index = 0; index < count; index++)
        signs |= rows[index] | (limit - 1 - rows[index]);
    return !(signs >> 63);
}

PyObject *sort_rows(PyObject *module, PyObject *args) {
    PyObject *given[3];
    Borrowed held = {.count = 0};
    Vector rows, spare;
    Sort sort;
    int valid, moved = 0;
    if (!PyArg_ParseTuple(args, "OOCpO", given, given + 1, &sort.kind, &sort.descending,
                          given + 2) ||
        !borrow(&held, given[0], &rows, 8, WRITE | PACKED) ||
        !borrow(&held, given[1], &sort.key, ANY_SIZE, READ) ||
        !borrow(&held, given[2], &spare, 8, WRITE | PACKED))
        return finish(&held, NULL, 0);
    int64_t size = sort.key.size;
    int integer = sort.kind == 'i' || sort.kind == 'u';
    if (!((size == 4 || size == 8) && (integer || sort.kind == 'f')) &&
        !((size == 1 || size == 2) && integer))
        return finish(&held, "the key type is not supported", 0);
    if (spare.count < rows.count || (spare.data < rows.data + 8 * rows.count &&
                                     rows.data < spare.data + 8 * spare.count))
        return finish(&held, "the spare array is too short or overlaps the rows", 0);
    sort.row_bits = bit_length(sort.key.count);
    Py_BEGIN_ALLOW_THREADS
    valid = in_range((uint64_t *)rows.data, rows.count, sort.key.count);
    if (valid)
        moved = sort_span(&sort, (uint64_t *)rows.data, (uint64_t *)spare.data, rows.count);
    Py_END_ALLOW_THREADS
    return finish(&held, valid ? NULL : "a row number is out of range", moved);
}

enum { FEW_VALUES = 1024, SLOT_BITS = 12, MANY = -1 };

typedef struct {
    uint64_t rank;
    int64_t number;
} Value;

static int by_rank(const void *first, const void *second) {
    const uint64_t one = ((const Value *)first)->rank, other = ((const Value *)second)->rank;
    return (one > other) - (one < other);
}

/* A counting sort, whose digits are the keys' numbers in a small hash table. */
INLINE int place_typed(const Sort *sort, int64_t *restrict places, int kind, int size) {
    const Vector key = sort->key;
    uint16_t slots[1 << SLOT_BITS] = {0};
    uint64_t seen[FEW_VALUES + 1];
    int64_t next[FEW_VALUES + 1], count = 0;
    Value values[FEW_VALUES];
    for (int64_t row = 0; row < key.count; row++) {
        uint64_t bits = 0;
        memcpy(&bits, key.data + row * key.stride, size);
        uint64_t slot = (bits ^ bits >> 32) * 0x9E3779B97F4A7C15u >> (64 - SLOT_BITS);
        while (slots[slot] && seen[slots[slot]] != bits)
            slot = (slot + 1) % (1 << SLOT_BITS);
        if (__builtin_expect(!slots[slot], 0)) {
            if (count == FEW_VALUES)
                return MANY;
            slots[slot] = ++count, seen[count] = bits, next[count] = 0;
            values[count - 1] =
                (Value){rank_of((char *)&bits, kind, size, sort->descending), count};
        }
        next[places[row] = slots[slot]]++;
    }
    qsort(values, count, sizeof *values, by_rank);
    for (int64_t at = 0, start = 0; at < count; at++) {
        if (at && values[at].rank == values[at - 1].rank) /* Both zeros, or two NaNs. */
            return MANY;
        const int64_t own = next[values[at].number];
        next[values[at].number] = start, start += own;
    }
    int64_t moved = 0;
    for (int64_t row = 0; row < key.count; row++)
        moved |= (places[row] = next[places[row]]++) ^ row;
    return moved != 0;
}

HOT int place_any(const Sort *sort, int64_t *places) {
#define PLACE(size) place_typed(sort, places, sort->kind, size)
    const int64_t size = sort->key.size;
    return size == 8 ? PLACE(8) : size == 4 ? PLACE(4) : size == 2 ? PLACE(2) : PLACE(1);
}

PyObject *place_few(PyObject *module, PyObject *args) {
    PyObject *given[2];
    Borrowed held = {.count = 0};
    Vector places;
    Sort sort;
    int outcome;
    if (!PyArg_ParseTuple(args, "OOCp", given, given + 1, &sort.kind, &sort.descending) ||
        !borrow(&held, given[0], &places, 8, WRITE | PACKED) ||
        !borrow(&held, given[1], &sort.key, ANY_SIZE, READ))
        return finish(&held, NULL, 0);
    if (!narrow_for(sort.kind, sort.key.size) || places.count != sort.key.count)
        return finish(&held, "the key type is not supported, or the arrays differ in length", 0);
    Py_BEGIN_ALLOW_THREADS
    outcome = place_any(&sort, (int64_t *)places.data);
    Py_END_ALLOW_THREADS
    return finish(&held, NULL, outcome);
}
