/* The pass over MLOC's packets: it finds the points in a region whose keys are in some intervals,
 * and gives their places and their values.
 *
 * A few packets at a time go through three steps. Those that the region cuts are placed first, so
 * that no plane is read for one without a point. Then edge packets are sifted, with a further plane
 * for any that still has a point in doubt. Last, what is left is placed and its planes are joined.
 * ../reference_passes.py defines the arguments.
 */
#include "points.h"

enum { INDEX_BYTES, COUNT, FIRST, LAST, LOW, HIGH, HAS_ODDITY, FIELDS };
enum { MOST_OUTPUTS = 2, POINTS_IN_A_BATCH = 3 << 12 };

typedef struct {
    Vector out;
    int depth;
} Output;

typedef struct {
    Packet packet;
    int64_t number;
    int is_cut, is_edge, has_oddity;
    int has_index, loaded, wanted; /* The last two count planes. */
    int64_t listed;                /* Its points so far, or -1 until it is placed. */
    int64_t left, doubted;         /* The marks in `alive` and in `doubt`. */
    uint8_t *index, *planes;
    char *values; /* Where a page has whole ones. */
    int64_t *places;
    int32_t *picks;
    uint64_t *alive, *doubt;
} Item;

typedef struct {
    Supply supply; /* First, for `foresee`. */
    Stream *index, *values;
    Keys keys;
    int64_t columns;
    Vector table, numbers, is_whole, is_aligned, bounds, marks, places;
    Region region;
    Output outputs[MOST_OUTPUTS];
    int output_count, is_scattered, depth; /* The last is the most planes that an output takes. */
    int64_t taken, found;                  /* Packets, and points. */
    Want *wants;
    uint64_t *codes;
} Pass;

static int take_item(Pass *pass, int64_t at, Item *item) {
    const int64_t number = int_at(pass->numbers, at);
    if (!within(number, 1, pass->table.count / FIELDS))
        return 0;
    const int64_t *row = (const int64_t *)pass->table.data + number * FIELDS;
    *item = (Item){{NULL, row[INDEX_BYTES], row[COUNT], row[FIRST], row[LAST], row[LOW], row[HIGH]},
                   number, .listed = -1, .left = row[COUNT]};
    item->is_cut = pass->marks.data || !pass->is_whole.data[at * pass->is_whole.stride];
    item->is_edge = pass->bounds.data && !pass->is_aligned.data[at * pass->is_aligned.stride];
    item->has_oddity = row[HAS_ODDITY] != 0;
    return row[COUNT] > 0 && row[COUNT] <= MOST_POINTS && row[INDEX_BYTES] >= row[COUNT] &&
           row[INDEX_BYTES] <= 5 * row[COUNT] && row[FIRST] >= 0 && row[FIRST] <= row[LAST] &&
           row[LAST] < pass->region.patch_rows.count && (uint64_t)row[LOW] <= (uint64_t)row[HIGH];
}

/* The pages that take an item from the planes that it has to those that it wants. */
static Want *list_wants(const Pass *pass, const Item *item, int64_t tag, int with_index,
                        Want *want) {
    const int64_t page = item->number * pass->columns, count = item->packet.count;
    if (with_index && !item->has_index)
        *want++ = (Want){pass->index, page, item->packet.length, (char *)item->index, tag};
    if (!pass->keys.has_planes && item->loaded < item->wanted)
        *want++ = (Want){pass->values, page + 1, count * pass->keys.width, item->values, tag};
    else
        for (int plane = item->loaded; plane < item->wanted; plane++) {
            char *into = item->planes ? (char *)item->planes + plane * count : NULL;
            *want++ = (Want){pass->values, page + 1 + plane, count, into, tag};
        }
    return want;
}

static int value_depth(const Pass *pass, const Item *item) {
    return pass->depth && item->has_oddity ? pass->keys.width : pass->depth;
}

