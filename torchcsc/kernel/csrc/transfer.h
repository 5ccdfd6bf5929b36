// Copying codes between packed blocks and ordinary tensors.
//
// A strip is LANES neighbouring entries of one map. A row of a block has at most 64, so one word
// holds a bit for each: bit x + lane is that filter's strip from column x. Strips that are zero in
// the tensor and stay zero, which is most of them, are not written.
#pragma once

#include "packed.h"
#include "tiling.h"

namespace csc {

// A block's place in a tensor.
struct Region {
    const Tiling& tiling;
    const Tile& tile;
    int lanes;
    float* corner;

    float* at(int lane, int row, int x) const {
        return corner + lane * tiling.volume + row * tiling.pitch + x;
    }
};

// Find a tensor's non-zeros. It goes map by map, which reads memory nearly in order.
inline void find_strips(const Region& region, uint64_t* strips) {
    std::fill_n(strips, TILE, 0);
    for (int lane = 0; lane < region.lanes; ++lane) {
        for (int row = 0; row < region.tile.rows; ++row) {
            const int columns = region.tiling.columns(region.tile, row);
            for (int x = 0; x < columns; x += LANES) {
                const Vec strip = load_first(region.at(lane, row, x), std::min(LANES, columns - x));
                strips[row] |= uint64_t(nonzero(strip) != 0) << (x + lane);
            }
        }
    }
}

inline void pack(const Region& region, Buffer& buffer, Packed& packed) {
    find_strips(region, packed.strips);
    Writer writer(buffer, packed);
    for (int row = 0; row < region.tile.rows; ++row) {
        const int columns = region.tiling.columns(region.tile, row);
        for (int x = 0; x < columns; x += LANES) {
            uint32_t filters = packed.strips[row] >> x & ALL_LANES;
            if (!filters) continue;
            const int width = std::min(LANES, columns - x);
            Vec square[LANES] = {};
            for (; filters; filters &= filters - 1) {
                const int lane = lowest_bit(filters);
                square[lane] = load_first(region.at(lane, row, x), width);
            }
            transpose(square);
            for (int i = 0; i < width; ++i) writer.append(x + i, square[i], ALL_LANES);
        }
        writer.end_row(row);
    }
    writer.finish();
}

// Copy a block with its zeros, as a vector for each pixel, in rows of `step_x`.
inline void copy_pixels(const Region& region, Vec* pixels) {
    for (int row = 0; row < region.tile.rows; ++row, pixels += region.tiling.step_x) {
        const int columns = region.tiling.columns(region.tile, row);
        for (int x = 0; x < columns; x += LANES) {
            const int width = std::min(LANES, columns - x);
            Vec square[LANES] = {};
            for (int lane = 0; lane < region.lanes; ++lane)
                square[lane] = load_first(region.at(lane, row, x), width);
            transpose(square);
            std::copy_n(square, width, pixels + x);
        }
    }
}

inline void unpack(Packed& packed, const Region& region) {
    Reader reader(packed);
    for (int row = 0; row < region.tile.rows; ++row) {
        const int columns = region.tiling.columns(region.tile, row);
        uint64_t strips = 0;
        for (int x = 0; x < columns; x += LANES) {
            const uint32_t pixels = packed.pixels[row] >> x & ALL_LANES;
            const uint32_t stale = packed.strips[row] >> x & ALL_LANES;
            if (!(pixels | stale)) continue;
            Vec square[LANES] = {};
            reader.read_row(pixels, square);
            Bits any = {};
            UNROLL for (int i = 0; i < LANES; ++i) any |= (Bits)square[i];
            const uint32_t used = nonzero((Vec)any);
            transpose(square);
            for (uint32_t filters = used | stale; filters; filters &= filters - 1) {
                const int lane = lowest_bit(filters);
                store_first(region.at(lane, row, x), square[lane], std::min(LANES, columns - x));
            }
            strips |= uint64_t(used) << x;
        }
        packed.strips[row] = strips;
    }
}

}  // namespace csc
