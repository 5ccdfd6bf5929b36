// Threads, from the OpenMP pool that torch has loaded. Compiling with -fopenmp could bring in a
// second runtime, and Apple's clang refuses it. Every runtime has GCC's entry point, though.
#pragma once

#include <atomic>
#include <cstdint>

namespace csc {

using Parallel = void (*)(void (*body)(void*), void* data, unsigned threads, unsigned flags);
inline Parallel parallel = nullptr;  // GOMP_parallel; without it there is one thread

// Call work(task, thread), which must not throw, for each task. A single thread stays clear of the
// pool, which does not survive a fork.
template <class Work>
void run_tasks(int64_t tasks, int threads, Work work) {
    std::atomic<int64_t> next{0};
    std::atomic<int> joined{0};
    auto body = [&] {
        const int thread = joined++;
        for (int64_t task; (task = next++) < tasks;) work(task, thread);
    };
    if (!parallel || threads < 2 || tasks < 2) return body();
    parallel([](void* data) { (*static_cast<decltype(body)*>(data))(); }, &body, threads, 0);
}

}  // namespace csc