static void foresee(Supply *supply) {
    Pass *pass = (Pass *)supply;
    Want *wants = malloc((pass->numbers.count * pass->columns + 1) * sizeof *wants), *want = wants;
    Item item;
    for (int64_t at = pass->taken; wants && at < pass->numbers.count && take_item(pass, at, &item);
         at++) {
        item.wanted = item.is_edge ? first_depth(&item.packet, pass->keys.width) + 1 : 0;
        item.wanted = item.wanted < pass->depth ? pass->depth : item.wanted;
        item.wanted = item.wanted > pass->keys.width ? pass->keys.width : item.wanted;
        want = list_wants(pass, &item, 0, 1, want);
    }
    announce(supply, wants, want - wants);
    free(wants);
}

/* A page that is not stored has its packet's least key throughout. */
static int take_page(Pass *pass, Item *item, const Want *want) {
    const int64_t count = item->packet.count, column = want->page - item->number * pass->columns;
    const int width = pass->keys.width, is_plane = pass->keys.has_planes;
    if (!column) {
        item->has_index = 1, item->packet.index = item->index;
        return want->size == item->packet.length || fail(&pass->supply, "a packet has no index");
    }
    if (want->size && want->size != (is_plane ? count : count * width))
        return fail(&pass->supply, "a page has an impossible length");
    if (want->size && !is_plane)
        split_values(&pass->keys, item->values, count, item->planes);
    for (int plane = column - 1; !want->size && plane < (is_plane ? column : width); plane++)
        memset(item->planes + plane * count, item->packet.low >> 8 * (width - 1 - plane) & 255,
               count);
    item->loaded = !is_plane ? width : item->wanted;
    return 1;
}

enum { NO_INDEX, INDEX_IF_CUT, INDEX_IF_LEFT };

static int load(Pass *pass, Item *items, int64_t count, int indexes) {
    Want *end = pass->wants;
    for (Item *item = items; item < items + count; item++) {
        const int with_index = indexes == INDEX_IF_CUT ? item->is_cut : indexes && item->left;
        end = list_wants(pass, item, item - items, with_index, end);
    }
    if (end > pass->wants && (!expect(&pass->supply, pass->wants, end - pass->wants, 1) ||
                              !fetch(&pass->supply, pass->wants, end - pass->wants)))
        return 0;
    for (const Want *want = pass->wants; want < end; want++)
        if (!take_page(pass, items + want->tag, want))
            return 0;
    return 1;
}

static int place(Pass *pass, Item *item, const uint64_t *alive) {
    item->left = item->listed =
        place_packet(&pass->region, &item->packet, alive, pass->codes, item->places, item->picks);
    return item->listed >= 0 || fail(&pass->supply, "an index or a patch is out of range");
}

static int keep_marked(Pass *pass, Item *item) {
    int64_t kept = 0;
    for (int64_t at = 0; at < item->listed; at++) {
        const int64_t own = item->places[at];
        if (own >= pass->marks.count)
            return fail(&pass->supply, "a place is out of range");
        item->places[kept] = own, item->picks[kept] = item->picks[at];
        kept += pass->marks.data[own] != 0;
    }
    item->left = item->listed = kept;
    return 1;
}

static void keep_alive(Item *item) {
    int64_t kept = 0;
    for (int64_t at = 0; at < item->listed; at++) {
        const int32_t pick = item->picks[at];
        item->places[kept] = item->places[at], item->picks[kept] = pick;
        kept += item->alive[pick / 64] >> pick % 64 & 1;
    }
    item->listed = kept;
}

static void mark_points(Item *item) {
    const int64_t count = item->packet.count;
    memset(item->alive, item->is_cut ? 0 : 255, (count + 63) / 64 * 8);
    if (!item->is_cut && count % 64)
        item->alive[count / 64] = ((uint64_t)1 << count % 64) - 1;
    for (int64_t at = 0; at < item->listed; at++)
        item->alive[item->picks[at] / 64] |= (uint64_t)1 << item->picks[at] % 64;
}

