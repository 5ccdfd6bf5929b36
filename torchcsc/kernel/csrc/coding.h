// The first and last layers of the photograph model's Coder, each in one pass over the codes.
// Codes and features are positions × channels; models/photo/coder.py has the same in torch.
#pragma once

#include "product.h"

namespace csc {

struct Reading {
    const float *dense, *unit;
    const float* local_mean;      // planes that are subtracted from the first `smooth` code maps
    const float* const* planes;   // `maps` of them, at twice the codes' size
    const float *slope, *level;   // A sample x of those becomes x / (slope · |x| + level).
    const float *weights, *bias;  // for the codes, their magnitudes, and 2×2 samples of each plane
    const float* previous;        // features of the stage before, added times `memory`; or null
    float* out;
    int64_t height, width, filters, smooth, maps, channels;
    double memory;
};

inline void read_codes(const Reading io, int threads) {
    const int64_t filters = io.filters, positions = io.height * io.width;
    const int64_t samples = 4 * io.maps, inputs = 2 * filters + samples;
    const float memory = io.memory;
    run_blocks(positions, threads, BLOCK * (inputs + io.channels),
               [&](int64_t first, int count, float* block) {
        float *sums = block + BLOCK * inputs, *end = block + count * inputs;
        for (int p = 0; p < count; ++p) {
            const int64_t at = first + p, corner = 2 * (at + at / io.width * io.width);
            float* row = block + p * inputs;
            for (int f = 0; f < filters; f += LANES) store(row + f, load(io.dense + at * filters + f));
            for (int f = 0; f < io.smooth; ++f) row[f] -= io.local_mean[f * positions + at];
            for (int m = 0; m < 2 * io.maps; ++m) {
                const float* pair = io.planes[m / 2] + corner + m % 2 * 2 * io.width;
                std::memcpy(row + 2 * filters + 2 * m, pair, 2 * sizeof(float));
            }
        }
        for (int f = 0; f < filters; f += LANES) {
            const Vec level = 2 * load(io.unit + f);
            for (float* row = block + f; row < end; row += inputs) {
                const Vec code = load(row) / (magnitude(load(row)) * (1.0f / 3) + level);
                store(row, code);
                store(row + filters, magnitude(code));
            }
        }
        for (int s = 0; s < samples; s += LANES) {
            const int lanes = std::min<int64_t>(LANES, samples - s);
            const Vec slope = load_first(io.slope + s, lanes), level = load_first(io.level + s, lanes);
            for (float* row = block + 2 * filters + s; row < end; row += inputs) {
                const Vec x = load_first(row, lanes);
                store_first(row, x / (slope * magnitude(x) + level), lanes);
            }
        }
        multiply(block, io.weights, sums, inputs, io.channels);
        for (int64_t p = 0, at = first * io.channels; p < count; ++p) {
            for (int c = 0; c < io.channels; c += LANES, at += LANES) {
                const Vec value = load(sums + p * io.channels + c) + load(io.bias + c);
                store(io.out + at, io.previous ? value + memory * load(io.previous + at) : value);
            }
        }
    });
}

struct Shrinking {
    float* codes;
    const float* features;
    const float *weights, *bias;  // for the shifts, then the thresholds, both in the codes' units
    const float *before, *after;  // planes that the first `smooth` maps lose first, and gain last
    int64_t positions, filters, smooth, channels;
    double bound;  // If not 0, each result stays between zero and this multiple of its code.
};

inline void shrink_codes(const Shrinking io, int threads) {
    const int64_t filters = io.filters;
    const float bound = io.bound;
    run_blocks(io.positions, threads, BLOCK * (2 * filters + io.channels),
               [&](int64_t first, int count, float* sums) {
        auto add = [&](const float* planes, float sign) {
            for (int f = 0; f < io.smooth; ++f)
                for (int64_t p = first; p < first + count; ++p)
                    io.codes[p * filters + f] += sign * planes[f * io.positions + p];
        };
        add(io.before, -1);
        float* features = sums + BLOCK * 2 * filters;  // a copy, since the last block is short
        std::memcpy(features, io.features + first * io.channels, count * io.channels * sizeof(float));
        multiply(features, io.weights, sums, io.channels, 2 * filters);
        for (int64_t p = 0, at = first * filters; p < count; ++p, sums += 2 * filters) {
            for (int f = 0; f < filters; f += LANES, at += LANES) {
                const Vec given = load(io.codes + at), zero = {};
                const Vec code = given + load(sums + f) + load(io.bias + f);
                const Vec most = magnitude(load(sums + filters + f) + load(io.bias + filters + f));
                const Vec shrunk = code - (code > most ? most : code < -most ? -most : code);
                const Vec low = given < zero ? bound * given : zero, high = bound * given - low;
                const Vec limited = shrunk > high ? high : shrunk < low ? low : shrunk;
                store(io.codes + at, bound ? limited : shrunk);
            }
        }
        add(io.after, 1);
    });
}

}  // namespace csc
