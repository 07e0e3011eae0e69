// The least and the greatest entry of several arrays in one launch, for any dtype and strides.
//
// Entries are compared as integers that rise with their values. NaN lies beyond the infinities, and no
// subnormal number is flushed.

#include "common.cuh"
#include "warp.cuh"

#pragma constants _backends.cuda.extremes UNSIGNED SIGNED FLOAT

// An array's row of the table. `rank` lengths and strides in bytes follow it, the fastest axis first.
struct View {
    int64 least, greatest, address, size, itemsize, kind, rank;
};

template <typename Bits> __device__ void scan(View* view) {
    const int64* axes = reinterpret_cast<const int64*>(view + 1);
    const char* data = reinterpret_cast<const char*>(view->address);
    const int64 size = view->size, stride = axes[1];
    const int rank = view->rank, kind = view->kind;
    const int64 sign = INT64_LEAST >> (64 - 8 * sizeof(Bits));
    int64 least = INT64_GREATEST, greatest = INT64_LEAST;
    for (int64 i = int64(blockIdx.x) * blockDim.x + threadIdx.x; i < size;
         i += int64(gridDim.x) * blockDim.x) {
        int64 at = 0, rest = i;
        for (int axis = 0; axis < rank - 1; rest /= axes[2 * axis++])
            at += rest % axes[2 * axis] * axes[2 * axis + 1];
        int64 key =
            *reinterpret_cast<const Bits*>(data + at + rest * (rank > 1 ? axes[2 * rank - 1] : stride));
        if (kind == UNSIGNED) key ^= sign;
        if (kind == FLOAT && key < 0) key ^= ~sign;
        least = smaller(least, key), greatest = larger(greatest, key);
    }
    least = warp_least(least), greatest = warp_greatest(greatest);
    if (threadIdx.x % WARP == 0) atomicMin(&view->least, least), atomicMax(&view->greatest, greatest);
}

__global__ void extremes(int64* table, int64 pitch) {
    View* view = reinterpret_cast<View*>(table + blockIdx.y * pitch);
    if (view->itemsize == 1)
        scan<signed char>(view);
    else if (view->itemsize == 2)
        scan<short>(view);
    else if (view->itemsize == 4)
        scan<int>(view);
    else
        scan<int64>(view);
}
