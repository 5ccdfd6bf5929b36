// Threads, from the OpenMP pool that torch uses too. Without OpenMP there is one.
#pragma once

#include <atomic>
#include <cstdint>
#include <new>

#ifdef _OPENMP
#include <omp.h>
#endif

namespace csc {

// Call work(task, thread) for each task. One thread stays clear of the pool, which does not
// survive a fork.
template <class Work>
void run_tasks(int64_t tasks, [[maybe_unused]] int threads, Work work) {
#ifdef _OPENMP
    if (threads > 1 && tasks > 1) {
        std::atomic<bool> exhausted{false};  // No exception may leave a parallel region.
#pragma omp parallel for schedule(dynamic) num_threads(threads)
        for (int64_t task = 0; task < tasks; ++task) {
            try {
                work(task, omp_get_thread_num());
            } catch (const std::bad_alloc&) {
                exhausted = true;
            }
        }
        if (exhausted) throw std::bad_alloc();
        return;
    }
#endif
    for (int64_t task = 0; task < tasks; ++task) work(task, 0);
}

}  // namespace csc
