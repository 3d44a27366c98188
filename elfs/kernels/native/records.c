/* The pass over pages of records: it filters them, and copies those that match into the result.
 *
 * With conditions it goes through the pages twice: first for the parts that have any, and then for
 * the other parts, of just the pages with a match.
 */
#include "records.h"

enum { ROWS_AT_ONCE = 256 };
enum { COPIED_AT_ONCE = 24 << 10, LONGEST_PREFETCH = 4 << 10, MOST_PREFETCHED_PARTS = 32 };

/* With many parts, a batch outgrows the cache before each part's request is worth its cost. */
enum { LEAST_REQUEST = 16 << 10, LARGEST_BATCH = 1 << 20 };

INLINE void copy_sized(char *target, int64_t stride, const int64_t *to, const char *source,
                       int64_t width, const int32_t *from, int count, int64_t length, int size) {
    for (int at = 0; at < count; at++)
        copy_in_steps(target + to[at] * stride, source + from[at] * width, length, size);
}

WIDE void copy_piece(char *target, int64_t stride, const int64_t *to, const char *source,
                     int64_t width, const int32_t *from, int count, int64_t length) {
#define COPY(size) copy_sized(target, stride, to, source, width, from, count, length, size)
    BY_LENGTH(length, COPY)
#undef COPY
}

/* Some rows of a page, to some rows of the targets. */
static void copy_part(const Part *part, const char *data, const int32_t *from, const int64_t *to,
                      int count, int is_dense) {
    const int64_t width = part->stream_count ? part->width : part->held.stride;
    for (const Copy *copy = part->copies; copy < part->copies + part->copy_count; copy++) {
        const int64_t *piece = (const int64_t *)copy->pieces.data, stride = copy->target.stride;
        if (is_dense && copy->is_whole && width == stride) {
            if (copy->target.data + to[0] * stride != data + from[0] * width)
                memcpy(copy->target.data + to[0] * stride, data + from[0] * width, count * width);
            continue;
        }
        for (int64_t left = copy->pieces.count / 3; left > 0; left--, piece += 3)
            copy_piece(copy->target.data + piece[1], stride, to, data + piece[0], width, from,
                       count, piece[2]);
    }
}

/* Stores that miss the cache wait for one another, and those of many pieces lie far apart. */
static void prefetch_rows(Vector target, const int64_t *rows, int count) {
    for (int at = 0; at < count; at++)
        for (int64_t byte = 0; byte < target.size; byte += 64)
            __builtin_prefetch(target.data + rows[at] * target.stride + byte, 1);
}

static int copy_page(Pass *pass, const Page *page, Part **parts, const char **data, int64_t count) {
    const char *mask = page->found < page->count ? pass->mask.data + page->start : NULL;
    const int is_dense = !mask && !pass->places.data;
    int32_t from[ROWS_AT_ONCE + 1];
    int64_t to[ROWS_AT_ONCE], done = 0;
    if (!within(page->first, page->found, pass->places.data ? pass->places.count : pass->room))
        return fail(&pass->supply, "the matches lie outside the result");
    if (is_dense && count == 1 && parts[0]->copy_count == 1 && parts[0]->copies[0].is_whole &&
        parts[0]->stream_count) {
        copy_part(parts[0], data[0], &(int32_t){0}, &page->first, page->count, 1);
        return 1;
    }
    for (int64_t row = 0; row < page->count && done < page->found;) {
        const int64_t most = page->found - done < pass->step ? page->found - done : pass->step;
        int rows = 0;
        if (mask)
            for (; rows < most && row < page->count; row++)
                from[rows] = row, rows += mask[row] != 0;
        else
            for (; rows < most; row++)
                from[rows++] = row;
        for (int at = 0; at < rows; at++)
            to[at] = page->first + done + at;
        for (int at = 0; pass->places.data && at < rows; at++)
            if ((uint64_t)(to[at] = int_at(pass->places, to[at])) >= (uint64_t)pass->room)
                return fail(&pass->supply, "a place lies outside the result");
        if (pass->filled.data)
            prefetch_rows(pass->filled, to, rows);
        for (int64_t at = 0; rows && at < count; at++)
            copy_part(parts[at], data[at], from, to, rows, is_dense);
        done += rows;
    }
    return 1;
}

WIDE int64_t count_marks(const char *mask, int64_t count) {
    int64_t found = 0;
    for (int64_t row = 0; row < count; row++)
        found += mask[row] != 0;
    return found;
}

