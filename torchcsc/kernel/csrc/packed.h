// Codes or anchors of one block, a tile for a group of filters, stored without their zeros.
//
// In the dense tensors the few non-zeros lie a cache miss apart, and fetching them costs more than
// all the FFTs. Packed, a photograph's codes take a few megabytes and are read in order.
#pragma once

#include <new>

#include "fft.h"
#include "pages.h"

namespace csc {

// The head of a block, valid when all zero. In memory it is followed by `lanes`, a bit for each
// non-zero of each stored pixel, and then by the `values`.
struct Packed {
    uint64_t pixels[TILE];  // per row, a bit for each pixel with a non-zero
    uint64_t strips[TILE];  // per row, where the tensor has non-zeros: see transfer.h
    size_t stored, count;   // pixels and values

    // With a vector to spare, since a Reader loads before it knows how much it needs.
    static size_t bytes(size_t pixels) {
        return sizeof(Packed) + (pixels * (sizeof(uint16_t) + sizeof(Vec)) / 64 + 3) * 64;
    }

    const uint16_t* lanes() const { return reinterpret_cast<const uint16_t*>(this + 1); }
    const float* values() const { return reinterpret_cast<const float*>(this + 1) + lane_words(); }

    void assign(const uint16_t* lanes, const uint16_t* lanes_end, const float* values,
                const float* values_end) {
        stored = lanes_end - lanes, count = values_end - values;
        float* body = reinterpret_cast<float*>(this + 1);
        std::memcpy(body, lanes, stored * sizeof *lanes);
        std::memcpy(body + lane_words(), values, count * sizeof *values);
    }

    size_t lane_words() const { return (stored + 1) / 2; }
};

// Empty blocks, each with addresses for all its pixels, of which only the pages in use take memory.
// Blocks that grew and shrank on the heap would fragment it under torch's temporaries.
class Blocks {
  public:
    Blocks() = default;
    Blocks(const Blocks&) = delete;
    ~Blocks() { release(); }

    void reset(size_t count, size_t pixels) {
        release();
        if (count == 0) return;
        stride_ = Packed::bytes(pixels);
        bytes_ = count * stride_;
        memory_ = static_cast<char*>(map_pages(bytes_));
        if (!memory_) throw std::bad_alloc();
    }

    Packed& operator[](size_t i) { return *reinterpret_cast<Packed*>(memory_ + i * stride_); }

  private:
    char* memory_ = nullptr;
    size_t bytes_ = 0, stride_ = 0;

    void release() {
        if (memory_) unmap_pages(memory_, bytes_);
        memory_ = nullptr;
    }
};

// Reader and Writer have no branches, which would be mispredicted half of the time.
class Reader {
  public:
    explicit Reader(const Packed& packed) : lanes_(packed.lanes()), values_(packed.values()) {}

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

    INLINE void finish() { packed_.assign(buffer_.lanes, lanes_, buffer_.values, values_); }

  private:
    Buffer& buffer_;
    Packed& packed_;
    uint16_t* lanes_;
    float* values_;
    uint64_t pixels_ = 0;
};

}  // namespace csc
