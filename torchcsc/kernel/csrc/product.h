// A block of positions times a matrix of weights, which is all that a layer of a network does.
#pragma once

#include <algorithm>
#include <vector>

#include "simd.h"
#include "tasks.h"

namespace csc {

constexpr int BLOCK = 24;  // positions

// Fill VECS vectors of columns, ROWS rows at a time, so that the sums stay in registers.
template <int VECS, int ROWS>
INLINE void multiply_columns(const float* in, const float* weights, float* out, int inputs,
                             int outputs) {
    for (int row = 0; row < BLOCK; row += ROWS) {
        Vec sums[ROWS][VECS] = {};
        for (int k = 0; k < inputs; ++k) {
            Vec w[VECS];
            UNROLL for (int v = 0; v < VECS; ++v) w[v] = load(weights + k * outputs + v * LANES);
            UNROLL for (int r = 0; r < ROWS; ++r) {
                const Vec x = broadcast(in[(row + r) * inputs + k]);
                UNROLL for (int v = 0; v < VECS; ++v) sums[r][v] += x * w[v];
            }
        }
        UNROLL for (int r = 0; r < ROWS; ++r)
            UNROLL for (int v = 0; v < VECS; ++v)
                store(out + (row + r) * outputs + v * LANES, sums[r][v]);
    }
}

// `in` is BLOCK × inputs, `weights` inputs × outputs, and outputs a multiple of 16.
inline void multiply(const float* in, const float* weights, float* out, int inputs, int outputs) {
    for (int column = 0; column < outputs;) {
        const int left = (outputs - column) / LANES;
        if (LANES == 16 && left % 3 == 0) {  // AVX-512 has twice the registers.
            multiply_columns<3, 8>(in, weights + column, out + column, inputs, outputs);
            column += 3 * LANES;
        } else if (left > 1) {
            constexpr int ROWS = LANES == 16 ? 8 : 6;
            multiply_columns<2, ROWS>(in, weights + column, out + column, inputs, outputs);
            column += 2 * LANES;
        } else {
            multiply_columns<1, 12>(in, weights + column, out + column, inputs, outputs);
            column += LANES;
        }
    }
}

// Call work(first, count, scratch) for each block of `total` items, with `floats` of scratch.
template <class Work>
void run_blocks(int64_t total, int threads, int64_t floats, Work work) {
    constexpr int64_t TASK = 16 * BLOCK;
    const int64_t each = floats / LANES + 16;  // with a gap, so that threads share no cache line
    std::vector<Vec> scratch(threads * each);
    run_tasks((total + TASK - 1) / TASK, threads, [&](int64_t task, int thread) {
        const int64_t end = std::min(total, (task + 1) * TASK);
        for (int64_t first = task * TASK; first < end; first += BLOCK)
            work(first, int(std::min<int64_t>(BLOCK, end - first)), (float*)&scratch[thread * each]);
    });
}

}  // namespace csc
