// A step with 3×3 filters on a few channels, and its gradients, by direct convolution. Each sample
// is a task, and its maps stay in cache from the correlation to the synthesis.
#pragma once

#include <algorithm>
#include <vector>

#include "simd.h"
#include "tasks.h"

namespace csc {

constexpr int TAPS = 9;

// Mirrored by `Direct` in abi.py. Arrays are contiguous, and weights are filters × channels × 3 × 3.
struct Direct {
    const float *weights, *anchor, *pull, *gain, *threshold;
    float *codes, *relaxed, *synthesis, *change;  // `relaxed`, the next anchor, may be null.
    const float *grad_codes, *grad_relaxed;       // Either may be null.
    const float* grad_synthesis;
    float *grad_anchor, *grad_pull, *grad_threshold;
    // For each sample and weight: the pull's product with the gradient of what is thresholded,
    // and, unless it is null, the codes' product with grad_synthesis.
    float *with_pull, *with_synthesis;
    int64_t batch, filters, channels, height, width, nonnegative;
    double relaxation;
};

// Planes with a margin of one sample. Their rows follow one another, so that a convolution is one
// long loop, which also computes useless values in the margin.
class Planes {
  public:
    Planes(const Direct& io, int64_t count)
        : count_(count),
          height_(io.height),
          width_(io.width),
          pitch_(io.width + 2),
          length_((height_ * pitch_ + RUN - 1) / RUN * RUN),
          stride_(length_ + 2 * pitch_ + 2),
          samples_(count * stride_) {}

    // Call work(offset in a dense array, pointer, lanes) for each vector of a plane.
    template <class Work>
    INLINE void each_vector(int64_t plane, Work work) {
        for (int64_t y = 0, at = plane * height_ * width_; y < height_; ++y, at += width_) {
            float* row = first(plane) + y * pitch_;
            int64_t x = 0;
            for (; x + LANES <= width_; x += LANES) work(at + x, row + x, LANES);
            if (x < width_) work(at + x, row + x, int(width_ - x));
        }
    }

    void read(const float* dense) {
        for (int64_t plane = 0; plane < count_; ++plane)
            each_vector(plane, [&](int64_t at, float* to, int lanes) {
                store_first(to, load_first(dense + at, lanes), lanes);
            });
    }

    void write(float* dense) {
        for (int64_t plane = 0; plane < count_; ++plane)
            each_vector(plane, [&](int64_t at, float* from, int lanes) {
                store_first(dense + at, load_first(from, lanes), lanes);
            });
    }

    // Make the margins continue the planes periodically.
    void wrap() {
        for (int64_t plane = 0; plane < count_; ++plane) {
            float *top = first(plane), *end = top + height_ * pitch_;
            for (float* row = top; row < end; row += pitch_)
                row[-1] = row[width_ - 1], row[width_] = row[0];
            std::copy_n(end - pitch_ - 1, pitch_, top - pitch_ - 1);
            std::copy_n(top - 1, pitch_, end - 1);
        }
    }

    void clear_margins() {
        for (int64_t plane = 0; plane < count_; ++plane) {
            float *top = first(plane), *end = top + height_ * pitch_;
            for (float* row = top; row < end; row += pitch_) row[width_] = row[width_ + 1] = 0;
            std::fill(end, top + length_, 0.0f);
        }
    }

    // Become the correlation of wrapped planes with weights of shape these × those × TAPS.
    void correlate(Planes& from, const float* weights) {
        int64_t plane = 0;
        for (; plane + 3 <= count_; plane += 3) correlate_some<3>(from, weights, plane);
        for (; plane < count_; ++plane) correlate_some<1>(from, weights, plane);
    }

    // Write the product of each plane, with clear margins, and each shift of each wrapped one.
    void products(Planes& with, float* out) {
        constexpr int MOST = LANES == 16 ? 3 : 1;  // The sums fill the registers.
        int64_t plane = 0;
        for (; plane + MOST <= count_; plane += MOST) some_products<MOST>(with, out, plane);
        for (; plane < count_; ++plane) some_products<1>(with, out, plane);
    }

  private:
    static constexpr int VECS = 4, RUN = VECS * LANES;
    const int64_t count_, height_, width_, pitch_, length_, stride_;
    std::vector<float> samples_;

    float* first(int64_t plane) { return &samples_[plane * stride_ + pitch_ + 1]; }
    int64_t shift(int tap) const { return (tap / 3 - 1) * pitch_ + tap % 3 - 1; }

    template <int COUNT>
    void correlate_some(Planes& from, const float* weights, int64_t plane) {
        const int64_t each = from.count_ * TAPS;
        for (int64_t at = 0; at < length_; at += RUN) {
            Vec sums[COUNT][VECS] = {};
            for (int64_t source = 0; source < from.count_; ++source) {
                const float *in = from.first(source) + at, *w = weights + plane * each + source * TAPS;
                UNROLL for (int tap = 0; tap < TAPS; ++tap)
                    UNROLL for (int v = 0; v < VECS; ++v) {
                        const Vec x = load(in + shift(tap) + v * LANES);
                        UNROLL for (int n = 0; n < COUNT; ++n) sums[n][v] += x * w[n * each + tap];
                    }
            }
            UNROLL for (int n = 0; n < COUNT; ++n)
                UNROLL for (int v = 0; v < VECS; ++v)
                    store(first(plane + n) + at + v * LANES, sums[n][v]);
        }
    }

