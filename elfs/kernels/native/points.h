/* What the pass over packets does with one of them: gaps.c places it, and planes.c reads its keys.
 */
#include "supply.h"

enum { MOST_POINTS = 1 << 20 };

typedef struct {
    const uint8_t *index;
    int64_t length, count, first, last;
    uint64_t low, high;
} Packet;

typedef struct {
    Vector patch_rows, rows, maps;
    int depth, bits, shifts[MOST_DIMENSIONS];
    uint64_t masks[MOST_DIMENSIONS];
    int64_t row_count;
} Region;

/* Completes a region that has its three vectors. Returns 0 if the bits are out of range. */
int split_bits(Vector bits, Region *region);

/* Lists the points that are in the region and, unless that is NULL, `alive`. Returns how many, or
 * -1. The three lists need room for the whole packet, `picks` for 8 more and `codes` for one. */
int64_t place_packet(const Region *region, const Packet *packet, const uint64_t *alive,
                     uint64_t *codes, int64_t *places, int32_t *picks);

/* How a key differs from its value, if its top bit is clear or set; and a float's exponent. */
typedef struct {
    int width, has_planes;
    unsigned long long clear, set, exponent;
} Keys;

/* Makes planes of keys from values, which are spoilt. */
void split_values(const Keys *keys, char *values, int64_t count, uint8_t *planes);

/* A packet's planes, which have 64 bytes to spare after them, and a mark for each of its points. */
typedef struct {
    const Packet *packet;
    const uint8_t *planes;
    int width;
    Vector bounds;
    uint64_t *alive, *doubt;
} Look;

/* The fewest planes that cut a packet's keys so finely as to decide nearly all. */
int first_depth(const Packet *packet, int width);

/* By those planes, clears the points that fail, and doubts any that do not clearly pass. */
void look_at_all(const Look *look);

/* Settles what so many planes can. Returns how many points stay in doubt, and counts those `left`.
 */
int64_t look_at_doubted(const Look *look, int depth, int64_t *left);

/* Without places, they go one after another from `first`. */
typedef struct {
    const int32_t *picks;
    const int64_t *places;
    int64_t count, first;
} Points;

/* Joins `depth` planes of `count` keys. Returns 0 if a place is outside `out`. */
int put_values(const Keys *keys, const uint8_t *planes, int64_t count, int depth, int has_oddity,
               Points points, Vector out);
