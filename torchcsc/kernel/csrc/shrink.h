// Correlation, soft thresholding and relaxation, for one tile and one group of filters.
//
// A strip is LANES neighbouring codes of one filter. A row of a tile has at most 64 strips over a
// group, so one word holds a bit for each: bit x + lane is the strip that starts at column x.
// Strips that are zero and stay zero, which is most of them, are neither read nor written.
#pragma once

#include <cfloat>

#include "tiling.h"

namespace csc {

// An anchor whose code is zero decays geometrically. Below this share of the threshold it is zero.
constexpr float NEGLIGIBLE = 1e-5f;

// The strips of one row that may hold a non-zero.
struct Occupancy {
    uint64_t anchors = ~uint64_t{0}, codes = ~uint64_t{0};
};

// The strips with a non-zero code, as the synthesis takes them.
struct Survivors {
    struct Place {
        uint16_t nonzero;
        uint8_t row, bit;
    };

    int count;
    Place places[TILE * TILE + 1];
    Vec values[TILE * TILE + 1];
};

// One tile's view of the arguments, for one group.
struct Block {
    const Tiling& tiling;
    const Tile& tile;
    int lanes;
    float *codes, *anchor;  // at the tile's first code of the group's first filter
    Vec gain, threshold;
    float relaxation;
    bool nonnegative;
    Occupancy* occupancy;  // one per row

    int64_t offset(int row, int bit) const {
        return (bit & (LANES - 1)) * tiling.volume + row * tiling.pitch + (bit & -LANES);
    }

    // The bits of a row that stand for real strips.
    uint64_t strips(int row) const {
        uint64_t bits = 0;
        for (int x = 0; x < tiling.columns(tile, row); x += LANES) {
            bits |= ((uint64_t{1} << lanes) - 1) << x;
        }
        return bits;
    }
};

// The strips in use are scattered over memory where no hardware prefetcher finds them. They are
// requested a few at a time during the column pass, whose arithmetic hides the wait.
class Prefetcher {
  public:
    void plan(const Block& block) {
        count_ = next_ = 0;
        for (int row = 0; row < block.tile.rows; ++row) {
            const Occupancy& used = block.occupancy[row];
            const uint64_t strips = block.strips(row);
            for (uint64_t bits = (used.anchors | used.codes) & strips; bits; bits &= bits - 1) {
                const int bit = lowest_bit(bits);
                const int64_t offset = block.offset(row, bit);
                strips_[count_++] = block.anchor + offset;
                strips_[count_] = block.codes + offset;
                count_ += used.codes >> bit & 1;
            }
        }
    }

    int count() const { return count_; }

    INLINE void request(int strips) {
        for (const int end = std::min(next_ + strips, count_); next_ < end; ++next_) {
            __builtin_prefetch(strips_[next_], 0, 2);
            __builtin_prefetch(strips_[next_] + LANES - 1, 0, 2);
        }
    }