    template <int COUNT>
    void some_products(Planes& with, float* out, int64_t plane) {
        for (int64_t source = 0; source < with.count_; ++source) {
            Vec sums[COUNT][TAPS] = {};
            const float *own = first(plane), *other = with.first(source);
            for (int64_t at = 0; at < length_; at += LANES)
                UNROLL for (int tap = 0; tap < TAPS; ++tap) {
                    const Vec x = load(other + at + shift(tap));
                    UNROLL for (int n = 0; n < COUNT; ++n)
                        sums[n][tap] += x * load(own + n * stride_ + at);
                }
            UNROLL for (int n = 0; n < COUNT; ++n)
                UNROLL for (int tap = 0; tap < TAPS; ++tap)
                    out[((plane + n) * with.count_ + source) * TAPS + tap] = sum(sums[n][tap]);
        }
    }
};

// One thread's memory.
struct DirectScratch {
    Planes maps, image, result;
    std::vector<float> adjoint;

    explicit DirectScratch(const Direct& io)
        : maps(io, io.filters),
          image(io, io.channels),
          result(io, io.channels),
          adjoint(io.filters * io.channels * TAPS) {}

    // Write the sum of the filters times the maps, and times `gain` unless that is null.
    void synthesise(const Direct& io, const float* gain, float* out) {
        for (int64_t m = 0; m < io.filters; ++m)
            for (int64_t c = 0; c < io.channels; ++c)
                for (int tap = 0; tap < TAPS; ++tap)
                    adjoint[(c * io.filters + m + 1) * TAPS - 1 - tap] =
                        io.weights[(m * io.channels + c) * TAPS + tap] * (gain ? gain[m] : 1);
        maps.wrap();
        result.correlate(maps, adjoint.data());
        result.write(out);
    }

    void read_image(const float* dense) {
        image.read(dense);
        image.wrap();
    }
};

inline void direct_step(const Direct io, int threads) {
    std::vector<DirectScratch> scratch(threads, DirectScratch(io));
    const int64_t area = io.height * io.width;
    const float relaxation = io.relaxation;
    run_tasks(io.batch, threads, [&](int64_t sample, int thread) {
        DirectScratch& own = scratch[thread];
        const int64_t maps = sample * io.filters * area;
        own.read_image(io.pull + sample * io.channels * area);
        own.maps.correlate(own.image, io.weights);
        for (int64_t m = 0, map = sample * io.filters; m < io.filters; ++m, ++map) {
            const Vec gain = broadcast(io.gain[map]), most = broadcast(io.threshold[map]);
            const bool nonnegative = io.nonnegative;
            Vec change = {};
            own.maps.each_vector(m, [&](int64_t at, float* place, int lanes) {
                const Vec anchor = load_first(io.anchor + maps + at, lanes);
                const Vec x = anchor + gain * load_first(place, lanes);
                const Vec least = nonnegative ? x : -most;
                const Vec code = x - (x > most ? most : x < least ? least : x);
                store_first(io.codes + maps + at, code, lanes);
                if (io.relaxed)
                    store_first(io.relaxed + maps + at, anchor + relaxation * (code - anchor), lanes);
                store_first(place, code, lanes);
                change += (code - anchor) * (code - anchor);
            });
            io.change[map] = sum(change);
        }
        own.synthesise(io, nullptr, io.synthesis + sample * io.channels * area);
    });
}

inline void direct_gradients(const Direct io, int threads) {
    std::vector<DirectScratch> scratch(threads, DirectScratch(io));
    const int64_t area = io.height * io.width, weights = io.filters * io.channels * TAPS;
    const float relaxation = io.relaxation;
    run_tasks(io.batch, threads, [&](int64_t sample, int thread) {
        DirectScratch& own = scratch[thread];
        const int64_t maps = sample * io.filters * area, image = sample * io.channels * area;
        own.read_image(io.grad_synthesis + image);
        if (io.with_synthesis) {
            own.maps.read(io.codes + maps);
            own.maps.clear_margins();
            own.maps.products(own.image, io.with_synthesis + sample * weights);
        }
        own.maps.correlate(own.image, io.weights);
        for (int64_t m = 0, map = sample * io.filters; m < io.filters; ++m, ++map) {
            // With no threshold the shrinkage is the identity, even at zero.
            const bool identity = io.threshold[map] == 0 && !io.nonnegative;
            Vec signed_sum = {};
            own.maps.each_vector(m, [&](int64_t at, float* place, int lanes) {
                auto read = [&](const float* from) {
                    return from ? load_first(from + maps + at, lanes) : Vec{};
                };
                const Vec code = read(io.codes), of_relaxed = read(io.grad_relaxed), zero = {};
                const Vec all = read(io.grad_codes) + relaxation * of_relaxed + load_first(place, lanes);
                const Vec kept = code != 0 ? all : zero, grad = identity ? all : kept;
                store_first(io.grad_anchor + maps + at, grad + (1 - relaxation) * of_relaxed, lanes);
                store_first(place, grad, lanes);
                signed_sum += code < 0 ? -kept : kept;
            });
            io.grad_threshold[map] = -sum(signed_sum);
        }
        own.read_image(io.pull + image);
        own.maps.clear_margins();
        own.maps.products(own.image, io.with_pull + sample * weights);
        own.synthesise(io, io.gain + sample * io.filters, io.grad_pull + image);
    });
}

}  // namespace csc
