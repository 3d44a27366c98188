/* The directory of a grid file: cutting a page's keys into buckets, and finding a key's bucket. */
#include "kernels.h"

enum { SEATS = 128, MOST_CELLS = 2048 };

typedef struct {
    int64_t axes, stride, most; /* A row of keys starts `stride` after the last. */
    uint64_t *scales;
    int64_t *sizes, *cuts, cut_count, regions;
    char *is_taken;
    uint64_t *chosen; /* Room to find a median in. */
} Division;

WIDE int64_t count_below(const uint64_t *keys, int64_t count, uint64_t split) {
    int64_t below = 0;
    for (int64_t at = 0; at < count; at++)
        below += keys[at] < split;
    return below;
}

WIDE void find_ends(const uint64_t *keys, int64_t count, uint64_t *ends) {
    uint64_t least = UINT64_MAX, most = 0;
    for (int64_t at = 0; at < count; at++)
        least = keys[at] < least ? keys[at] : least, most = keys[at] > most ? keys[at] : most;
    ends[0] = least, ends[1] = most;
}

/* Moves the keys below a split to the front, without a branch, and counts them. */
INLINE int64_t part(uint64_t *keys, int64_t count, uint64_t split) {
    int64_t below = 0;
    for (int64_t at = 0; at < count; at++) {
        const uint64_t key = keys[at];
        keys[at] = keys[below], keys[below] = key, below += key < split;
    }
    return below;
}

/* The key that would stand at some place if they were sorted. This spoils them. */
static uint64_t select_key(uint64_t *keys, int64_t count, int64_t place) {
    for (uint64_t random = count; count > 1;) {
        random = random * 6364136223846793005u + 1442695040888963407u;
        const uint64_t pivot = keys[(__uint128_t)random * count >> 64];
        int64_t below = part(keys, count, pivot);
        if (!below && (pivot == UINT64_MAX || place < (below = part(keys, count, pivot + 1))))
            return pivot;
        if (place < below)
            count = below;
        else
            keys += below, count -= below, place -= below;
    }
    return *keys;
}

static uint64_t median_split(const uint64_t *keys, int64_t count, uint64_t *room) {
    const uint64_t middle = select_key(memcpy(room, keys, 8 * count), count, count / 2);
    const int64_t first = count_below(keys, count, middle);
    const int64_t after = middle == UINT64_MAX ? count : count_below(keys, count, middle + 1);
    if (after == count || (first && count - 2 * first <= 2 * after - count))
        return middle;
    uint64_t next = UINT64_MAX;
    for (int64_t at = 0; at < count; at++)
        next = keys[at] > middle && keys[at] < next ? keys[at] : next;
    return next;
}

enum { ALL_EQUAL = -1, FULL = -2 };

/* Returns an axis, or one of those. A split that is new goes into its scale. */
static int64_t choose_cut(Division *all, const uint64_t *keys, int64_t count, uint64_t *split) {
    const int64_t margin = (int64_t)(count * (0.5 - 0.2));
    int64_t reused = ALL_EQUAL, unevenness = INT64_MAX, shortest = -1, longest = -1;
    int64_t cells = 1, splits = 0;
    for (int64_t axis = 0; axis < all->axes; axis++) {
        const uint64_t *own = keys + axis * all->stride, *scale = all->scales + axis * SEATS;
        const int64_t size = all->sizes[axis];
        uint64_t ends[2];
        find_ends(own, count, ends);
        for (int64_t at = 0, below = 0; at < size && scale[at] <= ends[1] && 2 * below < count;
             at++) {
            below = scale[at] > ends[0] ? count_below(own, count, scale[at]) : 0;
            if (below > margin && below < count - margin && llabs(2 * below - count) < unevenness)
                reused = axis, *split = scale[at], unevenness = llabs(2 * below - count);
        }
        if (ends[0] < ends[1]) {
            shortest = shortest < 0 || size < all->sizes[shortest] ? axis : shortest;
            longest = longest < 0 || size >= all->sizes[longest] ? axis : longest;
        }
        cells = cells > MOST_CELLS ? cells : cells * (size + 1), splits += size;
    }
    if (reused < 0 && shortest < 0)
        return ALL_EQUAL;
    const int64_t axis = reused >= 0 ? reused : cells < 4 * all->regions + 16 ? shortest : longest;
    if (all->regions == SEATS ||
        (reused < 0 && (cells + cells / (all->sizes[axis] + 1) > MOST_CELLS || splits >= SEATS)))
        return FULL;
    if (reused >= 0)
        return axis;
    *split = median_split(keys + axis * all->stride, count, all->chosen);
    uint64_t *scale = all->scales + axis * SEATS;
    const int64_t place = count_below(scale, all->sizes[axis], *split);
    if (place == all->sizes[axis] || scale[place] != *split) {
        memmove(scale + place + 1, scale + place, 8 * (all->sizes[axis]++ - place));
        scale[place] = *split;
    }
    return axis;
}