static int sift(Pass *pass, Item *items, int64_t count) {
    const int width = pass->keys.width;
    for (Item *item = items; item < items + count; item++)
        if (item->is_edge && (item->doubted = item->left))
            item->wanted = first_depth(&item->packet, width);
    for (int is_first = 1, is_open = 1; is_open; is_first = 0) {
        if (!load(pass, items, count, NO_INDEX))
            return 0;
        is_open = 0;
        for (Item *item = items; item < items + count; item++) {
            if (!item->doubted)
                continue;
            const Look look = {&item->packet, item->planes, width,
                               pass->bounds,  item->alive,  item->doubt};
            if (is_first)
                mark_points(item), look_at_all(&look);
            item->doubted = look_at_doubted(&look, item->loaded, &item->left);
            is_open |= item->doubted > 0, item->wanted = item->loaded + (item->doubted > 0);
        }
    }
    return 1;
}

static int give(Pass *pass, Item *item) {
    const int is_in_place =
        item->listed < 0 && within(pass->found, item->packet.count, pass->places.count);
    if (is_in_place)
        item->places = (int64_t *)pass->places.data + pass->found;
    if (item->listed < 0 && !place(pass, item, item->is_edge ? item->alive : NULL))
        return 0;
    if (item->is_cut && item->is_edge)
        keep_alive(item);
    if (pass->places.data && !is_in_place) {
        if (!within(pass->found, item->listed, pass->places.count))
            return fail(&pass->supply, "the points lie outside the result");
        memcpy(pass->places.data + 8 * pass->found, item->places, 8 * item->listed);
    }
    const Points points = {item->picks, pass->is_scattered ? item->places : NULL, item->listed,
                           pass->found};
    for (const Output *output = pass->outputs; output < pass->outputs + pass->output_count;
         output++)
        if (!put_values(&pass->keys, item->planes, item->packet.count, output->depth,
                        item->has_oddity, points, output->out))
            return fail(&pass->supply, "a place is out of range");
    pass->found += item->listed;
    return 1;
}

static int do_batch(Pass *pass, Item *items, int64_t count) {
    if (!load(pass, items, count, INDEX_IF_CUT))
        return 0;
    for (Item *item = items; item < items + count; item++)
        if (item->is_cut &&
            (!place(pass, item, NULL) || (pass->marks.data && !keep_marked(pass, item))))
            return 0;
    if (pass->bounds.data && !sift(pass, items, count))
        return 0;
    for (Item *item = items; item < items + count; item++)
        item->wanted = item->left ? value_depth(pass, item) : 0;
    if (!load(pass, items, count, INDEX_IF_LEFT))
        return 0;
    for (Item *item = items; item < items + count; item++)
        if (item->left && !give(pass, item))
            return 0;
    return 1;
}

/* Gives an item its share of a batch's memory, if there is any, and returns the size of that. */
static int64_t furnish(const Pass *pass, Item *item, char *memory) {
    const int64_t count = (item->packet.count + 63) & -64, width = pass->keys.width;
    const int64_t planes = item->is_edge || pass->depth ? count * width + 64 : 0;
    const int64_t sizes[] = {8 * count, 4 * count + 32, count / 8, count / 8, planes,
                             pass->keys.has_planes ? 0 : planes, item->packet.length};
    void *starts[7];
    int64_t used = 0;
    for (int at = 0; at < 7; used += (sizes[at++] + 63) & -64)
        starts[at] = memory ? memory + used : NULL;
    item->places = starts[0], item->picks = starts[1], item->alive = starts[2];
    item->doubt = starts[3], item->planes = starts[4], item->values = starts[5];
    item->index = starts[6];
    return used;
}

/* A feed is best asked once for all the packets. */
static int64_t batch_length(const Pass *pass, const Item *items, int64_t left) {
    int64_t count = 0;
    for (int64_t points = 0; count < left && (pass->supply.is_fed || points < POINTS_IN_A_BATCH);)
        points += items[count++].packet.count;
    return count;
}

