// Threads, from the OpenMP pool that torch has loaded. Compiling with -fopenmp could bring in a
// second runtime, and Apple's clang refuses it. The runtimes of Linux and macOS all have GCC's entry
// point, though. On Windows, each call starts threads of its own.
#pragma once

#include <atomic>
#include <cstdint>
#include <system_error>
#include <thread>
#include <vector>

namespace csc {

using Parallel = void (*)(void (*body)(void*), void* data, unsigned threads, unsigned flags);
inline Parallel parallel = nullptr;  // GOMP_parallel, if torch has it

// Run the body here and in new threads. Those that the system refuses are not missed.
inline void in_new_threads(void (*body)(void*), void* data, unsigned threads, unsigned) {
    std::vector<std::thread> others;
    others.reserve(threads);
    try {
        while (others.size() + 1 < threads) others.emplace_back(body, data);
    } catch (const std::system_error&) {
    }
    body(data);
    for (std::thread& thread : others) thread.join();
}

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
    if (threads < 2 || tasks < 2) return body();
    const Parallel run = parallel ? parallel : in_new_threads;
    run([](void* data) { (*static_cast<decltype(body)*>(data))(); }, &body, threads, 0);
}

}  // namespace csc
