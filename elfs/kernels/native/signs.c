/* Parts 32-bit floats into magnitudes and sign bits, and joins them again. */
#include "kernels.h"

/* Records are packed, so their floats may lie at any address. */
typedef uint32_t __attribute__((aligned(1), may_alias)) Word;

static const uint32_t SIGN = 0x80000000u;

HOT void part_all(Word *values, int64_t count, int64_t width, int64_t run, uint8_t *signs,
                  uint8_t *is_even) {
    int64_t bytes = (width + 7) / 8;
    for (int64_t record = 0; record < count; record++, values += width, signs += bytes) {
        uint32_t any = 0, differences = 0;
        for (int64_t start = 0; start < width; start += run) {
            uint32_t first = values[start];
            for (int64_t at = start; at < start + run; at++) {
                any |= values[at];
                differences |= values[at] ^ first;
            }
        }
        is_even[record] = !(differences & ~SIGN);
        memset(signs, 0, bytes);
        if (!(any & SIGN))
            continue;
        for (int64_t byte = 0; byte < width / 8; byte++) {
            uint32_t bits = 0;
            for (int bit = 0; bit < 8; bit++)
                bits |= values[8 * byte + bit] >> 31 << bit;
            signs[byte] = bits;
        }
        for (int64_t at = width & ~7; at < width; at++)
            signs[at / 8] |= values[at] >> 31 << at % 8;
        for (int64_t at = 0; at < width; at++)
            values[at] &= ~SIGN;
    }
}

PyObject *part_signs(PyObject *module, PyObject *args) {
    PyObject *given[3];
    Borrowed held = {.count = 0};
    Vector values, signs, is_even;
    long long width, run;
    const char *problem = NULL;
    if (PyArg_ParseTuple(args, "OLLOO", given, &width, &run, given + 1, given + 2) &&
        borrow(&held, given[0], &values, 1, WRITE | PACKED) &&
        borrow(&held, given[1], &signs, 1, WRITE | PACKED) &&
        borrow(&held, given[2], &is_even, 1, WRITE | PACKED)) {
        if (run < 1 || width < run || width % run || width > INT32_MAX ||
            is_even.count != values.count / (4 * width) ||
            signs.count != is_even.count * ((width + 7) / 8))
            problem = "the arrays do not fit the width";
        else {
            Py_BEGIN_ALLOW_THREADS
            part_all((Word *)values.data, is_even.count, width, run, (uint8_t *)signs.data,
                     (uint8_t *)is_even.data);
            Py_END_ALLOW_THREADS
        }
    }
    return finish(&held, problem, 0);
}

WIDE void repeat(Word *target, const Word *values, int64_t count, int64_t times) {
    if (times == 1) {
        memmove(target, values, 4 * count);
        return;
    }
    for (int64_t index = 0; index < count; index++, target += times) {
        uint32_t value = values[index];
        for (int64_t at = 0; at < times; at++)
            target[at] = value;
    }
}

HOT void set_signs(Word *target, const uint8_t *signs, int64_t count, int64_t width) {
    int64_t bytes = (width + 7) / 8;
    for (int64_t record = 0; record < count; record++, target += width, signs += bytes) {
        for (int64_t start = 0; start < bytes; start += 8) {
            uint64_t bits = 0;
            if (bytes - start >= 8)
                memcpy(&bits, signs + start, 8);
            else
                memcpy(&bits, signs + start, bytes - start);
            int64_t left = width - 8 * start;
            if (left < 64)
                bits &= ((uint64_t)1 << left) - 1;
            Word *own = target + 8 * start;
            if (bits == UINT64_MAX)
                for (int at = 0; at < 64; at++)
                    own[at] |= SIGN;
            else
                for (; bits; bits &= bits - 1)
                    own[__builtin_ctzll(bits)] |= SIGN;
        }
    }
}

int join_page(const char *magnitudes, int64_t size, const char *signs, int64_t sign_size,
              int64_t count, int64_t width, int64_t run, char *target) {
    const int64_t all = 4 * count * width;
    if ((size != 4 && size != all / run && size != all) ||
        (sign_size && sign_size != count * ((width + 7) / 8)))
        return 0;
    repeat((Word *)target, (const Word *)magnitudes, size / 4, all / size);
    if (sign_size)
        set_signs((Word *)target, (const uint8_t *)signs, count, width);
    return 1;
}
