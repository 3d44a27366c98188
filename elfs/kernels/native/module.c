/* The extension module: its method table, and checked access to buffers. */
#include "kernels.h"

const char NO_MEMORY[] = "there is no memory";

int borrow(Borrowed *held, PyObject *object, Vector *vector, int64_t size, int needs) {
    Py_buffer *view = &held->views[held->count];
    const int flags =
        (needs & FLAT ? PyBUF_SIMPLE : PyBUF_STRIDES) | (needs & WRITE ? PyBUF_WRITABLE : 0);
    if (PyObject_GetBuffer(object, view, flags) < 0)
        return 0;
    held->count++;
    if (needs & FLAT) {
        *vector = (Vector){view->buf, view->len / size, size, size};
    } else if (view->ndim == 1 && (size == ANY_SIZE || view->itemsize == size)) {
        *vector = (Vector){view->buf, view->shape[0], view->strides[0], view->itemsize};
    } else {
        PyErr_SetString(PyExc_ValueError, "an array has the wrong shape or item size");
        return 0;
    }
    if (needs & (PACKED | FLAT) && vector->count > 0 &&
        ((vector->count > 1 && vector->stride != vector->size) || (uintptr_t)vector->data % size)) {
        PyErr_SetString(PyExc_ValueError, "an array must be contiguous and aligned");
        return 0;
    }
    return 1;
}

int borrow_table(Borrowed *held, PyObject *object, Table *table, const char *kinds, int needs) {
    Py_buffer *view = &held->views[held->count];
    if (PyObject_GetBuffer(object, view, needs & WRITE ? PyBUF_RECORDS : PyBUF_RECORDS_RO) < 0)
        return 0;
    held->count++;
    const char *format = view->format + strspn(view->format, "@=<^");
    char kind = *format == 'l' ? 'q' : *format;
    int64_t size = kind == '?' ? 1 : kind == 'f' ? 4 : 8;
    if (view->ndim != 2 || strlen(format) != 1 || !strchr(kinds, kind) || view->itemsize != size ||
        (view->shape[0] > 0 && view->shape[1] > 1 && view->strides[1] != size)) {
        PyErr_SetString(PyExc_ValueError, "a table has the wrong shape or type, or gaps in a row");
        return 0;
    }
    *table = (Table){view->buf, view->shape[0], view->shape[1], view->strides[0], kind};
    return 1;
}

PyObject *finish(Borrowed *held, const char *problem, int64_t result) {
    while (held->count > 0)
        PyBuffer_Release(&held->views[--held->count]);
    if (problem && !PyErr_Occurred())
        PyErr_SetString(PyExc_ValueError, problem);
    return PyErr_Occurred() ? NULL : PyLong_FromLongLong(result);
}

static PyMethodDef methods[] = {
    {"add_moments", add_moments, METH_VARARGS, NULL},
    {"add_points", add_points, METH_VARARGS, NULL},
    {"add_rows", add_rows, METH_VARARGS, NULL},
    {"add_samples", add_samples, METH_VARARGS, NULL},
    {"all_marked", all_marked, METH_VARARGS, NULL},
    {"bin_numbers", bin_numbers, METH_VARARGS, NULL},
    {"bound_points", bound_points, METH_VARARGS, NULL},
    {"checksum_ranges", checksum_ranges, METH_VARARGS, NULL},
    {"copy_boxes", copy_boxes, METH_VARARGS, NULL},
    {"copy_ranges", copy_ranges, METH_VARARGS, NULL},
    {"copy_rows", copy_rows, METH_VARARGS, NULL},
    {"count_flags", count_flags, METH_VARARGS, NULL},
    {"cover_box", cover_box, METH_VARARGS, NULL},
    {"divide_keys", divide_keys, METH_VARARGS, NULL},
    {"encode_gaps", encode_gaps, METH_VARARGS, NULL},
    {"find_buckets", find_buckets, METH_VARARGS, NULL},
    {"find_leaves", find_leaves, METH_VARARGS, NULL},
    {"link_zstd", link_zstd, METH_VARARGS, NULL},
    {"locate", locate, METH_VARARGS, NULL},
    {"merge_ranges", merge_ranges, METH_VARARGS, NULL},
    {"narrow", narrow, METH_VARARGS, NULL},
    {"order_labels", order_labels, METH_VARARGS, NULL},
    {"part_signs", part_signs, METH_VARARGS, NULL},
    {"pass_blocks", pass_blocks, METH_VARARGS, NULL},
    {"pass_packets", pass_packets, METH_VARARGS, NULL},
    {"pass_records", pass_records, METH_VARARGS, NULL},
    {"place_few", place_few, METH_VARARGS, NULL},
    {"put_rows", put_rows, METH_VARARGS, NULL},
    {"read_ranges", read_ranges, METH_VARARGS, NULL},
    {"sort_rows", sort_rows, METH_VARARGS, NULL},
    {"split_planes", split_planes, METH_VARARGS, NULL},
    {"take_means", take_means, METH_VARARGS, NULL},
    {"total_rows", total_rows, METH_VARARGS, NULL},
    {"widen_buckets", widen_buckets, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

/* The kernels touch only their own arguments, so they need no GIL. */
static PyModuleDef_Slot slots[] = {
#ifdef Py_GIL_DISABLED
    {Py_mod_gil, Py_MOD_GIL_NOT_USED},
#endif
    {0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_native",
                                        .m_methods = methods, .m_slots = slots};

PyMODINIT_FUNC PyInit__native(void) { return PyModuleDef_Init(&definition); }
