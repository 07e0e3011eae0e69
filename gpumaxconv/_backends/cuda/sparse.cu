// Convolution with sparse factors, and their best pairs. See ../tables/shifts.py.

#include "common.cuh"

constexpr int THREADS = 256;

template <typename T> struct Chain {
    const T* source;
    T* states;
    const int64 *source_shape, *shape, *starts, *shifts;
    const T* weights;
    int64 rank, size, state_count;

    __device__ const T* before(int64 factor) const {
        return factor ? states + (factor - 1) % state_count * size : source;
    }

    // The place in the total before a factor that this entry shifts to an output, or -1.
    __device__ int64 origin(int64 factor, int64 entry, int64 output) const {
        const int64* lengths = factor ? shape : source_shape;
        int64 place = 0, stride = 1;
        for (int axis = rank - 1; axis >= 0; --axis) {
            const int64 position = (axis ? output % shape[axis] : output) - shifts[entry * rank + axis];
            if (position < 0 || position >= lengths[axis]) return -1;
            if (axis) output /= shape[axis];
            place += position * stride;
            stride *= lengths[axis];
        }
        return place;
    }
};

// Only a single block may take more than one factor, since blocks cannot wait for each other.
template <typename T, bool PLUS> __global__ void fold_sparse(Chain<T> chain, int64 first, int64 stop) {
    const int64 threads = int64(gridDim.x) * blockDim.x;
    for (int64 factor = first; factor < stop; ++factor) {
        const T* source = chain.before(factor);
        T* target = chain.states + factor % chain.state_count * chain.size;
        for (int64 x = int64(blockIdx.x) * blockDim.x + threadIdx.x; x < chain.size; x += threads) {
            T best = Semiring<T, PLUS>::nothing();
            for (int64 entry = chain.starts[factor]; entry < chain.starts[factor + 1]; ++entry) {
                const int64 place = chain.origin(factor, entry, x);
                if (place >= 0)
                    best = larger(best, Semiring<T, PLUS>::pair(chain.weights[entry], source[place]));
            }
            target[x] = best;
        }
        __syncthreads();
    }
}

// A block per entry and part of the outputs. `found` is [entry, part].
template <typename T, bool PLUS>
__global__ void best_pairs(Chain<T> chain, const int64* owners, const T* last_message, const T* messages,
                           int64 factors, T* found) {
    const int64 entry = blockIdx.x, factor = owners[entry], later = factors - 1 - factor;
    const T *source = chain.before(factor),
            *message = later ? messages + (later - 1) * chain.size : last_message;
    Best<T, false> best = {Semiring<T, PLUS>::nothing(), 0};
    for (int64 x = int64(blockIdx.y) * THREADS + threadIdx.x; x < chain.size;
         x += int64(gridDim.y) * THREADS) {
        const int64 place = chain.origin(factor, entry, x);
        if (place >= 0) best.absorb(Semiring<T, PLUS>::pair(source[place], message[x]), 0);
    }
    const T value = best_of_group<THREADS>(best, THREADS).value;
    if (threadIdx.x == 0) found[entry * gridDim.y + blockIdx.y] = value;
}