static void judge(Pass *pass, Page *page, Part **parts, const char **data, int64_t count) {
    char *mask = pass->mask.data + page->start;
    memset(mask, 1, page->count);
    for (int64_t at = 0; at < count; at++)
        for (int64_t left = parts[at]->condition_count; left-- > 0;) {
            const Condition *one = parts[at]->conditions + left;
            one->narrow(mask, data[at] + one->offset, parts[at]->width, page->count,
                        one->bounds.data, one->bounds.count / 2);
        }
    page->found = count_marks(mask, page->count);
}

static void number_matches(Pass *pass, Page *page) {
    page->first = page->first < 0 ? pass->found : page->first;
    pass->found += page->found;
}

/* Some of the parts, on their way through the pages. */
typedef struct {
    Part **parts;
    const char **data;
    int64_t count, streams, width;
    int is_judging;
} Sweep;

/* A batch's wants go stream by stream, as they lie in the file. */
static Want *list_wants(const Pass *pass, const Sweep *sweep, const Page *pages, int64_t count,
                        Want *want) {
    for (int64_t at = 0; at < sweep->count; at++) {
        const Part *part = sweep->parts[at];
        const Copy *copy = part->copies;
        const int is_direct = !sweep->is_judging && !pass->places.data && part->stream_count == 1 &&
                              part->copy_count && copy->is_whole;
        for (int stream = 0; stream < part->stream_count; stream++)
            for (const Page *page = pages; page < pages + count; page++, want++) {
                const int is_needed =
                    sweep->is_judging ? page->is_edge || part->copy_count : page->found > 0;
                *want = (Want){part->streams[stream], page->number,
                               is_needed * page->count * part->width};
                if (is_direct && page->found == page->count &&
                    within(page->first, page->count, pass->room))
                    want->into = copy->target.data + page->first * part->width;
            }
    }
    return want;
}

/* Finds each part's rows of one page, whose wants are `step` apart. */
static int find_data(Pass *pass, const Sweep *sweep, const Page *page, const Want *want,
                     int64_t step) {
    char *decoded = pass->decoded;
    for (int64_t at = 0; at < sweep->count; want += step * sweep->parts[at++]->stream_count) {
        const Part *part = sweep->parts[at];
        if (!part->stream_count) {
            sweep->data[at] = part->held.data + page->start * part->held.stride;
        } else if (part->stream_count == 1) {
            sweep->data[at] = want->data;
            if (want->size != page->count * part->width && (page->is_edge || part->copy_count))
                return fail(&pass->supply, "a page has an impossible length");
        } else {
            if (!join_page(want->data, want->size, want[step].data, want[step].size, page->count,
                           part->width / 4, part->run, decoded))
                return fail(&pass->supply, "a page has an impossible length");
            sweep->data[at] = decoded, decoded += page->count * part->width;
        }
    }
    return 1;
}

static int64_t batch_length(const Sweep *sweep, const Page *pages, int64_t left) {
    int64_t most = sweep->streams * LEAST_REQUEST, count = 0;
    most = most < BATCH_BYTES ? BATCH_BYTES : most > LARGEST_BATCH ? LARGEST_BATCH : most;
    for (int64_t bytes = 0; count < left && bytes < most; count++)
        bytes += (sweep->is_judging || pages[count].found) * pages[count].count * sweep->width;
    return count;
}

static void choose_step(Pass *pass, const Sweep *sweep) {
    Vector target = {NULL};
    int64_t copied = 0;
    for (Part **part = sweep->parts; part < sweep->parts + sweep->count; part++) {
        const Copy *copy = (*part)->copies;
        for (int64_t at = 2; (*part)->copy_count && at < copy->pieces.count; at += 3)
            copied += int_at(copy->pieces, at);
        target = (*part)->copy_count && copy->target.size > target.size ? copy->target : target;
    }
    const int is_filled = sweep->count > 1 && sweep->count <= MOST_PREFETCHED_PARTS &&
                          target.size >= 64 && target.size <= LONGEST_PREFETCH &&
                          2 * copied >= target.size;
    const int64_t step = is_filled ? COPIED_AT_ONCE / target.size : ROWS_AT_ONCE;
    pass->step = step > ROWS_AT_ONCE ? ROWS_AT_ONCE : step;
    pass->filled = is_filled ? target : (Vector){NULL};
}

