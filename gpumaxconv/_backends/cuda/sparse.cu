// Convolution with sparse factors, and their best pairs. See ../tables/shifts.py.

#include "common.cuh"

#pragma constants _backends.cuda.sparse THREADS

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

template <typename T> struct Pairing {
    const T* partners;     // The last factor's first.
    T* found;              // [entry, part of the outputs]
    int64 factors, parts;  // With no parts, nothing is paired.
};

// The block finds one entry's best pair in one part of the outputs.
template <typename T, bool PLUS>
__device__ void pair_part(const Chain<T>& chain, const Pairing<T>& pairing, int64 factor, int64 slot) {
    const int64 entry = slot / pairing.parts, part = slot % pairing.parts;
    const T* source = chain.before(factor);
    const T* partner = pairing.partners + (pairing.factors - 1 - factor) * chain.size;
    Best<T, false> best = {Semiring<T, PLUS>::nothing(), 0};
    for (int64 x = part * THREADS + threadIdx.x; x < chain.size; x += pairing.parts * THREADS) {
        const int64 place = chain.origin(factor, entry, x);
        if (place >= 0) best.absorb(Semiring<T, PLUS>::pair(source[place], partner[x]), 0);
    }
    const T value = best_of_group<THREADS>(best, THREADS).value;
    if (threadIdx.x == 0) pairing.found[slot] = value;
}

// Only a single block may take more than one factor, since blocks cannot wait for each other.
template <typename T, bool PLUS>
__global__ void fold_sparse(Chain<T> chain, Pairing<T> pairing, int64 first, int64 stop) {
    const int64 threads = int64(gridDim.x) * blockDim.x;
    for (int64 factor = first; factor < stop; ++factor) {
        const T* source = chain.before(factor);
        T* target = chain.states + factor % chain.state_count * chain.size;
        const int64 first_entry = chain.starts[factor], stop_entry = chain.starts[factor + 1];
        for (int64 x = int64(blockIdx.x) * blockDim.x + threadIdx.x; x < chain.size; x += threads) {
            T best = Semiring<T, PLUS>::nothing();
            for (int64 entry = first_entry; entry < stop_entry; ++entry) {
                const int64 place = chain.origin(factor, entry, x);
                if (place >= 0)
                    best = larger(best, Semiring<T, PLUS>::pair(chain.weights[entry], source[place]));
            }
            target[x] = best;
        }
        const int64 stop_slot = stop_entry * pairing.parts;
        for (int64 slot = first_entry * pairing.parts + blockIdx.x; slot < stop_slot; slot += gridDim.x)
            pair_part<T, PLUS>(chain, pairing, factor, slot);
        __syncthreads();
    }
}
