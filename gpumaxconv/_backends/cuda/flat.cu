// The two passes of a flat filter. See ../tables/shifts.py.

#include "common.cuh"

constexpr int ROW_RUN = 1024;  // The columns of a table's row that one block loads.

// An axis of a table. Its positions come from the image's at `sources + sources_at`, or are filled at -1.
struct TableAxis {
    int64 length, image_stride, sources_at;
};

template <typename T>
__global__ void load_table(const T* image, T* table, const TableAxis* axes, int rank, const int64* sources,
                           T fill, int* has_nan) {
    const TableAxis last = axes[rank - 1];
    const unsigned runs = parts(last.length, ROW_RUN), row = blockIdx.x / runs;
    bool is_real = true;
    for (int64 axis = rank - 2, rest = row; axis >= 0; rest /= axes[axis--].length) {
        const int64 source = sources[axes[axis].sources_at + rest % axes[axis].length];
        is_real = is_real && source >= 0;
        image += source * axes[axis].image_stride;
    }
    const int64 first = int64(blockIdx.x % runs) * ROW_RUN, stop = smaller(first + ROW_RUN, last.length);
    for (int64 column = first + threadIdx.x; column < stop; column += blockDim.x) {
        const int64 source = sources[last.sources_at + column];
        const T value = is_real && source >= 0 ? image[source] : fill;
        if (value != value) *has_nan = 1;
        table[row * last.length + column] = value;
    }
}

template <typename T>
__global__ void fold_shifts(T* target, const T* source, int64 length, const int64* offsets, int count,
                            bool joins, bool greatest) {
    const int64 x = int64(blockIdx.x) * blockDim.x + threadIdx.x;
    if (x >= length) return;
    T best = joins ? target[x] : source[x + offsets[0]];
    for (int k = !joins; k < count; ++k) {
        const T value = source[x + offsets[k]];
        if (greatest ? value > best : value < best) best = value;
    }
    target[x] = best;
}
