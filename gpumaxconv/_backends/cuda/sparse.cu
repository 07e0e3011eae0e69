// Convolution with one sparse factor: a block per run of a row of outputs. See ../tables/shifts.py.

#include "common.cuh"

// `shapes` holds the source's and then the target's.
template <typename T, bool PLUS>
__global__ void fold_sparse(const T* source, T* target, const int64* shapes, int rank, const int64* shifts,
                            const T* weights, int64 first, int64 stop) {
    __shared__ int64 position[64];
    const int64 width = shapes[2 * rank - 1], runs = parts(width, blockDim.x), row = blockIdx.x / runs;
    for (int64 axis = rank - 2, rest = row; axis >= 0 && threadIdx.x == 0; rest /= shapes[rank + axis--])
        position[axis] = rest % shapes[rank + axis];
    __syncthreads();
    const int64 column = blockIdx.x % runs * blockDim.x + threadIdx.x;
    if (column >= width) return;
    T best = Semiring<T, PLUS>::nothing();
    for (int64 entry = first; entry < stop; ++entry) {
        int64 at = 0;
        bool inside = true;
        for (int axis = 0; axis < rank; ++axis) {
            const int64 place = (axis < rank - 1 ? position[axis] : column) - shifts[entry * rank + axis];
            inside = inside && 0 <= place && place < shapes[axis];
            at = at * shapes[axis] + place;
        }
        if (inside) best = larger(best, Semiring<T, PLUS>::pair(weights[entry], source[at]));
    }
    target[row * width + column] = best;
}