/* Returns 0 if the page is full. `spare` has as much room as `keys`, and both are spoilt. */
static int divide(Division *all, int64_t seat, uint64_t *keys, uint64_t *spare, int64_t count) {
    uint64_t split = 0;
    const int64_t axis = count > all->most ? choose_cut(all, keys, count, &split) : ALL_EQUAL;
    if (axis < 0)
        return axis == ALL_EQUAL;
    int64_t new = all->regions++;
    for (new = all->is_taken[new] ? 0 : new; all->is_taken[new];)
        new++;
    all->is_taken[new] = 1;
    memcpy(all->cuts + 4 * all->cut_count++, (int64_t[]){seat, new, axis, (int64_t)split}, 32);
    const uint64_t *deciding = keys + axis * all->stride;
    const int64_t below = count_below(deciding, count, split);
    for (int64_t row = 0; row < all->axes * all->stride; row += all->stride)
        for (int64_t at = 0, low = 0; at < count; at++) {
            const int64_t is_low = deciding[at] < split, high = below + at - low;
            spare[row + (high ^ ((high ^ low) & -is_low))] = keys[row + at], low += is_low;
        }
    return divide(all, seat, spare, keys, below) &&
           divide(all, new, spare + below, keys + below, count - below);
}

PyObject *divide_keys(PyObject *module, PyObject *args) {
    PyObject *given[5];
    Borrowed held = {.count = 0};
    Vector keys, scales, sizes, is_taken, cuts;
    long long seat, most;
    if (!PyArg_ParseTuple(args, "OLLOOOO", given, &seat, &most, given + 1, given + 2, given + 3,
                          given + 4) ||
        !borrow(&held, given[0], &keys, 8, FLAT) ||
        !borrow(&held, given[1], &scales, 8, WRITE | FLAT) ||
        !borrow(&held, given[2], &sizes, 8, WRITE | FLAT) ||
        !borrow(&held, given[3], &is_taken, 1, WRITE | FLAT) ||
        !borrow(&held, given[4], &cuts, 8, WRITE | FLAT) || sizes.count < 1 ||
        scales.count != sizes.count * SEATS || is_taken.count != SEATS || cuts.count != 4 * SEATS)
        return finish(&held, "the arrays differ in length", 0);
    const int64_t count = keys.count / sizes.count;
    Division all = {sizes.count, count, most, (uint64_t *)scales.data, (int64_t *)sizes.data,
                    (int64_t *)cuts.data, .is_taken = is_taken.data};
    for (int64_t at = 0; at < SEATS; at++)
        all.regions += is_taken.data[at] != 0;
    for (int64_t axis = 0; axis < all.axes; axis++)
        if (!within(0, all.sizes[axis], SEATS))
            return finish(&held, "a size is out of range", 0);
    uint64_t *room = malloc(8 * (2 * keys.count + count + 1));
    int is_done = 0;
    if (room) {
        Py_BEGIN_ALLOW_THREADS
        all.chosen = room + 2 * keys.count;
        is_done = count < 2 || (all.most = most < 1 ? 1 : most,
                                divide(&all, seat, memcpy(room, keys.data, 8 * keys.count),
                                       room + keys.count, count));
        free(room);
        Py_END_ALLOW_THREADS
    } else {
        PyErr_NoMemory();
    }
    return finish(&held, NULL, is_done ? all.cut_count : -1 - all.cut_count);
}

typedef struct {
    int64_t axis;
    uint64_t split;
    int64_t children[2];
} Node;

HOT int descend(const Node *nodes, int64_t node_count, const uint64_t *ranks, int64_t axes,
                int64_t count, int64_t *leaves) {
    enum { AT_ONCE = 16 }; /* Each step waits for the last, so several keys go down together. */
    for (int64_t first = 0; first < count; first += AT_ONCE) {
        const int64_t stop = count - first < AT_ONCE ? count : first + AT_ONCE;
        memset(leaves + first, 0, 8 * (stop - first));
        for (int is_moving = 1; is_moving;) {
            is_moving = 0;
            for (int64_t at = first; at < stop; at++) {
                const Node *node = nodes + leaves[at];
                if (node->axis < 0)
                    continue;
                if (node->axis >= axes)
                    return 0;
                const int64_t next = node->children[ranks[node->axis * count + at] >= node->split];
                if (next <= leaves[at] || next >= node_count)
                    return 0;
                leaves[at] = next, is_moving = 1;
            }
        }
    }
    return 1;
}

