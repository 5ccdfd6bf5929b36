// The inner step of the blind search's L0 deconvolution, in one pass over the image.
// psf/blind/deconvolution.py has the same in torch.
#pragma once

#include "product.h"

namespace csc {

// Both are planes × height × width, and periodic.
struct Edges {
    const float* images;
    float* out;
    int64_t planes, height, width;
    double limit;
};

// Write a row's forward differences, or zeros where their squared length is not above the limit.
inline void kept_differences(const Edges& io, int64_t plane, int64_t row, float* down,
                             float* across) {
    const float* line = io.images + (plane * io.height + row) * io.width;
    const float* below = io.images + (plane * io.height + (row + 1) % io.height) * io.width;
    std::copy(line + 1, line + io.width, across);  // the neighbours to the right
    across[io.width - 1] = line[0];
    for (int64_t x = 0; x < io.width; x += LANES) {
        const int lanes = std::min<int64_t>(LANES, io.width - x);
        const Vec here = load_first(line + x, lanes);
        const Vec d = load_first(below + x, lanes) - here, a = load_first(across + x, lanes) - here;
        const Bits kept = d * d + a * a > float(io.limit);
        store_first(down + x, kept ? d : Vec{}, lanes);
        store_first(across + x, kept ? a : Vec{}, lanes);
    }
}

// Apply the adjoint of the differences to those that are kept.
inline void strong_edges(const Edges io, int threads) {
    const int64_t width = io.width;
    run_blocks(io.planes * io.height, threads, 3 * width + LANES,
               [&](int64_t first, int count, float* above) {
        float *down = above + width, *across = down + width + 1;
        for (int64_t line = first; line < first + count; ++line, std::swap(above, down)) {
            const int64_t plane = line / io.height, row = line % io.height;
            if (line == first || row == 0)
                kept_differences(io, plane, (row + io.height - 1) % io.height, above, across);
            kept_differences(io, plane, row, down, across);
            across[-1] = across[width - 1];
            for (int64_t x = 0; x < width; x += LANES) {
                const Vec sum = load(above + x) - load(down + x) + load(across + x - 1);
                store_first(io.out + line * width + x, sum - load(across + x),
                            std::min<int64_t>(LANES, width - x));
            }
        }
    });
}

}  // namespace csc
