// A tile's share of Dy: filters stamped one code at a time, or FFTs where the codes are dense.
#pragma once

#include "filters.h"
#include "packed.h"

namespace csc {

// One window of the synthesis. The margin takes the zeros that pad a filter's last vector.
struct alignas(Vec) Patch {
    static constexpr int PITCH = TILE + LANES;
    float at[TILE][PITCH];
};

// Costs, in vectors of taps stamped.
constexpr int COST_OF_CODE = 6, COST_OF_TRANSFORM = 18000, COST_OF_LAYER = 4000;

inline bool stamping_is_cheaper(const Packed& codes, const Taps* taps, int lanes, int layers) {
    size_t size = 0;
    for (int lane = 0; lane < lanes; ++lane) size += taps[lane].values.size();
    const size_t cost = codes.count * (COST_OF_CODE + size / lanes);
    return cost < size_t(COST_OF_TRANSFORM + COST_OF_LAYER * layers);
}

// Add a filter, times its code, at pixel (y, x).
INLINE void stamp(const Taps& taps, float code, int y, int x, int layers, Patch* patches) {
    const int rows = taps.rows, vectors = taps.vectors, top = y + taps.top, left = x + taps.left;
    const Vec* tap = taps.values.data();
    for (int layer = 0; layer < layers; ++layer) {
        for (int v = 0; v < vectors; ++v) {
            float* to = &patches[layer].at[top][left + v * LANES];
            for (int row = 0; row < rows; ++row, to += Patch::PITCH) {
                store(to, load(to) + code * *tap++);
            }
        }
    }
}

inline void stamp_all(const Packed& codes, int rows, const Taps* taps, int layers, Patch* patches) {
    const uint16_t* lanes = codes.lanes();
    const float* value = codes.values();
    for (int y = 0; y < rows; ++y)
        for (uint64_t pixels = codes.pixels[y]; pixels; pixels &= pixels - 1)
            for (uint32_t filters = *lanes++; filters; filters &= filters - 1)
                stamp(taps[lowest_bit(filters)], *value++, y, lowest_bit(pixels), layers, patches);
}

// Add the spectrum of a block's synthesis to `sums`, one per layer.
inline void add_spectra(const Packed& packed, const Spectra* filters, int layers,
                        HalfTransformed& half, Spectrum* sums) {
    Reader reader(packed);
    for (int first = 0; first < TILE; first += 2) {
        if (!(packed.pixels[first] | packed.pixels[first + 1])) {
            std::memset(half.at[first], 0, 2 * sizeof half.at[first]);
            continue;
        }
        RowPair pair = {};
        for (int i = 0; i < 2; ++i) reader.read_row(packed.pixels[first + i], pair.row[i]);
        forward_rows(pair, first, half);
    }
    for (int column = 0; column < COLUMNS; ++column) {
        Complex codes[TILE];
        forward_column(half, column, codes);
        for (int layer = 0; layer < layers; ++layer) {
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
            const float* from = &patch.at[y][column];
            float* to = signal + offset;
            int x = 0;
            for (; x + LANES <= length; x += LANES) store(to + x, load(to + x) + load(from + x));
            for (; x < length; ++x) to[x] += from[x];
        });
    }
}

}  // namespace csc
