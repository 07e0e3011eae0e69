// Gather and scatter along an index map. See ../tables/index_maps.py.

#include "common.cuh"

#pragma constants _backends.cuda.index_maps SHARED_SUMS

// A row of `IndexMap.axes`, with the reciprocals of its first two fields.
template <typename Index> struct MapAxis {
    Index count, span, length, step, start, sign, stride, edges_at, over_count, over_span;
};

struct IndexMap {
    const int64 *axes, *edges;
    int64 rank, outputs;
    int64 share;  // Each block takes so many outputs in a row.
    const void* winners;
    int64 winner_bytes;
    int64 is_narrow;  // Whether all its numbers fit in an int.
};

__device__ inline int high_product(int x, int y) { return uint64(unsigned(x)) * unsigned(y) >> 32; }
__device__ inline int64 high_product(int64 x, int64 y) { return __umul64hi(x, y); }

// Divides `number` in place, and returns the remainder. The reciprocal is all ones over the divisor.
template <typename Index> __device__ inline Index take_digit(Index& number, Index divisor, Index reciprocal) {
    const Index quotient = high_product(number, reciprocal), remainder = number - quotient * divisor;
    const bool is_short = remainder >= divisor;
    number = quotient + is_short;
    return is_short ? remainder - divisor : remainder;
}

template <typename Index, typename Visit>
__device__ inline void follow_in(const IndexMap& index_map, Index* shared, Visit visit) {
    const int rank = index_map.rank;
    for (int k = threadIdx.x; k < rank * sizeof(MapAxis<Index>) / sizeof(Index); k += blockDim.x)
        shared[k] = index_map.axes[k];
    __syncthreads();
    const MapAxis<Index>* const axes = reinterpret_cast<const MapAxis<Index>*>(shared);
    const Index first = blockIdx.x * index_map.share,
                stop = smaller(first + index_map.share, index_map.outputs);
    for (Index output = first + threadIdx.x; output < stop; output += blockDim.x) {
        Index winner = index_map.winner_bytes == 4 ? static_cast<const int*>(index_map.winners)[output]
                                                   : static_cast<const int64*>(index_map.winners)[output];
        Index place = winner < 0 ? -1 : 0, coordinates = output;
        for (int k = rank - 1; k >= 0 && place >= 0; --k) {
            const MapAxis<Index>& axis = axes[k];
            Index position = axis.start + axis.step * take_digit(coordinates, axis.count, axis.over_count);
            position += axis.sign * take_digit(winner, axis.span, axis.over_span);
            if (position < 0 || position >= axis.length)
                position = index_map.edges[axis.edges_at + position - (position < 0 ? 0 : axis.length)];
            place = position < 0 ? -1 : place + position * axis.stride;
        }
        visit(output, place);
    }
}

// Calls `visit(output, place)` for the block's outputs, with the operand's entry that each leads to, or -1.
template <typename Visit>
__device__ inline void follow(const IndexMap& index_map, int64* shared, Visit visit) {
    if (index_map.is_narrow)
        follow_in(index_map, reinterpret_cast<int*>(shared), visit);
    else
        follow_in(index_map, shared, visit);
}

template <typename T> __global__ void gather_along(IndexMap index_map, const T* operand, T* out) {
    extern __shared__ int64 shared[];
    follow(index_map, shared,
           [&](int64 output, int64 place) { out[output] = place < 0 ? T(0) : operand[place]; });
}

template <typename T> __global__ void scatter_along(IndexMap index_map, const T* terms, T* sums) {
    extern __shared__ int64 shared[];
    follow(index_map, shared, [&](int64 output, int64 place) {
        if (place >= 0) atomicAdd(sums + place, terms[output]);
    });
}

// For many terms to an entry. A block sums them in shared memory, where the first entry to ask for a slot
// gets it. With few slots, each has a copy for every lane, so that no additions of a warp collide.
template <typename T>
__global__ void scatter_many(IndexMap index_map, const T* terms, double* sums, int slots) {
    extern __shared__ int64 shared[];
    __shared__ double copies[SHARED_SUMS];
    __shared__ uint64 owners[SHARED_SUMS];
    constexpr uint64 FREE = ~0ULL;
    const int count = SHARED_SUMS / slots, own = threadIdx.x & (count - 1);
    for (int k = threadIdx.x; k < SHARED_SUMS; k += blockDim.x) copies[k] = 0, owners[k] = FREE;
    follow(index_map, shared, [&](int64 output, int64 place) {
        if (place < 0) return;
        const int slot = place & (slots - 1);
        uint64 owner = *static_cast<volatile uint64*>(owners + slot);
        if (owner == FREE) owner = atomicCAS(owners + slot, FREE, uint64(place));
        if (owner == FREE || owner == place)
            atomicAdd(copies + slot * count + own, double(terms[output]));
        else
            atomicAdd(sums + place, double(terms[output]));
    });
    __syncthreads();
    for (int slot = threadIdx.x; slot < slots; slot += blockDim.x) {
        if (owners[slot] == FREE) continue;
        double sum = 0;
        for (int k = 0; k < count; ++k) sum += copies[slot * count + ((k + slot) & (count - 1))];
        atomicAdd(sums + owners[slot], sum);
    }
}
