/* Boxes of elements, as `copy_boxes` in ../reference.py defines them. */
#include "kernels.h"

/* Lists of offsets, and how boxes take them. */
typedef struct {
    Vector boxes, sources, targets;
    int64_t size;
    int depth;
} Boxes;

INLINE int64_t width_of(const Boxes *all) { return 2 + 2 * all->depth; }

INLINE int is_sound(const Boxes *all) {
    return all->depth >= 1 && all->depth <= MOST_DIMENSIONS && all->size >= 1 &&
           all->sources.count == all->targets.count;
}

/* Copies one of them, from this base in the source. Returns a problem, or NULL. */
const char *copy_box(const Boxes *all, int64_t number, Vector source, int64_t from, Vector target);
