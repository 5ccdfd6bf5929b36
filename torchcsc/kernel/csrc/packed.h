// Codes or anchors of one block, a tile for a group of filters, stored without their zeros.
//
// In the dense tensors the few non-zeros lie a cache miss apart, and fetching them costs more than
// all the FFTs. Packed, a photograph's codes take a few megabytes and are read in order.
#pragma once

#include <vector>

#include "fft.h"

namespace csc {

struct Packed {
    uint64_t pixels[TILE] = {};  // per row, a bit for each pixel with a non-zero
    uint64_t strips[TILE] = {};  // per row, where the tensor has non-zeros: see transfer.h
    // Both end in padding, since a Reader loads before it knows how much it needs.
    std::vector<uint16_t> lanes = std::vector<uint16_t>(1);  // per such pixel, a bit for each
    std::vector<float> values = std::vector<float>(LANES);

    size_t count() const { return values.size() - LANES; }

    void prefetch() const {
        for (int row = 0; row < TILE; row += 8) __builtin_prefetch(pixels + row);
        __builtin_prefetch(lanes.data());
        __builtin_prefetch(values.data());
    }
};

// Reader and Writer have no branches, which would be mispredicted half of the time.
class Reader {
  public:
    explicit Reader(const Packed& packed)
        : lanes_(packed.lanes.data()), values_(packed.values.data()) {}

    // The next stored pixel if `present` is 1, and zeros if it is 0.
    INLINE Vec next(uint32_t present) {
        const uint32_t chosen = *lanes_ & -present;
        const Vec pixel = expand(load(values_), chosen);
        lanes_ += present, values_ += count_lanes(chosen);
        return pixel;
    }

    // Fill in the stored pixels of a row of zeros.
    INLINE void read_row(uint64_t pixels, Vec* row) {
        for (; pixels; pixels &= pixels - 1) row[lowest_bit(pixels)] = next(1);
    }

  private:
    const uint16_t* lanes_;
    const float* values_;
};

// Room for a block with no zeros at all.
struct Buffer {
    uint16_t lanes[TILE * TILE + 1];
    float values[(TILE * TILE + 1) * LANES];
};

// Replaces a block row by row. Its old lanes and values can be read until `finish`.
class Writer {
  public:
    Writer(Buffer& buffer, Packed& packed)
        : buffer_(buffer), packed_(packed), lanes_(buffer.lanes), values_(buffer.values) {}

    // Store the non-zeros among the `valid` lanes of the pixel in column x.
    INLINE void append(int x, Vec pixel, uint32_t valid) {
        const uint32_t chosen = nonzero(pixel) & valid;
        const uint64_t present = chosen != 0;
        *lanes_ = uint16_t(chosen);
        store(values_, compress(pixel, chosen));
        lanes_ += present, values_ += count_lanes(chosen);
        pixels_ |= present << x;
    }

    INLINE void end_row(int row) { packed_.pixels[row] = pixels_, pixels_ = 0; }

    INLINE void finish() {
        *lanes_ = 0;
        store(values_, Vec{});
        keep(buffer_.lanes, lanes_ + 1, packed_.lanes);
        keep(buffer_.values, values_ + LANES, packed_.values);
    }

  private:
    Buffer& buffer_;
    Packed& packed_;
    uint16_t* lanes_;
    float* values_;
    uint64_t pixels_ = 0;

    // Early iterations are far denser than late ones, so spare room is given back.
    template <class T>
    static void keep(const T* first, const T* last, std::vector<T>& to) {
        const size_t size = last - first;
        if (size > to.capacity() || 2 * size < to.capacity()) {
            std::vector<T> resized;
            resized.reserve(size + size / 8);
            to.swap(resized);
        }
        to.assign(first, last);
    }
};

}  // namespace csc
