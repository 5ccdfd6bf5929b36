// How a circular grid is cut into tiles, for overlap-save correlation and overlap-add synthesis.
//
// A tile owns a rectangle of codes in one slice. Its window is the TILE x TILE part of the signal
// that those codes' filters reach. It has one window per layer: per channel and filter slice.
//
// A 1-D signal is folded: row y of a tile starts y * step_x samples after row 0. A long filter is
// folded the same way, and the 2-D convolution of the two is then the 1-D convolution.
#pragma once

#include <algorithm>
#include <vector>

#include "fft.h"

namespace csc {

// Mirrored by `Shape` in abi.py.
struct Shape {
    int64_t filters, channels;
    int64_t depth, height, width;
    int64_t kernel_depth, kernel_height, kernel_width;
    int64_t origin_z, origin_y, origin_x;
    int64_t folded;
};

struct Tile {
    int64_t sample, z, y, x;
    int rows;
};

INLINE int64_t wrap(int64_t index, int64_t size) {
    if (index >= 0 && index < size) return index;
    return (index % size + size) % size;
}

INLINE int64_t divide_up(int64_t a, int64_t b) { return (a + b - 1) / b; }

struct Tiling : Shape {
    int layers, step_y, step_x;
    int64_t volume;  // of the grid
    int64_t pitch;   // between the rows of a tile

    explicit Tiling(const Shape& shape)
        : Shape(shape),
          layers(int(channels * kernel_depth)),
          step_y(int(TILE + 1 - kernel_height)),
          step_x(int(folded && kernel_height > 1 ? kernel_width : TILE + 1 - kernel_width)),
          volume(depth * height * width),
          pitch(folded ? step_x : width) {
        if (folded) return;
        // Tiles of equal size share the work evenly among threads.
        step_y = int(divide_up(height, divide_up(height, step_y)));
        step_x = int(divide_up(width, divide_up(width, step_x)));
    }

    std::vector<Tile> tiles(int64_t batch) const {
        std::vector<Tile> all;
        for (int64_t sample = 0; sample < batch; ++sample)
            for (int64_t z = 0; z < depth; ++z)
                for (int64_t y = 0; y < height; y += step_y)
                    for (int64_t x = 0; x < width; x += folded ? step_x * step_y : step_x) {
                        const int64_t rows = folded ? divide_up(width - x, step_x) : height - y;
                        all.push_back({sample, z, y, x, int(std::min<int64_t>(rows, step_y))});
                    }
        return all;
    }

    // Where a tile's first code lies in a coefficient map.
    int64_t offset(const Tile& tile) const { return (tile.z * height + tile.y) * width + tile.x; }

    // How many codes a tile has in one row.
    int columns(const Tile& tile, int row) const {
        return int(std::min<int64_t>(step_x, width - tile.x - (folded ? row * step_x : 0)));
    }

    int window_rows(const Tile& tile) const { return tile.rows + int(kernel_height) - 1; }

    // Call visit(offset in the signal, column of the window, length) for each run of a window row.
    template <class Visit>
    void window_row(const Tile& tile, int layer, int row, Visit visit) const {
        const int64_t channel = tile.sample * channels + layer / int(kernel_depth);
        const int64_t z = wrap(tile.z + layer % int(kernel_depth) - origin_z, depth);
        const int64_t y = folded ? 0 : wrap(tile.y + row - origin_y, height);
        const int64_t line = ((channel * depth + z) * height + y) * width;
        int64_t x = wrap(tile.x + (folded ? row * step_x : 0) - origin_x, width);
        for (int column = 0; column < TILE; x = 0) {
            const int length = int(std::min<int64_t>(TILE - column, width - x));
            visit(line + x, column, length);
            column += length;
        }
    }
};

}  // namespace csc