  private:
    int count_, next_;
    const float* strips_[2 * TILE * TILE + 1];
};

// Multiply the windows' spectra by the conjugates of the filters', and take the column pass back.
inline void correlate_columns(const Spectrum* windows, const Spectra* filters, int layers,
                              Prefetcher& prefetcher, HalfTransformed& half) {
    const int share = int(divide_up(prefetcher.count(), COLUMNS * 8));
    for (int column = 0; column < COLUMNS; ++column) {
        const auto product = [&](int layer, int k) {
            const int bin = column * TILE + k;
            const Complex window{broadcast(windows[layer].re[bin]), broadcast(windows[layer].im[bin])};
            return window * conjugate(filters[layer].bin[bin]);
        };
        if (layers == 1) {
            inverse_column([&](int k) { if (k < 8) prefetcher.request(share); return product(0, k); }, column, half);
            continue;
        }
        Complex total[TILE];
        for (int k = 0; k < TILE; ++k) total[k] = product(0, k);
        for (int layer = 1; layer < layers; ++layer) {
            for (int k = 0; k < TILE; ++k) total[k] = total[k] + product(layer, k);
        }
        inverse_column([&](int k) { if (k < 8) prefetcher.request(share); return total[k]; }, column, half);
    }
}

// The filters whose scaled correlation passes the threshold on any of LANES pixels.
INLINE uint64_t passing(const Block& block, const Vec* pixels) {
    // Compared as integers, non-negative floats keep their order and a NaN is the largest.
    const Bits sign = (Bits)block.gain & INT32_MIN;
    const int32_t kept = block.nonnegative ? -1 : INT32_MAX;
    Bits peak = {};
    UNROLL for (int x = 0; x < LANES; ++x) {
        const Bits value = ((Bits)pixels[x] ^ sign) & kept;
        peak = value > peak ? value : peak;
    }
    return exceeding((Vec)peak * magnitude(block.gain), block.threshold);
}

// Update one row of codes and anchors from its correlations, a vector of filters per pixel.
inline void shrink_row(const Block& block, int row, Vec* correlation, Vec* change,
                       Survivors& survivors) {
    const int columns = block.tiling.columns(block.tile, row);
    const Occupancy before = block.occupancy[row];
    uint64_t active = 0;
    for (int x = 0; x < columns; x += LANES) {
        const uint64_t used = (before.anchors | before.codes) >> x;
        const uint64_t filters = (passing(block, correlation + x) | used) & ((1u << block.lanes) - 1);
        if (filters) transpose(correlation + x);
        active |= filters << x;
    }

    Occupancy after{0, 0};
    int count = survivors.count;
    const float overshoot = block.relaxation - 1;
    for (; active; active &= active - 1) {
        const int bit = lowest_bit(active), lane = bit & (LANES - 1);
        const int width = std::min(LANES, columns - (bit & -LANES));
        const int64_t offset = block.offset(row, bit);
        const Vec upper = broadcast(block.threshold[lane]);
        const Vec lower = block.nonnegative ? broadcast(-INFINITY) : -upper;

        const Vec anchor = load_first(block.anchor + offset, width);
        const Vec target = keep_first(anchor + block.gain[lane] * correlation[bit], width);
        const Vec capped = target < upper ? target : upper;
        const Vec code = target - (capped > lower ? capped : lower);
        const Vec step = code - anchor;
        Vec relaxed = code + overshoot * step;
        const Vec negligible = code == 0 ? upper * NEGLIGIBLE + FLT_MIN : Vec{};
        relaxed = magnitude(relaxed) < negligible ? Vec{} : relaxed;
        change[lane] += step * step;

        // Selections, since a branch here would be mispredicted half of the time.
        const uint64_t alive = nonzero(code), any = alive != 0;
        float* const destinations[] = {block.anchor, block.codes};
        store_first(destinations[any | (before.codes >> bit & 1)] + offset, code, width);
        store_first(block.anchor + offset, relaxed, width);
        after.codes |= any << bit;
        after.anchors |= uint64_t(nonzero(relaxed) != 0) << bit;
        survivors.places[count] = {uint16_t(alive), uint8_t(row), uint8_t(bit)};
        survivors.values[count] = code;
        count += int(any);
    }
    survivors.count = count;
    block.occupancy[row] = after;
}

// Finish the inverse transform two rows at a time and shrink them while they are in the nearest
// cache. Writes each filter's squared change to `change`.
inline void shrink_rows(const Block& block, const HalfTransformed& half, Survivors& survivors,
                        float* change) {
    Vec squares[LANES] = {};
    survivors.count = 0;
    for (int first = 0; first < block.tile.rows; first += 2) {
        RowPair pair;
        inverse_rows(half, first, pair);
        for (int i = 0; i < 2 && first + i < block.tile.rows; ++i) {
            shrink_row(block, first + i, pair.row[i], squares, survivors);
        }
    }
    store_first(change, sum_each(squares), block.lanes);
}

}  // namespace csc
