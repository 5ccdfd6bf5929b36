// The 2-D DFT of many small planes, one in each vector lane, and its inverse. It goes by way of the
// Hartley transform (Bracewell, 1983), which is real and its own inverse. For so few samples, a
// product with the matrix of that transform is faster than an FFT.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "simd.h"
#include "tasks.h"

namespace csc {

constexpr int LONGEST_SIDE = 64;

// `images` is planes × height × width. `spectra` is complex, height × (width / 2 + 1) × planes.
struct Transform {
    float *images, *spectra;
    int64_t planes, height, width, inverse;
};

class Hartley {
    static constexpr int AT_ONCE = 4;  // frequencies, whose sums stay in registers
    const int size, half;
    std::vector<float> waves;

   public:
    explicit Hartley(int size) : size(size), half(size / 2 + 1) {
        for (int first = 0; first < half; first += AT_ONCE)
            for (int n = 0; n < half; ++n)
                for (int k = first; k < first + AT_ONCE; ++k) {
                    const double angle = 2 * std::acos(-1.0) * k * n / size;
                    const double share = 2 * n % size ? 1 : 0.5;  // Those are their own mirror.
                    waves.push_back(share * std::cos(angle));
                    waves.push_back(share * std::sin(angle));
                }
    }

    int mirror(int n) const { return n ? size - n : 0; }

    // Cosines see only the even part of the line, and sines the odd part, which halves the work.
    void operator()(Vec* line, int64_t stride) const {
        Vec even[LONGEST_SIDE / 2 + 1], odd[LONGEST_SIDE / 2 + 1];
        for (int n = 0; n < half; ++n) {
            const Vec a = line[n * stride], b = line[mirror(n) * stride];
            even[n] = a + b, odd[n] = a - b;
        }
        const float* wave = waves.data();
        for (int first = 0; first < half; first += AT_ONCE) {
            Vec cosines[AT_ONCE] = {}, sines[AT_ONCE] = {};
            for (int n = 0; n < half; ++n)
                UNROLL for (int k = 0; k < AT_ONCE; ++k) {
                    cosines[k] += *wave++ * even[n];
                    sines[k] += *wave++ * odd[n];
                }
            UNROLL for (int k = 0; k < AT_ONCE; ++k) {
                if (first + k >= half) break;
                line[mirror(first + k) * stride] = cosines[k] - sines[k];
                line[(first + k) * stride] = cosines[k] + sines[k];
            }
        }
    }
};

// Up to LANES planes. The first half of them lie in the even lanes and the rest in the odd ones, so
// that `interleave` turns their real and imaginary parts into complex numbers in the planes' order.
struct PlaneGroup {
    const Transform& io;
    const Hartley &down, &across;
    int64_t first;
    Vec* cells;
    const int count = std::min<int64_t>(LANES, io.planes - first), area = io.height * io.width;

    static int lane(int plane) { return 2 * plane % LANES + 2 * plane / LANES; }

    void read_images() {
        for (int at = 0; at < area; at += LANES) {
            const int left = std::min(LANES, area - at);
            for (int p = 0; p < LANES; ++p)
                cells[at + lane(p)] =
                    p < count ? load_first(io.images + (first + p) * area + at, left) : Vec{};
            transpose(cells + at);
        }
    }

    void write_images() {
        for (int at = 0; at < area; at += LANES) {
            const int left = std::min(LANES, area - at);
            transpose(cells + at);
            for (int p = 0; p < count; ++p)
                store_first(io.images + (first + p) * area + at, cells[at + lane(p)], left);
        }
    }

    void hartley() {
        for (int row = 0; row < io.height; ++row) across(cells + row * io.width, 1);
        for (int column = 0; column < io.width; ++column) down(cells + column, io.width);
    }

    Vec& cell(int k, int l) { return cells[k * io.width + l]; }
    float* spectrum(int k, int l) {
        return io.spectra + 2 * ((k * (io.width / 2 + 1) + l) * io.planes + first);
    }

    // Frequencies lie pages apart, so the CPU does not foresee which memory comes next.
    void prefetch_after(const float* frequency) {
        constexpr int AHEAD = 8;
        __builtin_prefetch(frequency + 2 * AHEAD * io.planes);
        __builtin_prefetch(frequency + 2 * AHEAD * io.planes + LANES);
    }

    void write_spectra() {
        const int low = std::min(2 * count, LANES), high = 2 * count - low;
        for (int k = 0; k < io.height; ++k)
            for (int l = 0; l <= io.width / 2; ++l) {
                const int minus_k = down.mirror(k), minus_l = across.mirror(l);
                const Vec real = 0.5f * (cell(minus_k, l) + cell(k, minus_l));
                const Vec imag = 0.5f * (cell(minus_k, minus_l) - cell(k, l));
                float* to = spectrum(k, l);
                prefetch_after(to);
                store_first(to, interleave<1, false>(real, imag, EachLane{}), low);
                if (high)
                    store_first(to + LANES, interleave<1, true>(real, imag, EachLane{}), high);
            }
    }

    void read_spectra() {
        const int low = std::min(2 * count, LANES), high = 2 * count - low;
        const float scale = 1.0f / area;
        for (int k = 0; k <= io.height / 2; ++k)
            for (int l = 0; l <= io.width / 2; ++l) {
                const int rows[2] = {k, down.mirror(k)};
                Vec real[2], imag[2];
                UNROLL for (int i = 0; i < 2; ++i) {
                    const float* from = spectrum(rows[i], l);
                    prefetch_after(from);
                    const Vec a = load_first(from, low);
                    const Vec b = high ? load_first(from + LANES, high) : Vec{};
                    real[i] = scale * interleave<1, false>(a, b, EachLane{});
                    imag[i] = scale * interleave<1, true>(a, b, EachLane{});
                }
                UNROLL for (int i = 0; i < 2; ++i) {
                    cell(rows[i], across.mirror(l)) = real[i] + imag[1 - i];
                    cell(rows[i], l) = real[1 - i] - imag[i];
                }
            }
    }
};

inline void transform(const Transform& io, int threads) {
    constexpr int64_t TASK = 8 * LANES;  // planes, whose spectra then fill whole cache lines
    const Hartley down(io.height), across(io.width);
    const int64_t each = io.height * io.width + 2 * LANES;
    std::vector<Vec> scratch(threads * each);
    run_tasks((io.planes + TASK - 1) / TASK, threads, [&](int64_t task, int thread) {
        const int64_t end = std::min(io.planes, (task + 1) * TASK);
        for (int64_t first = task * TASK; first < end; first += LANES) {
            PlaneGroup group{io, down, across, first, &scratch[thread * each]};
            io.inverse ? group.read_spectra() : group.read_images();
            group.hartley();
            io.inverse ? group.write_images() : group.write_spectra();
        }
    });
}

}  // namespace csc
