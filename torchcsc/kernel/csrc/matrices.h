// The product of complex matrices at each frequency. It is up to twice as fast as torch's on many
// small ones, and needs no copy of a left matrix that is transposed, conjugated or scaled.
#pragma once

#include <algorithm>
#include <vector>

#include "simd.h"
#include "tasks.h"

namespace csc {

// `left` is count × rows × inner, with strides in complex numbers. `right` is count × inner ×
// columns, and `out` count × rows × columns. `weights`, if given, has a real factor for each.
struct Product {
    const float *left, *right, *weights;
    float* out;
    int64_t count, rows, inner, columns, matrix_stride, row_stride, inner_stride, conjugate_left;
};

// The sums for a block of this many rows and vectors fill three quarters of the registers.
constexpr int BLOCK_ROWS = LANES == 16 ? 6 : 3, PANEL = 2;

// Brings memory into the cache a line at a time, while other work goes on.
struct Prefetcher {
    const float *at, *end;

    INLINE void fetch() {
        if (at < end) __builtin_prefetch(at, 0, 2), at += 16;
    }
};

// `panel` holds PANEL vectors from each row of the right matrix, of which `width` numbers count.
template <int rows = BLOCK_ROWS>
INLINE void multiply_block(const Product& io, const float* left, const Vec* panel, float* out,
                           int64_t rows_left, int64_t width, Prefetcher& next) {
    if constexpr (rows > 1)
        if (rows_left < rows)
            return multiply_block<rows - 1>(io, left, panel, out, rows_left, width, next);
    Vec by_real[rows][PANEL] = {}, by_imag[rows][PANEL] = {};
    for (int64_t k = 0; k < io.inner; ++k, left += 2 * io.inner_stride, panel += PANEL, next.fetch())
        UNROLL for (int row = 0; row < rows; ++row)
            UNROLL for (int v = 0; v < PANEL; ++v) {
                by_real[row][v] += left[2 * row * io.row_stride] * panel[v];
                by_imag[row][v] += left[2 * row * io.row_stride + 1] * panel[v];
            }
    UNROLL for (int row = 0; row < rows; ++row)
        UNROLL for (int v = 0; v < PANEL; ++v) {
            const Vec z = io.conjugate_left ? -by_imag[row][v] : by_imag[row][v];
            const Vec times_i = interleave<1, false>(
                -interleave<1, true>(z, z, EachLane{}), z, EachLane{});
            store_first(out + 2 * row * io.columns + v * LANES, by_real[row][v] + times_i,
                        std::clamp<int64_t>(width - v * LANES, 0, LANES));
        }
}

inline void multiply(const Product& io, int threads) {
    const int64_t width = 2 * io.columns, panels = (width + PANEL * LANES - 1) / (PANEL * LANES);
    std::vector<Vec> scratch(threads * panels * io.inner * PANEL);
    run_tasks(io.count, threads, [&](int64_t matrix, int thread) {
        Vec* packed = &scratch[thread * panels * io.inner * PANEL];
        const float* right = io.right + matrix * io.inner * width;
        const float weight = io.weights ? io.weights[matrix] : 1;
        for (int64_t k = 0; k < io.inner; ++k, right += width)
            for (int64_t v = 0; v * LANES < width; ++v) {
                const int count = std::min<int64_t>(width - v * LANES, LANES);
                packed[(v / PANEL * io.inner + k) * PANEL + v % PANEL] =
                    weight * load_first(right + v * LANES, count);
            }
        // This thread is likely to take the matrix after those that the others have taken.
        const float* following = io.right + (matrix + threads) * io.inner * width;
        Prefetcher next{following, following + io.inner * width};
        for (int64_t row = 0; row < io.rows; row += BLOCK_ROWS) {
            const float* left = io.left + 2 * (matrix * io.matrix_stride + row * io.row_stride);
            float* out = io.out + (matrix * io.rows + row) * width;
            for (int64_t panel = 0, at = 0; panel < panels; ++panel, at += PANEL * LANES)
                multiply_block(io, left, packed + panel * io.inner * PANEL, out + at,
                               io.rows - row, width - at, next);
        }
    });
}

}  // namespace csc