static int sweep_parts(Pass *pass, int is_judging) {
    Supply *supply = &pass->supply;
    Sweep sweep = {allot(supply, pass->part_count, 8), allot(supply, pass->part_count, 8),
                   .is_judging = is_judging};
    int64_t encoded = 0;
    if (!sweep.parts || !sweep.data)
        return 0;
    for (Part *part = pass->parts; part < pass->parts + pass->part_count; part++)
        if ((part->condition_count > 0) == is_judging) {
            sweep.parts[sweep.count++] = part;
            sweep.streams += part->stream_count, sweep.width += part->width;
            encoded += part->stream_count == 2 ? part->width : 0;
        }
    Want *wants = allot(supply, sweep.streams * pass->page_count, sizeof *wants), *listed = wants;
    if (!wants || !(pass->decoded = allot(supply, pass->widest, encoded)))
        return 0;
    choose_step(pass, &sweep);
    Page *end = pass->pages + pass->page_count;
    for (int64_t at = 0, count; at < pass->page_count; at += count) {
        count = batch_length(&sweep, pass->pages + at, pass->page_count - at);
        listed = list_wants(pass, &sweep, pass->pages + at, count, listed);
    }
    if (!expect(supply, wants, listed - wants, 0))
        return 0;
    for (Page *page = pass->pages; sweep.count && page < end;) {
        const int64_t count = batch_length(&sweep, page, end - page);
        if (!fetch(supply, wants, count * sweep.streams))
            return 0;
        for (int64_t at = 0; at < count; at++, page++) {
            if (page->found && !find_data(pass, &sweep, page, wants + at, count))
                return 0;
            if (is_judging && page->is_edge && page->count)
                judge(pass, page, sweep.parts, sweep.data, sweep.count);
            if (is_judging)
                number_matches(pass, page);
            if (page->found && !copy_page(pass, page, sweep.parts, sweep.data, sweep.count))
                return 0;
        }
        wants += count * sweep.streams;
    }
    return 1;
}

static int list_pages(Pass *pass, Listed given, int is_judged_here) {
    const int64_t origin = int_at(given.before, 0);
    const int64_t rows = (uint64_t)int_at(given.before, given.numbers.count) - origin;
    if (is_judged_here && !pass->mask.data)
        pass->mask = (Vector){allot(&pass->supply, rows, 1), rows, 1, 1};
    pass->page_count = given.order.data ? given.order.count : given.numbers.count;
    if (!(pass->pages = allot(&pass->supply, pass->page_count, sizeof(Page))) ||
        pass->supply.problem)
        return 0;
    for (int64_t at = 0; at < pass->page_count; at++) {
        const int64_t own = given.order.data ? int_at(given.order, at) : at;
        if (!within(own, 1, given.numbers.count))
            return fail(&pass->supply, "a page is out of range");
        Page *page = pass->pages + at;
        page->number = int_at(given.numbers, own);
        page->start = (uint64_t)int_at(given.before, own) - origin;
        page->count = (uint64_t)int_at(given.before, own + 1) - origin - page->start;
        page->is_edge = pass->mask.data && !given.inside.data[own * given.inside.stride];
        page->first = given.firsts.data ? int_at(given.firsts, own) : -1;
        if (!within(page->start, page->count, rows) || page->count > INT32_MAX ||
            (pass->mask.data && pass->mask.count < rows))
            return fail(&pass->supply, "a page lies outside the rows");
        page->found = page->count;
        if (!is_judged_here && page->is_edge)
            page->found = count_marks(pass->mask.data + page->start, page->count);
        if (!is_judged_here)
            number_matches(pass, page);
        pass->widest = page->count > pass->widest ? page->count : pass->widest;
    }
    for (Part *part = pass->parts; part < pass->parts + pass->part_count; part++)
        if (!part->stream_count && part->held.stride && part->held.count < rows)
            return fail(&pass->supply, "a page lies outside the rows");
    return 1;
}

void run_records(Pass *pass, Listed listed) {
    int has_conditions = 0;
    for (const Part *part = pass->parts; part < pass->parts + pass->part_count; part++)
        has_conditions |= part->condition_count > 0;
    if (list_pages(pass, listed, has_conditions) && (!has_conditions || sweep_parts(pass, 1)))
        sweep_parts(pass, 0);
}
