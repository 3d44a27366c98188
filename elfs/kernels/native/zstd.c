/* Zstandard, from a library that is linked when it is first needed, so that building needs none. */
#include "supply.h"
#include <dlfcn.h>

static void *(*create_context)(void);
static size_t (*free_context)(void *);
static size_t (*decompress)(void *, void *, size_t, const void *, size_t);

int has_zstd(void) { return __atomic_load_n(&decompress, __ATOMIC_ACQUIRE) != NULL; }

int decode_zstd(void **context, const char *frame, int64_t length, char *plain, int64_t size) {
    *context = *context ? *context : create_context();
    return *context && decompress(*context, plain, size, frame, length) == (size_t)size;
}

void free_zstd(void *context) {
    if (context)
        free_context(context);
}

PyObject *link_zstd(PyObject *module, PyObject *args) {
    const char *name;
    if (!PyArg_ParseTuple(args, "y", &name))
        return NULL;
    void *library = has_zstd() ? NULL : dlopen(name, RTLD_LAZY | RTLD_LOCAL);
    if (library) {
        void *create = dlsym(library, "ZSTD_createDCtx"), *end = dlsym(library, "ZSTD_freeDCtx");
        void *decode = dlsym(library, "ZSTD_decompressDCtx");
        if (create && end && decode) {
            create_context = create, free_context = end;
            __atomic_store_n(&decompress, decode, __ATOMIC_RELEASE);
        }
    }
    return PyBool_FromLong(has_zstd());
}
