// A C++ extension that draws skeleton paths on its own threads, without the GIL.
#include <wienerwalk.h>

#include <thread>
#include <vector>

static const wienerwalk_api *ww;

// draw(horizon, mesh, capacity) returns a status, then the bytes of 2 x 10,000 padded rows of B.
static PyObject *draw(PyObject *, PyObject *args) {
    double horizon, mesh;
    Py_ssize_t capacity;
    if (!PyArg_ParseTuple(args, "ddn", &horizon, &mesh, &capacity)) return nullptr;

    const size_t n_paths = 10000, size = n_paths * capacity;
    std::vector<double> brownian(2 * size);
    int status[2];
    auto work = [&](int index) {
        std::vector<double> times(size);
        std::vector<size_t> lengths(n_paths);
        wienerwalk_stream stream;
        ww->seed(&stream, 42, index);
        status[index] = ww->skeleton(&stream, horizon, mesh, n_paths, capacity, times.data(),
                                     brownian.data() + index * size, lengths.data());
    };
    Py_BEGIN_ALLOW_THREADS
    std::thread other(work, 1);
    work(0);
    other.join();
    Py_END_ALLOW_THREADS

    const char *bytes = reinterpret_cast<const char *>(brownian.data());
    return Py_BuildValue("iN", status[0] | status[1], PyBytes_FromStringAndSize(bytes, 16 * size));
}

static PyMethodDef methods[] = {{"draw", draw, METH_VARARGS, nullptr}, {}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "from_cpp", nullptr, -1, methods};

PyMODINIT_FUNC PyInit_from_cpp() {
    ww = wienerwalk_import();
    return ww ? PyModule_Create(&definition) : nullptr;
}
