/* The C API of wienerwalk: exact exit times and skeleton paths, into your own buffers.
 *
 * Call wienerwalk_import() once, holding the GIL. The functions in the table that it returns need
 * no GIL, allocate nothing and start no threads. Give each thread its own stream.
 *
 * Later versions only append to the table, and wienerwalk_stream keeps its size.
 */
#ifndef WIENERWALK_H
#define WIENERWALK_H

#include <Python.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define WIENERWALK_API_VERSION 1

enum {
    WIENERWALK_OK = 0,
    WIENERWALK_BAD_ARGUMENT = 1, /* nothing was written */
    WIENERWALK_TOO_SHORT = 2     /* a path did not fit: its length is 0, and no later row is written */
};

/* A random stream. A copy of one goes on to make the same draws. */
typedef struct {
    uint64_t opaque[640];
} wienerwalk_stream;

typedef struct {
    int version;

    /* Start a stream. Streams that differ in `seed` or `index` are independent. */
    void (*seed)(wienerwalk_stream *stream, uint64_t seed, uint64_t index);

    /* Draw n times at which Brownian motion first leaves (-1, 1). */
    void (*exit_times)(wienerwalk_stream *stream, double *out, size_t n);

    /* Draw paths with a node at time 0, at each move of B by `mesh`, and at `horizon`.
     * `times` and `brownian` are n_paths rows of `capacity` doubles. Row i gets lengths[i] nodes,
     * and then repeats the last. With n = horizon / mesh^2, a capacity of n + 8 sqrt(n) + 16 is
     * too short for fewer than one path in 10^15. Returns one of the codes above. */
    int (*skeleton)(wienerwalk_stream *stream, double horizon, double mesh, size_t n_paths,
                    size_t capacity, double *times, double *brownian, size_t *lengths);
} wienerwalk_api;

/* The table, which lasts as long as the process; or NULL, with a Python exception set. */
static inline const wienerwalk_api *wienerwalk_import(void) {
    const wienerwalk_api *api = NULL;
    PyObject *module = PyImport_ImportModule("wienerwalk._core.c_api");
    PyObject *capsule = module ? PyObject_GetAttrString(module, "table") : NULL;
    if (capsule) api = (const wienerwalk_api *)PyCapsule_GetPointer(capsule, "wienerwalk_api");
    Py_XDECREF(capsule);
    Py_XDECREF(module);
    if (api && api->version < WIENERWALK_API_VERSION) {
        PyErr_Format(PyExc_ImportError,
                     "This was built for version %d of wienerwalk's C API, but the installed one "
                     "has version %d. Upgrade wienerwalk.", WIENERWALK_API_VERSION, api->version);
        return NULL;
    }
    return api;
}

#ifdef __cplusplus
}
#endif
#endif
