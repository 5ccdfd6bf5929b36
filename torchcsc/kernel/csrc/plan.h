// The state of one solve, and the order and threading of a step.
//
// Tiles go through in waves, which bounds the workspace. A tile's result depends on no other tile,
// and tiles are summed in a fixed order, so neither waves, threads nor batch mates change a bit.
#pragma once

#ifdef _OPENMP
#include <omp.h>
#endif

#include "synthesis.h"

namespace csc {

// Mirrored by `Step` in abi.py.
struct Step {
    float *codes, *anchor;
    const float *pull, *gain, *threshold;
    float *synthesis, *change;
    int64_t batch, codes_stride, anchor_stride;
    int64_t nonnegative;
    int64_t fresh;  // nothing is known of what codes and anchor hold
    int64_t threads;
    double relaxation;
};

struct Scratch {
    HalfTransformed half;
    Survivors survivors;
    Prefetcher prefetcher;
};

class Plan {
  public:
    Plan(const Shape& shape, const float* weights) : tiling_(shape), filters_(tiling_, weights) {}

    void run(const Step& step) {
        if (step.fresh) start(step);
        while (scratch_.size() < size_t(step.threads)) scratch_.emplace_back(new Scratch);
        std::fill_n(step.synthesis, step.batch * tiling_.channels * tiling_.volume, 0.0f);
        std::fill_n(step.change, step.batch * tiling_.filters, 0.0f);
        for (first_ = 0; first_ < int64_t(tiles_.size()); first_ += wave_) {
            count_ = std::min<int64_t>(wave_, tiles_.size() - first_);
            transform_windows(step);
            shrink_tiles(step);
            invert_dense_tiles(step);
            gather(step);
        }
    }

  private:
    // Windows in a wave, for each thread: about 5 MB of workspace.
    static constexpr int64_t WINDOWS_PER_THREAD = 96;
    // Neighbouring tiles that take each group in turn, while its spectra are in cache.
    static constexpr int64_t TILES_PER_TASK = 4;

    const Tiling tiling_;
    const Filters filters_;
    std::vector<Tile> tiles_;
    std::vector<Occupancy> occupancy_;  // [tile][group][row]
    std::vector<std::unique_ptr<Scratch>> scratch_;

    // The current wave: tiles first_ to first_ + count_.
    int64_t wave_ = 0, first_ = 0, count_ = 0;
    std::unique_ptr<Spectrum[]> windows_, sums_;  // [tile][layer]
    std::unique_ptr<Patch[]> patches_;            // [tile][layer]
    std::vector<char> dense_;                     // [tile]: whether its sums are in use
    std::vector<float> change_;                   // [tile][filter]

    void start(const Step& step) {
        tiles_ = tiling_.tiles(step.batch);
        occupancy_.assign(tiles_.size() * filters_.groups * tiling_.step_y, Occupancy{});
        const int64_t per_thread = std::max(WINDOWS_PER_THREAD / tiling_.layers, TILES_PER_TASK);
        wave_ = std::min<int64_t>(per_thread * step.threads, tiles_.size());
        windows_.reset(new Spectrum[wave_ * tiling_.layers]);
        sums_.reset(new Spectrum[wave_ * tiling_.layers]);
        patches_.reset(new Patch[wave_ * tiling_.layers]);
        dense_.resize(wave_);
        change_.resize(wave_ * tiling_.filters);
    }

    // Call work(first, count, scratch) over `total` items, `size` at a time. It must not throw.
    template <class Work>
    void in_parallel(const Step& step, int64_t total, int64_t size, Work work) {
#ifdef _OPENMP
        if (step.threads > 1 && total > size) {
#pragma omp parallel for schedule(dynamic) num_threads(step.threads)
            for (int64_t first = 0; first < total; first += size) {
                work(first, int(std::min(size, total - first)), *scratch_[omp_get_thread_num()]);
            }
            return;
        }
#endif
        for (int64_t first = 0; first < total; first += size) {
            work(first, int(std::min(size, total - first)), *scratch_[0]);
        }
    }