PyObject *find_leaves(PyObject *module, PyObject *args) {
    PyObject *given[3];
    Borrowed held = {.count = 0};
    Vector nodes, ranks, leaves;
    int is_done = 0;
    if (PyArg_ParseTuple(args, "OOO", given, given + 1, given + 2) &&
        borrow(&held, given[0], &nodes, 8, FLAT) && borrow(&held, given[1], &ranks, 8, FLAT) &&
        borrow(&held, given[2], &leaves, 8, WRITE | FLAT) && nodes.count >= 4) {
        Py_BEGIN_ALLOW_THREADS is_done =
            !leaves.count ||
            descend((Node *)nodes.data, nodes.count / 4, (uint64_t *)ranks.data,
                    ranks.count / leaves.count, leaves.count, (int64_t *)leaves.data);
        Py_END_ALLOW_THREADS
    }
    return finish(&held, is_done ? NULL : "a node is out of range", 0);
}

/* A table of directory pages, and some keys with a number each. */
typedef struct {
    uint64_t *rows;
    const uint64_t *ranks;
    int64_t *numbers, axes, count, pages, width;
} Keys;

HOT int seat_keys(Keys keys) {
    for (int64_t at = 0; at < keys.count; at++) {
        if (!within(keys.numbers[at], 1, keys.pages))
            return 0;
        const uint64_t *scale = keys.rows + keys.numbers[at] * keys.width + 2 * keys.axes * SEATS;
        const uint64_t *shape = scale + SEATS;
        uint64_t cell = 0;
        for (int64_t axis = 0; axis < keys.axes; scale += shape[axis++] - 1) {
            const uint64_t key = keys.ranks[axis * keys.count + at], splits = shape[axis] - 1;
            if (splits > (uint64_t)(shape - scale))
                return 0;
            const uint64_t *split = scale;
            for (uint64_t left = splits; left > 1; left -= left / 2)
                split += left / 2 & -(uint64_t)(split[left / 2] <= key);
            cell = cell * shape[axis] + (split - scale) + (splits && *split <= key);
        }
        if (cell >= MOST_CELLS)
            return 0;
        keys.numbers[at] = keys.numbers[at] * SEATS + ((const uint8_t *)(shape + keys.axes))[cell];
    }
    return 1;
}

HOT int widen_keys(Keys keys) {
    for (int64_t at = 0; at < keys.count; at++)
        if (!within(keys.numbers[at], 1, keys.pages * SEATS))
            return 0;
    for (int64_t axis = 0; axis < keys.axes; axis++)
        for (int64_t at = 0; at < keys.count; at++) {
            const uint64_t bucket = keys.numbers[at], key = keys.ranks[axis * keys.count + at];
            uint64_t *low = keys.rows + bucket / SEATS * keys.width + axis * SEATS + bucket % SEATS;
            uint64_t *high = low + keys.axes * SEATS;
            *low = key < *low ? key : *low, *high = key > *high ? key : *high;
        }
    return 1;
}

static PyObject *with_keys(PyObject *args, int (*work)(Keys), int widens) {
    PyObject *given[3];
    Borrowed held = {.count = 0};
    Vector table, ranks, numbers;
    int is_done = 0;
    if (PyArg_ParseTuple(args, "OOO", given, given + 1, given + 2) &&
        borrow(&held, given[0], &table, 8, FLAT | widens * WRITE) &&
        borrow(&held, given[1], &ranks, 8, FLAT) &&
        borrow(&held, given[2], &numbers, 8, FLAT | !widens * WRITE)) {
        const int64_t axes = numbers.count ? ranks.count / numbers.count : 0;
        const int64_t width = (2 * axes + 1) * SEATS + axes + MOST_CELLS / 8;
        Py_BEGIN_ALLOW_THREADS is_done =
            work((Keys){(uint64_t *)table.data, (uint64_t *)ranks.data, (int64_t *)numbers.data,
                        axes, numbers.count, table.count / width, width});
        Py_END_ALLOW_THREADS
    }
    return finish(&held, is_done ? NULL : "a page or a scale is out of range", 0);
}

PyObject *find_buckets(PyObject *module, PyObject *args) { return with_keys(args, seat_keys, 0); }

PyObject *widen_buckets(PyObject *module, PyObject *args) { return with_keys(args, widen_keys, 1); }
