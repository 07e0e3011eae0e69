// Gather and scatter along an index map. See ../tables/index_maps.py.

#include "common.cuh"

struct RouteAxis {
    int64 count, span, length, step, start, sign, stride, edges_at;
};

struct IndexMap {
    const RouteAxis* axes;
    const int64* edges;
    int64 rank, outputs;
    const void* winners;
    int64 winner_bytes;
};

// The operand's entry that an output leads to, or -1.
__device__ inline int64 follow(const IndexMap& index_map, int64 output) {
    int64 winner = index_map.winner_bytes == 4 ? static_cast<const int*>(index_map.winners)[output]
                                               : static_cast<const int64*>(index_map.winners)[output];
    if (winner < 0) return -1;
    int64 place = 0;
    for (int k = index_map.rank - 1; k >= 0; --k) {
        const RouteAxis& axis = index_map.axes[k];
        int64 position = axis.step * (output % axis.count) + axis.start + axis.sign * (winner % axis.span);
        output /= axis.count;
        winner /= axis.span;
        if (position < 0)
            position = index_map.edges[axis.edges_at + position];
        else if (position >= axis.length)
            position = index_map.edges[axis.edges_at + position - axis.length];
        if (position < 0) return -1;
        place += position * axis.stride;
    }
    return place;
}

template <typename T> __global__ void gather_along(IndexMap index_map, const T* operand, T* out) {
    const int64 output = int64(blockIdx.x) * blockDim.x + threadIdx.x;
    if (output >= index_map.outputs) return;
    const int64 place = follow(index_map, output);
    out[output] = place < 0 ? T(0) : operand[place];
}

// With `shared_size`, which is then the operand's, a block sums its own terms in shared memory first.
template <typename T, typename Sum>
__global__ void scatter_along(IndexMap index_map, const T* terms, Sum* sums, int shared_size) {
    extern __shared__ double shared[];
    Sum* const block_sums = reinterpret_cast<Sum*>(shared);
    for (int k = threadIdx.x; k < shared_size; k += blockDim.x) block_sums[k] = 0;
    __syncthreads();
    const int64 stride = int64(gridDim.x) * blockDim.x;
    for (int64 output = int64(blockIdx.x) * blockDim.x + threadIdx.x; output < index_map.outputs;
         output += stride) {
        const int64 place = follow(index_map, output);
        if (place < 0) continue;
        if (shared_size)
            atomicAdd(block_sums + place, Sum(terms[output]));
        else
            atomicAdd(sums + place, Sum(terms[output]));
    }
    __syncthreads();
    for (int k = threadIdx.x; k < shared_size; k += blockDim.x)
        if (block_sums[k] != 0) atomicAdd(sums + k, block_sums[k]);
}
