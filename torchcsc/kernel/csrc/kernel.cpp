// The C interface that abi.py loads. Running out of memory is the only way to fail.
#include <new>

#include "plan.h"

#define EXPORT extern "C" __attribute__((visibility("default")))

EXPORT csc::Plan* csc_create(const csc::Shape* shape, const float* weights) {
    try {
        return new csc::Plan(*shape, weights);
    } catch (const std::bad_alloc&) {
        return nullptr;
    }
}

EXPORT bool csc_shrink(csc::Plan* plan, const csc::Step* step) {
    try {
        plan->run(*step);
        return true;
    } catch (const std::bad_alloc&) {
        return false;
    }
}

EXPORT void csc_destroy(csc::Plan* plan) { delete plan; }
