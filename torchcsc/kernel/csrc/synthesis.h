// A tile's share of Dy: filters stamped one code at a time, or FFTs where the codes are dense.
#pragma once

#include "filters.h"
#include "shrink.h"

namespace csc {

// One window of the synthesis. The margin takes the zeros that pad a filter's last vector.
struct alignas(Vec) Patch {
    static constexpr int PITCH = TILE + LANES;
    float at[TILE][PITCH];
};

// Costs, in vectors of taps stamped.
constexpr int COST_OF_CODE = 6, COST_OF_TRANSFORM = 14000, COST_OF_LAYER = 3000;

inline bool stamping_is_cheaper(const Survivors& survivors, const Taps* taps, int layers) {
    int64_t cost = 0;
    for (int i = 0; i < survivors.count; ++i) {
        const Survivors::Place& place = survivors.places[i];
        const int64_t each = COST_OF_CODE + taps[place.bit % LANES].values.size();
        cost += __builtin_popcount(place.nonzero) * each;
    }
    return cost < COST_OF_TRANSFORM + int64_t(COST_OF_LAYER) * layers;
}

inline void stamp(const Survivors& survivors, const Taps* group, int layers, Patch* patches) {
    for (int i = 0; i < survivors.count; ++i) {
        const Survivors::Place place = survivors.places[i];
        const Taps& taps = group[place.bit % LANES];
        const int rows = taps.rows, vectors = taps.vectors;
        const int top = place.row + taps.top, left = (place.bit & -LANES) + taps.left;
        for (uint64_t bits = place.nonzero; bits; bits &= bits - 1) {
            const int x = lowest_bit(bits);
            const float code = survivors.values[i][x];
            const Vec* tap = taps.values.data();
            for (int layer = 0; layer < layers; ++layer)
                for (int y = 0; y < rows; ++y)
                    for (int v = 0; v < vectors; ++v) {
                        float* to = &patches[layer].at[top + y][left + x + v * LANES];
                        store(to, load(to) + code * *tap++);
                    }
        }
    }
}

// Add the spectrum of a block's synthesis to `sums`, one per layer.
inline void add_spectra(const Block& block, const Spectra* filters, HalfTransformed& half,
                        Spectrum* sums) {
    const auto read = [&](int lane, int y, float* row) {
        const float* codes = block.codes + block.offset(y, lane);
        const int columns = block.tiling.columns(block.tile, y);
        for (int x = 0; x < columns; x += LANES) {
            store(row + x, load_first(codes + x, std::min(LANES, columns - x)));
        }
    };
    forward_rows(read, block.lanes, block.tile.rows, half);
    for (int column = 0; column < COLUMNS; ++column) {
        Complex codes[TILE];
        forward_column(half, column, codes);
        for (int layer = 0; layer < block.tiling.layers; ++layer) {
            for (int k = 0; k < TILE; k += LANES) {
                const int bin = column * TILE + k;
                Vec re[LANES], im[LANES];
                UNROLL for (int i = 0; i < LANES; ++i) {
                    const Complex product = codes[k + i] * filters[layer].bin[bin + i];
                    re[i] = product.re, im[i] = product.im;
                }
                store(sums[layer].re + bin, load(sums[layer].re + bin) + sum_each(re));
                store(sums[layer].im + bin, load(sums[layer].im + bin) + sum_each(im));
            }
        }
    }
}

// Add the inverse transform of each of `lanes` spectra to its patch.
inline void add_inverses(const Spectrum* const* spectra, Patch* const* patches, int lanes,
                         HalfTransformed& half) {
    inverse_columns(spectra, lanes, half);
    for (int first = 0; first < TILE; first += 2) {
        RowPair pair;
        inverse_rows(half, first, pair);
        for (int i = 0; i < 2; ++i) {
            for (int x = 0; x < TILE; x += LANES) {
                transpose(pair.row[i] + x);
                for (int lane = 0; lane < lanes; ++lane) {
                    float* to = &patches[lane]->at[first + i][x];
                    store(to, load(to) + pair.row[i][x + lane]);
                }
            }
        }
    }
}

inline void overlap_add(const Tiling& tiling, const Tile& tile, int layer, const Patch& patch,
                        float* signal) {
    for (int y = 0; y < tiling.window_rows(tile); ++y) {
        tiling.window_row(tile, layer, y, [&](int64_t offset, int column, int length) {
            for (int x = 0; x < length; x += LANES) {
                const int count = std::min(LANES, length - x);
                float* to = signal + offset + x;
                store_first(to, load_first(to, count) + load(&patch.at[y][column + x]), count);
            }
        });
    }
}

}  // namespace csc
