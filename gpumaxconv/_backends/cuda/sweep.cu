// The threshold sweep. See ../cells.py. Pairs of cells are numbered with the weights' cell running fastest.

#include "common.cuh"
#include "warp.cuh"

template <typename T> struct Cells {
    const double* scores;
    const T* values;
    const int* spots;
    const int64 *filled, *diagonals;
    int64 count, size;
};

// An axis of the cells. A spot's position along it is `bits` of the spot's bits.
struct CellAxis {
    int64 diagonals, side, bits;
};

// How many of the first `most` sorted scores exceed `least`.
__device__ inline int above(const double* scores, int most, double least) {
    int low = 0;
    while (low < most) {
        const int middle = (low + most) / 2;
        if (scores[middle] > least) low = middle + 1;
        else most = middle;
    }
    return low;
}

// A thread per pair of cells.
__global__ void count_pairs(Cells<char> weights, Cells<char> signal, const double* thresholds, int64* counts,
                            double* tops) {
    const int64 number = int64(blockIdx.x) * blockDim.x + threadIdx.x;
    if (number >= weights.count * signal.count) return;
    const int64 i = number % weights.count, j = number / weights.count;
    const int64 diagonal = weights.diagonals[i] + signal.diagonals[j];
    const double threshold = thresholds[diagonal];
    const double *first = weights.scores + i * weights.size, *second = signal.scores + j * signal.size;
    const int own = weights.filled[i];
    int partners = signal.filled[j];
    if (threshold == infinity() || own == 0 || partners == 0) return;
    raise_to(tops + diagonal, first[0] + second[0]);
    int64 found = threshold == -infinity() ? int64(own) * partners : 0;
    partners = found ? 0 : above(second, partners, threshold - first[0]);
    for (int k = 0; partners && k < own;) {
        const int rows = smaller(1 + (k >> 3), own - k);  // Strides grow, since an estimate will do.
        if (second[partners - 1] > threshold - first[k]) found += int64(rows) * partners, k += rows;
        else partners -= 1 + (partners >> 3);
    }
    add_to(counts + diagonal, found);
}

// A warp per pair of cells, and blockIdx.y shares out its weights. A first launch raises the values. With
// KEYS, a second one lowers the key wherever a pair equals the final value.
template <typename T, bool PLUS, bool KEYS>
__global__ void __launch_bounds__(WARP, 1)
    scatter_pairs(Cells<T> weights, Cells<T> signal, const double* thresholds, const Axis* axes,
                  const CellAxis* cell, int rank, T* out, int64* keys) {
    __shared__ int64 corner[64], weight_corner[64];
    const int64 i = blockIdx.x % weights.count, j = blockIdx.x / weights.count;
    const int64 diagonal = weights.diagonals[i] + signal.diagonals[j];
    const double threshold = thresholds[diagonal];
    if (threshold == infinity()) return;
    for (int64 axis = rank - 1, both = diagonal, own = weights.diagonals[i]; axis >= 0 && threadIdx.x == 0;
         --axis) {
        corner[axis] = both % cell[axis].diagonals * cell[axis].side - axes[axis].start;
        weight_corner[axis] = own % cell[axis].diagonals * cell[axis].side - axes[axis].weights + 1;
        both /= cell[axis].diagonals, own /= cell[axis].diagonals;
    }
    __syncwarp();

    const int64 first = i * weights.size, second = j * signal.size;
    for (int k = blockIdx.y; k < weights.filled[i]; k += gridDim.y) {
        const double least = threshold - weights.scores[first + k];
        if (!(signal.scores[second] > least)) return;
        for (int l = threadIdx.x; l < signal.filled[j] && signal.scores[second + l] > least; l += WARP) {
            int own = weights.spots[first + k], spot = own + signal.spots[second + l];
            int64 at = 0, key = 0;
            bool inside = true;
            for (int axis = rank - 1; axis >= 0; --axis) {
                const int bits = cell[axis].bits, mask = (1 << bits) - 1;
                const int64 position = corner[axis] + (spot & mask);
                inside = inside && 0 <= position && position < axes[axis].count;
                at += position * axes[axis].out_stride;
                key += (weight_corner[axis] + (own & mask)) * axes[axis].weight_key;
                spot >>= bits, own >>= bits;
            }
            if (!inside) continue;
            const T value = Semiring<T, PLUS>::pair(weights.values[first + k], signal.values[second + l]);
            if (KEYS && value == out[at]) atomicMin(keys + at, key);
            if (!KEYS && value > out[at]) raise_to(out + at, value);
        }
    }
}
