// Sums in logarithms. See ../tables/sums.py.

#include "common.cuh"
#include "warp.cuh"
#include "sums.cuh"

__device__ inline int64 thread_number() { return int64(blockIdx.x) * blockDim.x + threadIdx.x; }

struct Lines {
    const double *signal, *weights;
    const int64 *offsets, *positions;   // The latter are those of the outputs.
    int64 signal_pitch, weights_pitch;  // 0 for a row that all items share.
    int64 count, outputs, length;
    double cutoff;
};

__global__ void sum_lines(Lines lines, double* out, int64 first, int64 stop, int lanes) {
    const int64 number = first + thread_number() / lanes;
    if (number >= stop) return;
    const int64 item = number / lines.outputs, position = lines.positions[number - item * lines.outputs];
    const double *signal = lines.signal + item * lines.signal_pitch + position,
                 *weights = lines.weights + item * lines.weights_pitch;
    const int64* offsets = lines.offsets;
    const double sum = log_sum(0, lines.count, lanes, lines.cutoff,
                               [=](int64 k) { return weights[k] + signal[offsets[k]]; });
    if (threadIdx.x % lanes == 0) out[item * lines.length + position] = sum;
}

struct Tilted {
    const double* array;
    const int64 *shape, *strides, *corners;
    const double *slopes, *shifts;
    int64 rank, entries, blocks;  // `entries` are of one block.
};

struct Entry {
    int64 at;
    double value;
};

__device__ inline Entry entry_of(const Tilted& tilted, int64 block, int64 number) {
    int64 at = tilted.corners[block];
    double tilt = 0;
    for (int64 axis = tilted.rank - 1; axis >= 0; --axis) {
        const int64 position = axis ? number % tilted.shape[axis] : number;
        number = axis ? number / tilted.shape[axis] : 0;
        at += position * tilted.strides[axis];
        tilt += position * tilted.slopes[block * tilted.rank + axis];
    }
    return {at, tilted.array[at] - tilt + tilted.shifts[block]};
}

// So many warps share each block.
__global__ void tilted_tops(Tilted tilted, double* tops, int64 warps) {
    const int64 block = thread_number() / (warps * WARP);
    if (block >= tilted.blocks) return;
    double top = -infinity();
    for (int64 number = thread_number() % (warps * WARP); number < tilted.entries; number += warps * WARP)
        top = larger(top, entry_of(tilted, block, number).value);
    top = warp_greatest(top);
    if (threadIdx.x % WARP == 0) raise_to(tops + block, top);
}

__global__ void tilted_blocks(Tilted tilted, double* out) {
    const int64 thread = thread_number(), block = thread / tilted.entries;
    if (block < tilted.blocks) out[thread] = entry_of(tilted, block, thread - block * tilted.entries).value;
}

__global__ void add_tilted(Tilted tilted, const double* parts, const double* noise, double* sums,
                           int64 size) {
    const int64 thread = thread_number(), block = thread / tilted.entries;
    if (block >= tilted.blocks) return;
    const Entry entry = entry_of(tilted, block, thread - block * tilted.entries);
    const double factor = exp(noise ? entry.value : entry.value + parts[thread]);
    if (!(factor > 0)) return;
    atomicAdd(sums + entry.at, noise ? factor * parts[thread] : factor);
    if (noise) atomicAdd(sums + size + entry.at, factor * noise[block]);
}
