/* XXH3-64 of many ranges in one call, after the xxHash specification.
 *
 * The xxhash package takes one call per page and holds the GIL between them. The format pads
 * short ranges to SHORTEST bytes, so only the algorithm for large inputs is needed here.
 */
#include "kernels.h"
#ifdef __x86_64__
#include <immintrin.h>
#endif

enum { SHORTEST = 256, STRIPE = 64, STRIPES_PER_BLOCK = 16, BLOCK = STRIPE * STRIPES_PER_BLOCK };
#define PRIME32_1 0x9E3779B1u
#define PRIME64_1 0x9E3779B185EBCA87u

static const char SECRET[] =
    "\xb8\xfe\x6c\x39\x23\xa4\x4b\xbe\x7c\x01\x81\x2c\xf7\x21\xad\x1c\xde\xd4\x6d\xe9\x83\x90\x97\xdb"
    "\x72\x40\xa4\xa4\xb7\xb3\x67\x1f\xcb\x79\xe6\x4e\xcc\xc0\xe5\x78\x82\x5a\xd0\x7d\xcc\xff\x72\x21"
    "\xb8\x08\x46\x74\xf7\x43\x24\x8e\xe0\x35\x90\xe6\x81\x3a\x26\x4c\x3c\x28\x52\xbb\x91\xc3\x00\xcb"
    "\x88\xd0\x65\x8b\x1b\x53\x2e\xa3\x71\x64\x48\x97\xa2\x0d\xf9\x4e\x38\x19\xef\x46\xa9\xde\xac\xd8"
    "\xa8\xfa\x76\x3f\xe3\x9c\x34\x3f\xf9\xdc\xbb\xc7\xc7\x0b\x4f\x1d\x8a\x51\xe0\x4b\xcd\xb4\x59\x31"
    "\xc8\x9f\x7e\xc9\xd9\x78\x73\x64\xea\xc5\xac\x83\x34\xd3\xeb\xc3\xc5\x81\xa0\xff\xfa\x13\x63\xeb"
    "\x17\x0d\xdd\x51\xb7\xf0\xda\x49\xd3\x16\x55\x26\x29\xd4\x68\x9e\x2b\x16\xbe\x58\x7d\x47\xa1\xfc"
    "\x8f\xf8\xb8\xd1\x7a\xd0\x31\xce\x45\xcb\x3a\x8f\x95\x16\x04\x28\xaf\xd7\xfb\xca\xbb\x4b\x40\x7e";

INLINE uint64_t word(const char *bytes, int index) {
    uint64_t value;
    memcpy(&value, bytes + 8 * index, 8);
    return value;
}

INLINE void absorb_portably(uint64_t *lanes, const char *data, const char *secret,
                            int64_t stripes) {
    for (; stripes > 0; stripes--, data += STRIPE, secret += 8)
        for (int lane = 0; lane < 8; lane++) {
            uint64_t keyed = word(data, lane) ^ word(secret, lane);
            lanes[lane] += word(data, lane ^ 1) + (keyed & 0xFFFFFFFF) * (keyed >> 32);
        }
}

static void mix_portably(uint64_t *lanes, const char *data, int64_t length) {
    int64_t done = 0;
    for (; length - done > BLOCK; done += BLOCK) {
        absorb_portably(lanes, data + done, SECRET, STRIPES_PER_BLOCK);
        for (int lane = 0; lane < 8; lane++)
            lanes[lane] = (lanes[lane] ^ lanes[lane] >> 47 ^ word(SECRET + 128, lane)) * PRIME32_1;
    }
    absorb_portably(lanes, data + done, SECRET, (length - done - 1) / STRIPE);
    absorb_portably(lanes, data + length - STRIPE, SECRET + 121, 1);
}

#ifdef __x86_64__
#define AVX2 __attribute__((target("avx2")))

AVX2 INLINE __m256i load(const char *bytes) { return _mm256_loadu_si256((const void *)bytes); }

