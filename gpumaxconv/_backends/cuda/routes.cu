// Gather and scatter along a route. See ../tables/routes.py.

#include "common.cuh"

struct RouteAxis {
    int64 count, span, length, step, start, sign, stride, edges_at;
};

struct Route {
    const RouteAxis* axes;
    const int64* edges;
    int64 rank, outputs;
    const void* winners;
    int64 winner_bytes;
};

// The operand's entry that an output leads to, or -1.
__device__ inline int64 follow(const Route& route, int64 output) {
    int64 winner = route.winner_bytes == 4 ? static_cast<const int*>(route.winners)[output]
                                           : static_cast<const int64*>(route.winners)[output];
    if (winner < 0) return -1;
    int64 place = 0;
    for (int k = route.rank - 1; k >= 0; --k) {
        const RouteAxis& axis = route.axes[k];
        int64 position = axis.step * (output % axis.count) + axis.start + axis.sign * (winner % axis.span);
        output /= axis.count;
        winner /= axis.span;
        if (position < 0)
            position = route.edges[axis.edges_at + position];
        else if (position >= axis.length)
            position = route.edges[axis.edges_at + position - axis.length];
        if (position < 0) return -1;
        place += position * axis.stride;
    }
    return place;
}

template <typename T> __global__ void gather_along(Route route, const T* operand, T* out) {
    const int64 output = int64(blockIdx.x) * blockDim.x + threadIdx.x;
    if (output >= route.outputs) return;
    const int64 place = follow(route, output);
    out[output] = place < 0 ? T(0) : operand[place];
}

// With `shared_size`, which is then the operand's, a block sums its own terms in shared memory first.
template <typename T, typename Sum>
__global__ void scatter_along(Route route, const T* terms, Sum* sums, int shared_size) {
    extern __shared__ double shared[];
    Sum* const own = reinterpret_cast<Sum*>(shared);
    for (int k = threadIdx.x; k < shared_size; k += blockDim.x) own[k] = 0;
    __syncthreads();
    const int64 stride = int64(gridDim.x) * blockDim.x;
    for (int64 output = int64(blockIdx.x) * blockDim.x + threadIdx.x; output < route.outputs;
         output += stride) {
        const int64 place = follow(route, output);
        if (place < 0) continue;
        if (shared_size)
            atomicAdd(own + place, Sum(terms[output]));
        else
            atomicAdd(sums + place, Sum(terms[output]));
    }
    __syncthreads();
    for (int k = threadIdx.x; k < shared_size; k += blockDim.x)
        if (own[k] != 0) atomicAdd(sums + k, own[k]);
}
