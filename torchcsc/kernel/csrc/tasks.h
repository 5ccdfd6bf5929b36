// Threads, from the OpenMP pool that torch uses too. Without OpenMP there is one.
#pragma once

#include <cstdint>

#ifdef _OPENMP
#include <omp.h>
#endif

namespace csc {

// Call work(task, thread), which must not throw, for each task. A single thread stays clear of the
// pool, which does not survive a fork.
template <class Work>
void run_tasks(int64_t tasks, [[maybe_unused]] int threads, Work work) {
#ifdef _OPENMP
    if (threads > 1 && tasks > 1) {
#pragma omp parallel for schedule(dynamic) num_threads(threads)
        for (int64_t task = 0; task < tasks; ++task) work(task, omp_get_thread_num());
        return;
    }
#endif
    for (int64_t task = 0; task < tasks; ++task) work(task, 0);
}

}  // namespace csc