static int do_all(Pass *pass) {
    Supply *supply = &pass->supply;
    const int64_t total = pass->numbers.count;
    Item *items = allot(supply, total, sizeof *items);
    int64_t largest = 0, longest = 0, fullest = 0;
    for (int64_t at = 0; items && at < total; at++) {
        if (!take_item(pass, at, items + at))
            return fail(supply, "a packet is out of range");
        fullest = items[at].packet.count > fullest ? items[at].packet.count : fullest;
    }
    for (int64_t first = 0, count; items && first < total; first += count) {
        int64_t size = 0;
        count = batch_length(pass, items + first, total - first);
        for (int64_t at = first; at < first + count; at++)
            size += furnish(pass, items + at, NULL);
        largest = size > largest ? size : largest, longest = count > longest ? count : longest;
    }
    char *memory = allot(supply, largest, 1);
    pass->wants = allot(supply, longest * pass->columns, sizeof(Want));
    pass->codes = allot(supply, fullest + 1, 8);
    for (int64_t count; !supply->problem && pass->taken < total; pass->taken += count) {
        Item *own = items + pass->taken;
        count = batch_length(pass, own, total - pass->taken);
        for (int64_t at = 0, used = 0; at < count; at++)
            used += furnish(pass, own + at, memory + used);
        if (!do_batch(pass, own, count))
            return 0;
    }
    return 1;
}

static int take_outputs(Pass *pass, PyObject *given) {
    if (PyTuple_Size(given) > MOST_OUTPUTS)
        return fail(&pass->supply, "the outputs are out of range");
    for (; pass->output_count < PyTuple_Size(given); pass->output_count++) {
        Output *output = pass->outputs + pass->output_count;
        PyObject *out;
        if (!PyArg_ParseTuple(PyTuple_GetItem(given, pass->output_count), "Oi", &out,
                              &output->depth) ||
            !lend(&pass->supply, out, &output->out, pass->keys.width, WRITE))
            return 0;
        if (output->depth < 1 || output->depth > pass->keys.width)
            return fail(&pass->supply, "a depth is out of range");
        pass->depth = output->depth > pass->depth ? output->depth : pass->depth;
    }
    return 1;
}

PyObject *pass_packets(PyObject *module, PyObject *args) {
    PyObject *streams[2], *given[11], *outputs;
    Pass pass = {.supply.foresee = foresee};
    Supply *supply = &pass.supply;
    Keys *keys = &pass.keys;
    Vector bits;
    if (!PyArg_ParseTuple(args, "(OOOp(iKKK))(OOO)(OOOO)OOOO!p", streams, streams + 1, given,
                          &keys->has_planes, &keys->width, &keys->clear, &keys->set,
                          &keys->exponent, given + 1, given + 2, given + 3, given + 4, given + 5,
                          given + 6, given + 7, given + 8, given + 9, given + 10, &PyTuple_Type,
                          &outputs, &pass.is_scattered) ||
        !(pass.index = stream_of(supply, streams[0])) ||
        !(pass.values = stream_of(supply, streams[1])) ||
        !lend(supply, given[0], &pass.table, 8, FLAT) ||
        !lend(supply, given[1], &pass.numbers, 8, READ) ||
        !lend(supply, given[2], &pass.is_whole, 1, READ) ||
        !lend(supply, given[3], &pass.is_aligned, 1, READ) ||
        !lend(supply, given[4], &bits, 8, READ) ||
        !lend(supply, given[5], &pass.region.patch_rows, 8, READ) ||
        !lend(supply, given[6], &pass.region.rows, 8, READ) ||
        !lend(supply, given[7], &pass.region.maps, 8, PACKED) ||
        !lend_optional(supply, given[8], &pass.bounds, 8, PACKED) ||
        !lend_optional(supply, given[9], &pass.marks, 1, PACKED) ||
        !lend_optional(supply, given[10], &pass.places, 8, WRITE | PACKED))
        return end_pass(supply, 0);
    if (!is_width(keys->width) || !split_bits(bits, &pass.region) ||
        (pass.bounds.data && pass.bounds.count < 2) || pass.is_whole.count != pass.numbers.count ||
        pass.is_aligned.count != pass.numbers.count)
        return end_pass(supply, fail(supply, "a size is out of range"));
    pass.columns = 1 + (keys->has_planes ? keys->width : 1);
    if (take_outputs(&pass, outputs))
        begin_pass(supply), do_all(&pass);
    return end_pass(supply, pass.found);
}
