// Correlation, soft thresholding and relaxation, for one tile and one group of filters.
#pragma once

#include <cfloat>

#include "packed.h"
#include "tiling.h"

namespace csc {

// An anchor whose code is zero decays geometrically. Below this share of the threshold it is zero.
constexpr float NEGLIGIBLE = 1e-5f;

struct Shrinkage {
    Vec gain;
    const Vec* thresholds;  // one for each pixel
    int pitch;              // between their rows; 0 if all rows are alike
    int lanes;
    float relaxation;
    bool nonnegative;
};

// Multiply the windows' spectra by the conjugates of the filters', and take the column pass back.
inline void correlate_columns(const Spectrum* windows, const Spectra* filters, int layers,
                              HalfTransformed& half) {
    for (int column = 0; column < COLUMNS; ++column) {
        const auto product = [&](int layer, int k) {
            const int bin = column * TILE + k;
            return broadcast(windows[layer].re[bin], windows[layer].im[bin]) *
                   conjugate(filters[layer].bin[bin]);
        };
        if (layers == 1) {
            inverse_column([&](int k) { return product(0, k); }, column, half);
            continue;
        }
        Complex total[TILE];
        for (int k = 0; k < TILE; ++k) total[k] = product(0, k);
        for (int layer = 1; layer < layers; ++layer) {
            for (int k = 0; k < TILE; ++k) total[k] = total[k] + product(layer, k);
        }
        inverse_column([&](int k) { return total[k]; }, column, half);
    }
}

// A bit for each pixel at which some filter's correlation alone passes the threshold.
INLINE uint64_t passing(const Vec* correlation, const Vec* thresholds, int columns,
                        const Shrinkage& shrinkage) {
    const int32_t kept = shrinkage.nonnegative ? -1 : INT32_MAX;
    uint64_t pixels = 0;
    UNROLL for (int x = columns - 1; x >= 0; --x) {
        const Vec size = (Vec)((Bits)(shrinkage.gain * correlation[x]) & kept);
        pixels += pixels + (exceeding(size, thresholds[x]) != 0);
        __builtin_prefetch(thresholds + x + 3 * shrinkage.pitch);  // They are not in cache.
    }
    return pixels;
}

// Finish the inverse transform two rows at a time, and shrink them while they are in the nearest
// cache. Returns each filter's squared change.
inline Vec shrink_rows(const Tiling& tiling, const Tile& tile, const HalfTransformed& half,
                       const Shrinkage shrinkage, Writer codes, Writer anchors,
                       const Packed& old_anchors) {
    const float overshoot = shrinkage.relaxation - 1;
    const uint32_t valid = (1u << shrinkage.lanes) - 1;
    Reader old(old_anchors);
    RowPair pair;
    Vec change = {};
    for (int row = 0; row < tile.rows; ++row) {
        if (row % 2 == 0) inverse_rows(half, row, pair);
        const Vec* correlation = pair.row[row % 2];
        const Vec* thresholds = shrinkage.thresholds + row * shrinkage.pitch;
        const int columns = tiling.columns(tile, row);
        const uint64_t anchored = old_anchors.pixels[row];
        uint64_t active = anchored | passing(correlation, thresholds, columns, shrinkage);
        for (; active; active &= active - 1) {
            const int x = lowest_bit(active);
            const Vec upper = thresholds[x], negligible = upper * NEGLIGIBLE + FLT_MIN;
            const Vec lower = shrinkage.nonnegative ? broadcast(-INFINITY) : -upper;
            const Vec anchor = old.next(anchored >> x & 1);
            const Vec target = anchor + shrinkage.gain * correlation[x];
            const Vec capped = target < upper ? target : upper;
            const Vec code = target - (capped > lower ? capped : lower);
            const Vec step = code - anchor;
            const Vec relaxed = code + overshoot * step;
            change += step * step;
            codes.append(x, code, valid);
            const uint32_t worthwhile = nonzero(code) | exceeding(magnitude(relaxed), negligible);
            anchors.append(x, relaxed, valid & worthwhile);
        }
        codes.end_row(row), anchors.end_row(row);
    }
    codes.finish(), anchors.finish();
    return change;
}

}  // namespace csc