/* The plain words are summed apart, and so need to change lanes only once. */
AVX2 INLINE void absorb_avx2(__m256i *sums, const char *data, const char *secret, int64_t stripes) {
    __m256i plains[2] = {{0}, {0}};
    for (; stripes > 0; stripes--, data += STRIPE, secret += 8)
        for (int half = 0; half < 2; half++) {
            __m256i plain = load(data + 32 * half), keyed = plain ^ load(secret + 32 * half);
            __m256i product = _mm256_mul_epu32(keyed, _mm256_srli_epi64(keyed, 32));
            sums[half] = _mm256_add_epi64(sums[half], product);
            plains[half] = _mm256_add_epi64(plains[half], plain);
        }
    for (int half = 0; half < 2; half++)
        sums[half] = _mm256_add_epi64(sums[half],
                                      _mm256_shuffle_epi32(plains[half], _MM_SHUFFLE(1, 0, 3, 2)));
}

AVX2 static void mix_avx2(uint64_t *lanes, const char *data, int64_t length) {
    const __m256i prime = _mm256_set1_epi64x(PRIME32_1);
    __m256i sums[2] = {load((char *)lanes), load((char *)lanes + 32)};
    int64_t done = 0;
    for (; length - done > BLOCK; done += BLOCK) {
        absorb_avx2(sums, data + done, SECRET, STRIPES_PER_BLOCK);
        for (int half = 0; half < 2; half++) {
            __m256i keyed =
                sums[half] ^ _mm256_srli_epi64(sums[half], 47) ^ load(SECRET + 128 + 32 * half);
            __m256i high = _mm256_mul_epu32(_mm256_srli_epi64(keyed, 32), prime);
            sums[half] =
                _mm256_add_epi64(_mm256_mul_epu32(keyed, prime), _mm256_slli_epi64(high, 32));
        }
    }
    absorb_avx2(sums, data + done, SECRET, (length - done - 1) / STRIPE);
    absorb_avx2(sums, data + length - STRIPE, SECRET + 121, 1);
    memcpy(lanes, sums, sizeof sums);
}
#endif

static void mix(uint64_t *lanes, const char *data, int64_t length) {
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2")) {
        mix_avx2(lanes, data, length);
        return;
    }
#endif
    mix_portably(lanes, data, length);
}

static uint64_t hash(const char *data, int64_t length) {
    uint64_t lanes[8] = {0xC2B2AE3Du,         PRIME64_1,           0xC2B2AE3D27D4EB4Fu,
                         0x165667B19E3779F9u, 0x85EBCA77C2B2AE63u, 0x85EBCA77u,
                         0x27D4EB2F165667C5u, PRIME32_1};
    mix(lanes, data, length);
    uint64_t result = (uint64_t)length * PRIME64_1;
    for (int lane = 0; lane < 8; lane += 2) {
        __uint128_t product = (__uint128_t)(lanes[lane] ^ word(SECRET + 11, lane)) *
                              (lanes[lane + 1] ^ word(SECRET + 11, lane + 1));
        result += (uint64_t)product ^ (uint64_t)(product >> 64);
    }
    result = (result ^ result >> 37) * 0x165667919E3779F9u;
    return result ^ result >> 32;
}

int64_t checksum(const char *data, int64_t length) {
    if (length >= SHORTEST)
        return (int64_t)hash(data, length);
    char padded[SHORTEST] = {0};
    memcpy(padded, data, length);
    return (int64_t)hash(padded, SHORTEST);
}

static const char *hash_all(Vector data, Vector starts, Vector lengths, Vector out) {
    if (starts.count != out.count || lengths.count != out.count)
        return "the arrays differ in length";
    for (int64_t index = 0; index < out.count; index++) {
        int64_t start = int_at(starts, index), length = int_at(lengths, index);
        if (!within(start, length, data.count))
            return "a range lies outside the buffer";
        set_int(out, index, checksum(data.data + start, length));
    }
    return NULL;
}

PyObject *checksum_ranges(PyObject *module, PyObject *args) {
    PyObject *given[4];
    Borrowed held = {.count = 0};
    Vector data, starts, lengths, out;
    const char *problem = NULL;
    if (PyArg_ParseTuple(args, "OOOO", given, given + 1, given + 2, given + 3) &&
        borrow(&held, given[0], &data, 1, PACKED) && borrow(&held, given[1], &starts, 8, READ) &&
        borrow(&held, given[2], &lengths, 8, READ) && borrow(&held, given[3], &out, 8, WRITE)) {
        Py_BEGIN_ALLOW_THREADS
        problem = hash_all(data, starts, lengths, out);
        Py_END_ALLOW_THREADS
    }
    return finish(&held, problem, 0);
}
