// The state of one solve, and the order and threading of a step.
//
// Tiles go through in waves, which bounds the workspace. A tile's result depends on no other tile,
// and tiles are summed in a fixed order, so results do not depend on waves, threads or batches.
#pragma once

#include "shrink.h"
#include "synthesis.h"
#include "tasks.h"
#include "transfer.h"

namespace csc {

// Mirrored by `Step` in abi.py.
struct Step {
    const float *pull, *gain;
    const float* threshold;  // one for each map, or null for those that `read_thresholds` was given
    float *synthesis, *change;
    double relaxation;
    int64_t nonnegative;
};

// Mirrored by `Maps` in abi.py: codes, anchors or thresholds as a (batch, filters, *grid) tensor.
struct Maps {
    float* data;
    int64_t sample_stride;
};

enum Kind { CODES, ANCHORS };

struct Scratch {
    HalfTransformed half;
    Buffer buffers[2];  // by Kind
};

class Plan {
  public:
    Plan(const Shape& shape, const float* weights) : tiling_(shape), filters_(tiling_, weights) {}

    const Tiling& tiling() const { return tiling_; }
    const Filters& filters() const { return filters_; }

    // Start over with a batch of zeros.
    void reset(int64_t batch) {
        batch_ = batch;
        tiles_ = tiling_.tiles(batch);
        for (Blocks& blocks : blocks_) blocks.reset(tiles_.size() * filters_.groups, pixels());
    }

    void read(Kind kind, const Maps& maps, int threads) {
        each_block(maps, threads, [&](const Region& region, int64_t block, Scratch& own) {
            pack(region, own.buffers[kind], blocks_[kind][block]);
        });
    }

    // `maps` must hold what was last read from it or written to it.
    void write(Kind kind, const Maps& maps, int threads) {
        each_block(maps, threads, [&](const Region& region, int64_t block, Scratch&) {
            unpack(blocks_[kind][block], region);
        });
    }

    // Keep a threshold for each code, in the order in which a step needs them.
    void read_thresholds(const Maps& maps, int threads) {
        thresholds_.reset();
        thresholds_.reset(new Vec[tiles_.size() * filters_.groups * pixels()]);
        each_block(maps, threads, [&](const Region& region, int64_t block, Scratch&) {
            copy_pixels(region, &thresholds_[block * pixels()]);
        });
    }

