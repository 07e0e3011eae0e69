// A small window on floats, tap by tap: its best sums, or which taps or entries win. See ../tables/taps.py.

#include "common.cuh"
#include "warp.cuh"

#include "tiles.cuh"

#pragma constants _backends.tables.taps SUMS WINNING_TAPS WINNING_PLACES MOST_TAPS
// A thread takes so many outputs, a warp apart. The tables have room for those beyond a row's end.
#pragma constants _backends.cuda.taps RUN

struct Taps {
    const int64 *offsets, *numbers;
    const double* weights;  // With the sign.
    int64 count;
    int64 unrounded;  // How many of them, at the end, are added in float64.
    int64 sign;       // The image is multiplied by it, so that the greatest is best.
};

// Integers that rise with the values. Only in float32 does 0 beat -0, as in the winners' keys.
__device__ inline int order_of(float value) {
    const int bits = __float_as_int(value);
    return bits ^ (bits >> 31 & 0x7fffffff);
}
__device__ inline int64 order_of(double value) {
    const int64 bits = __double_as_longlong(value);
    return bits < 0 ? -(bits & INT64_GREATEST) : bits;
}

struct Outputs {
    void* entries;  // Of the image's type for SUMS, and else int.
};

// A block takes one tile.
template <typename T, int WANTED>
__global__ void window_taps(const T* image, Outputs out, Tiling tiling, Taps taps, T fill, int* has_nan,
                            int64 first_tile) {
    using Order = decltype(order_of(T()));
    extern __shared__ int64 shared[];
    __shared__ int offsets[MOST_TAPS], numbers[MOST_TAPS];
    __shared__ T weights[MOST_TAPS];
    T* const table = reinterpret_cast<T*>(share_axes(tiling, shared));
    Order* const orders = reinterpret_cast<Order*>(table);
    unsigned* const places = reinterpret_cast<unsigned*>(table + int(tiling.entries));
    const unsigned tile = first_tile + blockIdx.x;
    const int count = taps.count, rounded = count - int(taps.unrounded);
    for (int k = threadIdx.x; k < count; k += blockDim.x)
        offsets[k] = taps.offsets[k], numbers[k] = taps.numbers[k], weights[k] = taps.weights[k];
    __syncthreads();

    const T nothing = T(-infinity());
    const Order least_order = INT64_LEAST >> (64 - 8 * sizeof(Order));
    const bool negates = taps.sign < 0;
    bool met_nan = false;
    load_table<int, WANTED == WINNING_PLACES>(
        image, fill, tiling, tile, own_block(), [&](int at, T value, int place) {
            const bool is_nan = value != value;
            met_nan |= is_nan;
            if (WANTED == WINNING_PLACES) {
                const Order order = negates ? ~order_of(value) : order_of(value);
                orders[at] = is_nan ? least_order : order;
                places[at] = is_nan ? -1 : place;
            } else {
                table[at] = is_nan ? nothing : negates ? -value : value;
            }
        });
    if (WANTED == SUMS && met_nan) *has_nan = 1;
    __syncthreads();

    const double unrounded_weight = WANTED == SUMS ? taps.weights[count - 1] : 0;
    for_outputs<int>(tiling, tile, own_block(), [&](int table_at, int64 out_at, int width) {
        for (int x = own_lane(); x < width; x += RUN * WARP) {
            Order best_orders[RUN];
            T best[RUN];
            unsigned winners[RUN];
#pragma unroll
            for (int i = 0; i < RUN; ++i) best_orders[i] = least_order, best[i] = nothing, winners[i] = -1;
#pragma unroll 1
            for (int k = 0; k < rounded; ++k) {
                const int at = table_at + x + offsets[k], number = numbers[k];
                const T weight = weights[k];
#pragma unroll
                for (int i = 0; i < RUN; ++i) {
                    if (WANTED == WINNING_PLACES) {
                        const Order order = (orders + at)[i * WARP];
                        const unsigned place = (places + at)[i * WARP];
                        if ((order > best_orders[i]) | ((order == best_orders[i]) & (place < winners[i])))
                            best_orders[i] = order, winners[i] = place;
                    } else {
                        const T sum = (table + at)[i * WARP] + weight;
                        if (sum > best[i]) winners[i] = number;
                        best[i] = larger(best[i], sum);
                    }
                }
            }
#pragma unroll
            for (int i = 0; i < RUN; ++i) {
                const int column = x + i * WARP;
                if (column >= width) break;
                if (WANTED == SUMS && rounded < count)
                    best[i] =
                        larger(best[i], T(table[table_at + column + offsets[rounded]] + unrounded_weight));
                if (WANTED == SUMS)
                    static_cast<T*>(out.entries)[out_at + column] = negates ? 0 - best[i] : best[i];
                else
                    static_cast<int*>(out.entries)[out_at + column] = winners[i];
            }
        }
    });
}
