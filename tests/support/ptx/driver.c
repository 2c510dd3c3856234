// A stand-in for libcuda.so.1 with one device. It keeps contexts, and hands launches to a hook.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { OK = 0, INVALID_VALUE = 1, INVALID_IMAGE = 200, NO_CONTEXT = 201, NOT_SUPPORTED = 801 };
enum { MULTIPROCESSORS = 16, CAPABILITY_MAJOR = 75 };

typedef struct {
    unsigned grid[3], block[3], shared_bytes;
    void *stream;
} Configuration;

void (*launch_hook)(const char *kernel, const unsigned *sizes, void *stream, void **parameters);

static char the_context;
static __thread int depth;

int cuInit(unsigned flags) { return OK; }
int cuDriverGetVersion(int *version) { return *version = 13000, OK; }
int cuDeviceGetCount(int *count) { return *count = 1, OK; }
int cuDeviceGet(int *device, int ordinal) { return *device = ordinal, OK; }
int cuDeviceGetName(char *name, int room, int device) { return strcpy(name, "Mock"), OK; }
int cuDeviceGetUuid(char *uuid, int device) { return memset(uuid, 1, 16), OK; }
int cuGetErrorName(int error, const char **text) { return *text = "MOCK", OK; }
int cuGetErrorString(int error, const char **text) { return *text = "mock", OK; }

int cuDeviceGetAttribute(int *value, int attribute, int device) {
    *value = attribute == CAPABILITY_MAJOR ? 8 : attribute == MULTIPROCESSORS ? 108 : 0;
    return OK;
}

int cuMemGetInfo(size_t *free, size_t *total) { return *free = *total = 16000000000, OK; }
int cuDevicePrimaryCtxRetain(void **context, int device) { return *context = &the_context, OK; }
int cuDevicePrimaryCtxRelease(int device) { return OK; }
int cuCtxGetCurrent(void **context) { return *context = depth ? &the_context : NULL, OK; }
int cuCtxPushCurrent(void *context) { return depth++, OK; }
int cuCtxGetDevice(int *device) { return *device = 0, depth ? OK : NO_CONTEXT; }
int cuStreamGetCtx(void *stream, void **context) { return cuCtxGetCurrent(context); }

int cuCtxSetCurrent(void *context) {
    depth += context ? depth == 0 : -(depth > 0);
    return OK;
}

int cuCtxPopCurrent(void **context) {
    if (!depth) return NO_CONTEXT;
    if (context) *context = &the_context;
    return depth--, OK;
}

int cuLibraryLoadData(void **library, const void *image) {
    if (memcmp(image, "\177ELF", 4)) return INVALID_IMAGE;
    return *library = malloc(1), OK;
}

int cuLibraryUnload(void *library) { return OK; }
int cuLibraryGetKernel(void **kernel, void *library, const char *name) {
    return *kernel = strdup(name), OK;
}
int cuKernelGetAttribute(int *value, int attribute, void *kernel, int device) {
    return *value = 0, OK;
}

int cuLaunchKernelEx(Configuration *given, void *kernel, void **parameters, void **extra) {
    unsigned *grid = given->grid, *block = given->block, threads = block[0] * block[1] * block[2];
    if (!depth) return NO_CONTEXT;
    // A multiprocessor has 65,536 registers, and a thread may take 255.
    if (!grid[0] || grid[1] * grid[2] * block[2] != 1 || !threads || threads > 256)
        return INVALID_VALUE;
    if (launch_hook) launch_hook(kernel, grid, given->stream, parameters);
    return OK;
}

static int unsupported(void) {
    fputs("the mock driver lacks a function that was called\n", stderr);
    return NOT_SUPPORTED;
}

int cuGetProcAddress_v2(const char *name, void **found, int version, uint64_t flags, int *status) {
    Dl_info own;
    dladdr(cuInit, &own);
    *found = dlsym(dlopen(own.dli_fname, RTLD_NOW), name);
    if (!strcmp(name, "cuGetProcAddress")) *found = cuGetProcAddress_v2;
    if (!*found) *found = unsupported;
    if (status) *status = 0;
    return OK;
}