    void advance(const Step& step, int threads) {
        use_threads(threads);
        size_wave();
        std::fill_n(step.synthesis, batch_ * tiling_.channels * tiling_.volume, 0.0f);
        std::fill_n(step.change, batch_ * tiling_.filters, 0.0f);
        for (first_ = 0; first_ < int64_t(tiles_.size()); first_ += wave_) {
            count_ = std::min<int64_t>(wave_, tiles_.size() - first_);
            transform_windows(step);
            shrink_tiles(step);
            invert_dense_tiles();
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
    int64_t batch_ = 0;
    std::vector<Tile> tiles_;
    Blocks blocks_[2];                   // [Kind][tile][group]
    std::unique_ptr<Vec[]> thresholds_;  // [tile][group][pixel]
    int threads_ = 1;
    std::vector<std::unique_ptr<Scratch>> scratch_;

    // The current wave: tiles first_ to first_ + count_.
    int64_t wave_ = 0, first_ = 0, count_ = 0;
    std::unique_ptr<Spectrum[]> windows_, sums_;  // [tile][layer]
    std::unique_ptr<Patch[]> patches_;            // [tile][layer]
    std::vector<char> dense_;                     // [tile]: whether its sums are in use
    std::vector<float> change_;                   // [tile][filter]

    // The most that a tile has.
    size_t pixels() const {
        return std::min<int64_t>(tiling_.step_y * tiling_.step_x, tiling_.volume);
    }

    void use_threads(int threads) {
        threads_ = threads;
        while (int(scratch_.size()) < threads) scratch_.emplace_back(new Scratch);
    }

    void size_wave() {
        const int64_t per_thread = std::max(WINDOWS_PER_THREAD / tiling_.layers, TILES_PER_TASK);
        const int64_t wave = std::min<int64_t>(per_thread * threads_, tiles_.size());
        if (wave <= wave_) return;
        windows_.reset(new Spectrum[wave * tiling_.layers]);
        sums_.reset(new Spectrum[wave * tiling_.layers]);
        patches_.reset(new Patch[wave * tiling_.layers]);
        dense_.resize(wave);
        change_.resize(wave * tiling_.filters);
        wave_ = wave;
    }

    // Call work(first, count, scratch) over `total` items, `size` at a time.
    template <class Work>
    void in_parallel(int64_t total, int64_t size, Work work) {
        run_tasks(divide_up(total, size), threads_, [&](int64_t task, int thread) {
            work(task * size, int(std::min(size, total - task * size)), *scratch_[thread]);
        });
    }

    // Group by group, so that neighbouring tasks touch neighbouring memory.
    template <class Work>
    void each_block(const Maps& maps, int threads, Work work) {
        use_threads(threads);
        const int64_t tiles = tiles_.size();
        in_parallel(tiles * filters_.groups, 16, [&](int64_t first, int count, Scratch& scratch) {
            for (int64_t i = first; i < first + count; ++i) {
                const int group = int(i / tiles);
                const Tile& tile = tiles_[i % tiles];
                float* corner = maps.data + tile.sample * maps.sample_stride +
                                group * LANES * tiling_.volume + tiling_.offset(tile);
                work(Region{tiling_, tile, filters_.lanes(group), corner},
                     i % tiles * filters_.groups + group, scratch);
            }
        });
    }

    void transform_windows(const Step& step) {
        const int layers = tiling_.layers;
        in_parallel(count_ * layers, LANES, [&](int64_t first, int lanes, Scratch& scratch) {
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
        const int64_t tasks = threads_ * divide_up(count_, threads_ * TILES_PER_TASK);
        const int64_t size = divide_up(count_, tasks);
        in_parallel(count_, size, [&](int64_t first, int count, Scratch& scratch) {
            std::fill_n(&patches_[first * tiling_.layers], count * tiling_.layers, Patch{});
            std::fill_n(&dense_[first], count, false);
            for (int group = 0; group < filters_.groups; ++group) {
                for (int i = 0; i < count; ++i) shrink_tile(step, first + i, group, scratch);
            }
        });
    }

    void shrink_tile(const Step& step, int64_t index, int group, Scratch& scratch) {
        const Tile& tile = tiles_[first_ + index];
        const int layers = tiling_.layers, lanes = filters_.lanes(group);
        const int64_t window = index * layers, block = (first_ + index) * filters_.groups + group;
        const int64_t filter = tile.sample * tiling_.filters + group * LANES;
        Packed &codes = blocks_[CODES][block], &anchors = blocks_[ANCHORS][block];
        Vec constant[TILE];
        Shrinkage shrinkage{load_first(step.gain + filter, lanes), constant, 0, lanes,
                            float(step.relaxation), step.nonnegative != 0};
        if (step.threshold) {
            std::fill_n(constant, TILE, load_first(step.threshold + filter, lanes));
        } else {
            shrinkage.thresholds = &thresholds_[block * pixels()];
            shrinkage.pitch = tiling_.step_x;
        }

        correlate_columns(&windows_[window], filters_.spectra(group), layers, scratch.half);
        const Vec change = shrink_rows(tiling_, tile, scratch.half, shrinkage,
                                       Writer(scratch.buffers[CODES], codes),
                                       Writer(scratch.buffers[ANCHORS], anchors), anchors);
        store_first(&change_[index * tiling_.filters + group * LANES], change, lanes);

        if (stamping_is_cheaper(codes, filters_.taps(group), lanes, layers)) {
            stamp_all(codes, tile.rows, filters_.taps(group), layers, &patches_[window]);
            return;
        }
        if (!dense_[index]) std::fill_n(&sums_[window], layers, Spectrum{});
        dense_[index] = true;
        add_spectra(codes, filters_.spectra(group), layers, scratch.half, &sums_[window]);
    }

    void invert_dense_tiles() {
        std::vector<const Spectrum*> sums;
        std::vector<Patch*> patches;
        for (int64_t window = 0; window < count_ * tiling_.layers; ++window) {
            if (!dense_[window / tiling_.layers]) continue;
            sums.push_back(&sums_[window]);
            patches.push_back(&patches_[window]);
        }
        in_parallel(sums.size(), LANES, [&](int64_t first, int lanes, Scratch& scratch) {
            add_inverses(&sums[first], &patches[first], lanes, scratch.half);
        });
    }

    // Windows overlap within a channel of a sample only, so each of those is one thread's task.
    void gather(const Step& step) {
        const Tile* tiles = &tiles_[first_];
        const int64_t samples = tiles[count_ - 1].sample - tiles[0].sample + 1;
        const int slices = int(tiling_.kernel_depth);
        in_parallel(samples * tiling_.channels, 1, [&](int64_t task, int, Scratch&) {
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
            const float* part = &change_[i * tiling_.filters];
            for (int64_t m = 0; m < tiling_.filters; ++m) total[m] += part[m];
        }
    }
};

}  // namespace csc
