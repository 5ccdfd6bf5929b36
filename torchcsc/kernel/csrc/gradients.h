// The gradients of a step. They pass through non-zero codes only, so no FFT is needed: each such
// code takes a few dot products and stamps of its filter's size.
#pragma once

#include "synthesis.h"
#include "tasks.h"

namespace csc {

// Mirrored by `Pullback` in abi.py. Arrays are contiguous; outputs except grad_anchor start at 0.
struct Pullback {
    const float *codes, *pull, *gain, *threshold, *grad_codes, *grad_synthesis;
    float *grad_anchor, *grad_pull, *grad_gain, *grad_threshold;
    float* grad_weights;  // null if not wanted
    int64_t batch, nonnegative;
    int64_t threshold_maps;  // whether each code has a threshold, and not each map
};

// One tile's share of the gradients.
class TileGradients {
  public:
    TileGradients(const Tiling& tiling, const Filters& filters, const Pullback& io)
        : tiling_(tiling),
          filters_(filters),
          io_(io),
          vectors_(int(divide_up(tiling.kernel_width, LANES))),
          box_(io.grad_weights ? tiling.layers * tiling.kernel_height * vectors_ : 0),
          pull_(tiling.layers),
          grad_synthesis_(tiling.layers),
          grad_pull_(tiling.layers),
          grad_gain_(tiling.filters),
          grad_threshold_(tiling.filters),
          grad_weights_(tiling.filters * box_) {}

    void compute(const Tile& tile) {
        read_windows(tile, io_.pull, pull_);
        read_windows(tile, io_.grad_synthesis, grad_synthesis_);
        std::fill(grad_pull_.begin(), grad_pull_.end(), Patch{});
        std::fill(grad_weights_.begin(), grad_weights_.end(), Vec{});
        for (int m = 0; m < tiling_.filters; ++m) compute_map(tile, m);
    }

    void add_to_totals(const Tile& tile) const {
        for (int layer = 0; layer < tiling_.layers; ++layer) {
            overlap_add(tiling_, tile, layer, grad_pull_[layer], io_.grad_pull);
        }
        for (int m = 0; m < tiling_.filters; ++m) {
            io_.grad_gain[tile.sample * tiling_.filters + m] += grad_gain_[m];
            io_.grad_threshold[tile.sample * tiling_.filters + m] += grad_threshold_[m];
        }
        const int width = int(tiling_.kernel_width);
        for (size_t i = 0; i < grad_weights_.size(); ++i) {
            const int x = int(i % vectors_) * LANES, count = std::min(LANES, width - x);
            float* to = io_.grad_weights + i / vectors_ * width + x;
            store_first(to, load_first(to, count) + grad_weights_[i], count);
        }
    }

  private:
    const Tiling& tiling_;
    const Filters& filters_;
    const Pullback& io_;
    const int vectors_;  // in a row of a filter
    const size_t box_;   // vectors in a filter: [layer][row][vector]
    std::vector<Patch> pull_, grad_synthesis_, grad_pull_;
    std::vector<float> grad_gain_, grad_threshold_;
    std::vector<Vec> grad_weights_;

    void read_windows(const Tile& tile, const float* signal, std::vector<Patch>& windows) const {
        for (int layer = 0; layer < tiling_.layers; ++layer) {
            for (int y = 0; y < tiling_.window_rows(tile); ++y) {
                tiling_.window_row(tile, layer, y, [&](int64_t from, int x, int length) {
                    std::memcpy(&windows[layer].at[y][x], signal + from, length * sizeof(float));
                });
            }
        }
    }

    void compute_map(const Tile& tile, int m) {
        const int64_t map = tile.sample * tiling_.filters + m;
        const Taps& taps = filters_.taps(m / LANES)[m % LANES];
        Vec grad_gain = {};
        float grad_threshold = 0;
        for (int y = 0; y < tile.rows; ++y) {
            const int64_t row = map * tiling_.volume + tiling_.offset(tile) + y * tiling_.pitch;
            const int columns = tiling_.columns(tile, y);
            uint64_t support = 0;
            for (int x = 0; x < columns; x += LANES) {
                const int width = std::min(LANES, columns - x);
                const Vec threshold = io_.threshold_maps
                                          ? load_first(io_.threshold + row + x, width)
                                          : broadcast(io_.threshold[map]);
                uint32_t used = nonzero(load_first(io_.codes + row + x, width));
                // With no threshold the shrinkage is the identity, even at zero.
                if (!io_.nonnegative) used |= ~nonzero(threshold) & ((1u << width) - 1);
                support |= uint64_t(used) << x;
                store_first(io_.grad_anchor + row + x, Vec{}, width);
            }
            for (; support; support &= support - 1) {
                const int x = lowest_bit(support);
                const float code = io_.codes[row + x];
                const float grad = io_.grad_codes[row + x] + sum(dot(taps, grad_synthesis_, y, x));
                io_.grad_anchor[row + x] = grad;
                grad_threshold -= grad * float((code > 0) - (code < 0));
                grad_gain += grad * dot(taps, pull_, y, x);
                stamp(taps, io_.gain[map] * grad, y, x, tiling_.layers, grad_pull_.data());
                if (box_) add_to_filter(m, y, x, code, io_.gain[map] * grad);
            }
        }
        grad_gain_[m] = sum(grad_gain), grad_threshold_[m] = grad_threshold;
    }

    // A filter's correlation with the windows at one pixel, still to be summed over the lanes.
    INLINE Vec dot(const Taps& taps, const std::vector<Patch>& windows, int y, int x) const {
        Vec total = {};
        const Vec* tap = taps.values.data();
        for (const Patch& window : windows)
            for (int v = 0; v < taps.vectors; ++v)
                for (int row = taps.top; row < taps.top + taps.rows; ++row)
                    total += *tap++ * load(&window.at[y + row][x + taps.left + v * LANES]);
        return total;
    }

    // A filter acts twice in a step: in the synthesis, and in the correlation.
    INLINE void add_to_filter(int m, int y, int x, float code, float grad_correlation) {
        Vec* to = &grad_weights_[m * box_];
        const int bottom = y + int(tiling_.kernel_height), right = x + vectors_ * LANES;
        for (int layer = 0; layer < tiling_.layers; ++layer)
            for (int row = y; row < bottom; ++row)
                for (int column = x; column < right; column += LANES)
                    *to++ += code * load(&grad_synthesis_[layer].at[row][column]) +
                             grad_correlation * load(&pull_[layer].at[row][column]);
    }
};

// Tiles are computed side by side and summed in order, so the thread count changes no result.
inline void pull_back(const Tiling& tiling, const Filters& filters, const Pullback& io,
                      int threads) {
    const std::vector<Tile> tiles = tiling.tiles(io.batch);
    const size_t wave = std::min<size_t>(4 * threads, tiles.size());
    std::vector<TileGradients> shares(wave, TileGradients(tiling, filters, io));
    for (size_t first = 0; first < tiles.size(); first += wave) {
        const size_t count = std::min(wave, tiles.size() - first);
        run_tasks(count, threads, [&](int64_t i, int) { shares[i].compute(tiles[first + i]); });
        for (size_t i = 0; i < count; ++i) shares[i].add_to_totals(tiles[first + i]);
    }
}

}  // namespace csc
