// The C interface that abi.py loads. Running out of memory is the only way to fail.

// Scheduling before registers are allocated makes the FFTs a tenth faster with AVX2's 16 of them.
#if __GNUC__ >= 12 && defined(__x86_64__)
#pragma GCC optimize("schedule-insns", "sched-pressure")
#endif

#include "coding.h"
#include "direct.h"
#include "edges.h"
#include "gradients.h"
#include "matrices.h"
#include "plan.h"
#include "spectra.h"
#include "winograd.h"

#ifdef _WIN32
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C" __attribute__((visibility("default")))
#endif

using namespace csc;

template <class Work>
static bool succeeds(Work work) {
    try {
        work();
        return true;
    } catch (const std::bad_alloc&) {
        return false;
    }
}

EXPORT void csc_share_threads(Parallel entry) { parallel = entry; }

EXPORT Plan* csc_create(const Shape* shape, const float* weights) {
    Plan* plan = nullptr;
    succeeds([&] { plan = new Plan(*shape, weights); });
    return plan;
}

// Without maps, the codes and the anchors start as zeros.
EXPORT bool csc_read(Plan* plan, int64_t batch, const Maps* codes, const Maps* anchors,
                     int threads) {
    return succeeds([&] {
        plan->reset(batch);
        if (!codes) return;
        plan->read(CODES, *codes, threads);
        plan->read(ANCHORS, *anchors, threads);
    });
}

EXPORT bool csc_read_thresholds(Plan* plan, const Maps* thresholds, int threads) {
    return succeeds([&] { plan->read_thresholds(*thresholds, threads); });
}

EXPORT bool csc_advance(Plan* plan, const Step* step, int threads) {
    return succeeds([&] { plan->advance(*step, threads); });
}

EXPORT bool csc_write(Plan* plan, const Maps* codes, const Maps* anchors, int threads) {
    return succeeds([&] {
        plan->write(CODES, *codes, threads);
        if (anchors->data != codes->data) plan->write(ANCHORS, *anchors, threads);
    });
}

EXPORT bool csc_pull_back(const Plan* plan, const Pullback* io, int threads) {
    return succeeds([&] { pull_back(plan->tiling(), plan->filters(), *io, threads); });
}

EXPORT void csc_destroy(Plan* plan) { delete plan; }

EXPORT bool csc_direct_step(const Direct* io, int threads) {
    return succeeds([&] { direct_step(*io, threads); });
}

EXPORT bool csc_direct_gradients(const Direct* io, int threads) {
    return succeeds([&] { direct_gradients(*io, threads); });
}

EXPORT bool csc_transform(const Transform* io, int threads) {
    return succeeds([&] { transform(*io, threads); });
}

EXPORT bool csc_multiply(const Product* io, int threads) {
    return succeeds([&] { multiply(*io, threads); });
}

EXPORT bool csc_strong_edges(const Edges* io, int threads) {
    return succeeds([&] { strong_edges(*io, threads); });
}

EXPORT bool csc_convolve(const Convolution* io, int threads) {
    return succeeds([&] { convolve(*io, threads); });
}

EXPORT bool csc_read_codes(const Reading* io, int threads) {
    return succeeds([&] { read_codes(*io, threads); });
}

EXPORT bool csc_shrink_codes(const Shrinking* io, int threads) {
    return succeeds([&] { shrink_codes(*io, threads); });
}
