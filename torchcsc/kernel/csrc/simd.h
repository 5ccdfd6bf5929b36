// One vector type, as wide as the CPU offers, and the few operations that operators do not cover.
#pragma once

#include <cstdint>
#include <cstring>
#include <utility>

#if defined(__AVX2__)
#include <immintrin.h>
#endif

#define INLINE inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

namespace csc {

#if defined(__AVX512F__)
constexpr int LANES = 16;
#elif defined(__AVX2__)
constexpr int LANES = 8;
#else
constexpr int LANES = 4;  // SSE, NEON and anything else
#endif

constexpr uint32_t ALL_LANES = (1u << LANES) - 1;

typedef float Vec __attribute__((vector_size(4 * LANES)));
typedef int32_t Bits __attribute__((vector_size(4 * LANES)));
using EachLane = std::make_integer_sequence<int, LANES>;

template <int... lane>
INLINE Bits lane_numbers(std::integer_sequence<int, lane...>) {
    return Bits{lane...};
}

INLINE Vec broadcast(float x) { return x - Vec{}; }
INLINE Vec magnitude(Vec v) { return (Vec)((Bits)v & INT32_MAX); }

INLINE Vec load(const float* from) {
    Vec v;
    std::memcpy(&v, from, sizeof v);
    return v;
}

INLINE void store(float* to, Vec v) { std::memcpy(to, &v, sizeof v); }

// load_first and store_first touch no memory beyond `count` (at most LANES) numbers.
// `exceeding` gives a bit for each lane where a > b, or either is NaN.
#if defined(__AVX512F__)

INLINE Vec load_first(const float* from, int count) {
    return _mm512_maskz_loadu_ps((1u << count) - 1, from);
}
INLINE void store_first(float* to, Vec v, int count) {
    _mm512_mask_storeu_ps(to, (1u << count) - 1, v);
}
INLINE uint32_t exceeding(Vec a, Vec b) { return _mm512_cmp_ps_mask(a, b, _CMP_NLE_UQ); }

#else

INLINE Vec load_first(const float* from, int count) {
    if (count == LANES) return load(from);
    float padded[LANES] = {};
    std::memcpy(padded, from, count * sizeof(float));
    return load(padded);
}
INLINE void store_first(float* to, Vec v, int count) {
    if (count == LANES) return store(to, v);
    float padded[LANES];
    store(padded, v);
    std::memcpy(to, padded, count * sizeof(float));
}
INLINE uint32_t exceeding(Vec a, Vec b) {
#if defined(__AVX2__)
    return _mm256_movemask_ps(_mm256_cmp_ps(a, b, _CMP_NLE_UQ));
#else
    const Bits flags = ~(a <= b) & Bits{1, 2, 4, 8};
    return flags[0] | flags[1] | flags[2] | flags[3];
#endif
}

#endif

INLINE uint32_t nonzero(Vec v) { return exceeding(magnitude(v), Vec{}); }

// Lane i of the result is lane from[i] of v.
INLINE Vec permute(Vec v, Bits from) {
#if defined(__clang__)
    Vec result;
    UNROLL for (int lane = 0; lane < LANES; ++lane) result[lane] = v[from[lane]];
    return result;
#else
    return __builtin_shuffle(v, from);
#endif
}

// `compress` moves the chosen lanes to the front. `expand` moves them back, among zeros.
#if defined(__AVX512F__)

INLINE int count_lanes(uint32_t chosen) { return __builtin_popcount(chosen); }
INLINE Vec compress(Vec v, uint32_t chosen) { return _mm512_mask_compress_ps(v, chosen, v); }
INLINE Vec expand(Vec v, uint32_t chosen) { return _mm512_maskz_expand_ps(chosen, v); }

#else

struct LaneTables {
    Bits compress[1 << LANES] = {}, expand[1 << LANES] = {};
    uint8_t count[1 << LANES] = {};

    LaneTables() {
        for (int chosen = 0; chosen < 1 << LANES; ++chosen) {
            for (int lane = 0; lane < LANES; ++lane) {
                if (!(chosen >> lane & 1)) continue;
                compress[chosen][count[chosen]] = lane;
                expand[chosen][lane] = count[chosen]++;
            }
        }
    }
};

static const LaneTables TABLES;

INLINE int count_lanes(uint32_t chosen) { return TABLES.count[chosen]; }
INLINE Vec compress(Vec v, uint32_t chosen) { return permute(v, TABLES.compress[chosen]); }
INLINE Vec expand(Vec v, uint32_t chosen) {
    const Bits kept = ((Bits{} + 1) << lane_numbers(EachLane{})) & int32_t(chosen);
    return kept != 0 ? permute(v, TABLES.expand[chosen]) : Vec{};
}

#endif

// Alternate blocks of `size` lanes from a and b: their even blocks, or with `odd` their odd ones.
template <int size, bool odd, int... lane>
INLINE Vec interleave(Vec a, Vec b, std::integer_sequence<int, lane...>) {
#define SOURCE_LANE (lane + (lane & size ? LANES - size : 0) + (odd ? size : 0))
#if defined(__clang__)
    return __builtin_shufflevector(a, b, SOURCE_LANE...);
#else
    return __builtin_shuffle(a, b, Bits{SOURCE_LANE...});
#endif
#undef SOURCE_LANE
}

template <int size>
INLINE void exchange_blocks(Vec* v) {
    UNROLL for (int i = 0; i < LANES; ++i) {
        if (i & size) continue;
        const Vec a = v[i], b = v[i + size];
        v[i] = interleave<size, false>(a, b, EachLane{});
        v[i + size] = interleave<size, true>(a, b, EachLane{});
    }
    if constexpr (size > 1) exchange_blocks<size / 2>(v);
}

// Transpose LANES vectors in place.
INLINE void transpose(Vec* square) {
    Vec v[LANES];
    UNROLL for (int i = 0; i < LANES; ++i) v[i] = square[i];
    exchange_blocks<LANES / 2>(v);
    UNROLL for (int i = 0; i < LANES; ++i) square[i] = v[i];
}

// Lane i of the result is the sum over the lanes of v[i]. Overwrites v.
template <int size = LANES / 2>
INLINE Vec sum_each(Vec* v) {
    UNROLL for (int i = 0; i < size; ++i) {
        v[i] = interleave<size, false>(v[i], v[i + size], EachLane{}) +
               interleave<size, true>(v[i], v[i + size], EachLane{});
    }
    if constexpr (size > 1) return sum_each<size / 2>(v);
    return v[0];
}

template <int size = LANES / 2>
INLINE float sum(Vec v) {
    v += interleave<size, true>(v, v, EachLane{});
    if constexpr (size > 1) return sum<size / 2>(v);
    return v[0];
}

INLINE int lowest_bit(uint64_t bits) { return __builtin_ctzll(bits); }

}  // namespace csc