    void transform_windows(const Step& step) {
        const int layers = tiling_.layers;
        in_parallel(step, count_ * layers, LANES, [&](int64_t first, int lanes, Scratch& scratch) {
            const auto read = [&](int lane, int y, float* row) {
                const int window = int(first) + lane;
                const Tile& tile = tiles_[first_ + window / layers];
                tiling_.window_row(tile, window % layers, y, [&](int64_t from, int x, int length) {
                    std::memcpy(row + x, step.pull + from, length * sizeof(float));
                });
            };
            forward_rows(read, lanes, TILE, scratch.half);
            forward_columns(scratch.half, &windows_[first], lanes);
        });
    }

    void shrink_tiles(const Step& step) {
        const int64_t size = std::clamp<int64_t>(count_ / (4 * step.threads), 1, TILES_PER_TASK);
        in_parallel(step, count_, size, [&](int64_t first, int count, Scratch& scratch) {
            std::fill_n(&patches_[first * tiling_.layers], count * tiling_.layers, Patch{});
            std::fill_n(&dense_[first], count, false);
            for (int group = 0; group < filters_.groups; ++group) {
                for (int i = 0; i < count; ++i) shrink_tile(step, first + i, group, scratch);
            }
        });
    }

    Block block_of(const Step& step, int64_t index, int group) {
        const Tile& tile = tiles_[first_ + index];
        const int lanes = filters_.lanes(group);
        const int64_t offset = group * LANES * tiling_.volume + tiling_.offset(tile);
        const int64_t filter = tile.sample * tiling_.filters + group * LANES;
        return {tiling_,
                tile,
                lanes,
                step.codes + tile.sample * step.codes_stride + offset,
                step.anchor + tile.sample * step.anchor_stride + offset,
                load_first(step.gain + filter, lanes),
                load_first(step.threshold + filter, lanes),
                float(step.relaxation),
                step.nonnegative != 0,
                &occupancy_[((first_ + index) * filters_.groups + group) * tiling_.step_y]};
    }

    void shrink_tile(const Step& step, int64_t index, int group, Scratch& scratch) {
        const int layers = tiling_.layers;
        const int64_t window = index * layers;
        const Block block = block_of(step, index, group);
        const Spectra* spectra = filters_.spectra(group);
        float* change = &change_[index * tiling_.filters + group * LANES];

        scratch.prefetcher.plan(block);
        correlate_columns(&windows_[window], spectra, layers, scratch.prefetcher, scratch.half);
        shrink_rows(block, scratch.half, scratch.survivors, change);

        if (stamping_is_cheaper(scratch.survivors, filters_.taps(group), layers)) {
            stamp(scratch.survivors, filters_.taps(group), layers, &patches_[window]);
            return;
        }
        if (!dense_[index]) std::fill_n(&sums_[window], layers, Spectrum{});
        dense_[index] = true;
        add_spectra(block, spectra, scratch.half, &sums_[window]);
    }

    void invert_dense_tiles(const Step& step) {
        std::vector<const Spectrum*> sums;
        std::vector<Patch*> patches;
        for (int64_t window = 0; window < count_ * tiling_.layers; ++window) {
            if (!dense_[window / tiling_.layers]) continue;
            sums.push_back(&sums_[window]);
            patches.push_back(&patches_[window]);
        }
        in_parallel(step, sums.size(), LANES, [&](int64_t first, int lanes, Scratch& scratch) {
            add_inverses(&sums[first], &patches[first], lanes, scratch.half);
        });
    }

    // Windows overlap within a channel of a sample only, so each of those is one thread's task.
    void gather(const Step& step) {
        const Tile* tiles = &tiles_[first_];
        const int64_t samples = tiles[count_ - 1].sample - tiles[0].sample + 1;
        const int slices = int(tiling_.kernel_depth);
        in_parallel(step, samples * tiling_.channels, 1, [&](int64_t task, int, Scratch&) {
            const int64_t sample = tiles[0].sample + task / tiling_.channels;
            const int channel = int(task % tiling_.channels);
            for (int64_t i = 0; i < count_; ++i) {
                if (tiles[i].sample != sample) continue;
                for (int layer = channel * slices; layer < (channel + 1) * slices; ++layer) {
                    const Patch& patch = patches_[i * tiling_.layers + layer];
                    overlap_add(tiling_, tiles[i], layer, patch, step.synthesis);
                }
            }
        });
        for (int64_t i = 0; i < count_; ++i) {
            float* total = step.change + tiles[i].sample * tiling_.filters;
            for (int64_t m = 0; m < tiling_.filters; ++m) total[m] += change_[i * tiling_.filters + m];
        }
    }
};

}  // namespace csc
