/* The pass over records: record_arguments.c sets it up, and records.c runs it. */
#include "supply.h"

enum { MOST_COPIES = 2 };

typedef struct {
    int64_t offset;
    Narrow *narrow;
    Vector bounds;
} Condition;

typedef struct {
    Vector pieces, target;
    int is_whole; /* Whether the target's rows are just the part's. */
} Copy;

typedef struct {
    Stream *streams[2]; /* The second has signs. */
    int stream_count;
    Vector held; /* All its rows, if it has no stream. */
    int64_t width, run;
    Condition *conditions;
    int64_t condition_count, copy_count;
    Copy copies[MOST_COPIES];
} Part;

/* One page of the task. */
typedef struct {
    int64_t number, start, count;
    int64_t first, found; /* The matches before it, and in it. */
    int is_edge;
} Page;

typedef struct {
    Supply supply;
    Part *parts;
    Page *pages;
    int64_t part_count, page_count, found;
    int64_t room;   /* The rows that every target has. */
    int64_t widest; /* The most records in a page. */
    Vector mask, places;
    char *decoded;
    int64_t step;  /* The rows that are copied at once. */
    Vector filled; /* The target, if its rows are wide and this sweep fills most of each. */
} Pass;

/* The pages as Python lists them. */
typedef struct {
    Vector numbers, before, inside, order, firsts;
} Listed;

/* Between `begin_pass` and `end_pass`. */
void run_records(Pass *pass, Listed listed);
