// A small kernel on a large image, with no copy: a thread walks down one column of outputs.
//
// The weights come reversed and padded with "no pair" to whole patches of SIDE x SIDE. A patch stays in
// registers, and the loads of a row differ only by constants, so that nearly all else is arithmetic.

#include "common.cuh"

// Outputs per thread.
#pragma constants _backends.cuda.small_kernels COLUMN
#pragma constants _backends.cuda.small_kernels STENCIL_WARPS

struct Stencil {
    int64 rows, columns;  // Of the padded weights.
    int64 height, width;  // Of the signal.
    int64 out_height, out_width;
    int64 top, left;  // The signal's position under the first weight of the first output.
};

struct Plane {
    int64 weight_at, signal_at, out_at;
};

template <typename T, bool PLUS, int SIDE, bool AT_EDGE>
__device__ inline void convolve_column(const T* weights, const T* signal, T* out, const Stencil& shape, int y,
                                       int x) {
    const T nothing = Semiring<T, PLUS>::nothing();
    const int rows = shape.rows, columns = shape.columns, width = shape.width, out_width = shape.out_width;
    const int top = y + int(shape.top), left = x + int(shape.left);
    T best[COLUMN];
#pragma unroll
    for (int i = 0; i < COLUMN; ++i) best[i] = nothing;

#pragma unroll 1
    for (int row = 0, column = 0; row < rows;) {
        T patch[SIDE][SIDE];
#pragma unroll
        for (int i = 0; i < SIDE; ++i)
#pragma unroll
            for (int j = 0; j < SIDE; ++j) patch[i][j] = (weights + ((row + i) * columns + column))[j];
        const T* corner = signal + (int64(top + row) * width + left + column);
#pragma unroll
        for (int line = 0; line < COLUMN + SIDE - 1; ++line) {
#pragma unroll
            for (int j = 0; j < SIDE; ++j) {
                const bool is_present = !AT_EDGE || (unsigned(top + row + line) < unsigned(shape.height) &&
                                                     unsigned(left + column + j) < unsigned(width));
                const T value = is_present ? (corner + line * width)[j] : nothing;
#pragma unroll
                for (int i = 0; i < SIDE; ++i)
                    if (0 <= line - i && line - i < COLUMN)
                        best[line - i] = larger(best[line - i], Semiring<T, PLUS>::pair(patch[i][j], value));
            }
        }
        if ((column += SIDE) == columns) column = 0, row += SIDE;
    }

    out += int64(y) * out_width + x;
#pragma unroll
    for (int i = 0; i < COLUMN; ++i)
        if (!AT_EDGE || (y + i < shape.out_height && x < out_width)) out[i * out_width] = best[i];
}

template <typename T, bool PLUS, int SIDE>
__device__ __noinline__ void convolve_edge(const T* weights, const T* signal, T* out, Stencil shape, int y,
                                           int x) {
    convolve_column<T, PLUS, SIDE, true>(weights, signal, out, shape, y, x);
}

template <typename T, bool PLUS, int SIDE>
__global__ void __launch_bounds__(32 * STENCIL_WARPS, sizeof(T) == 4 ? 3 : 1)
    stencil(const T* weights, const T* signal, T* out, const Plane* planes, Stencil shape) {
    const int y = (blockIdx.y * STENCIL_WARPS + threadIdx.y) * COLUMN, first = blockIdx.x * 32;
    if (y >= shape.out_height) return;
    const Plane plane = planes[blockIdx.z];
    weights += plane.weight_at, signal += plane.signal_at, out += plane.out_at;
    const int top = y + int(shape.top), left = first + int(shape.left);
    const bool inside = top >= 0 && top + COLUMN + int(shape.rows) - 1 <= int(shape.height) && left >= 0 &&
                        left + 31 + int(shape.columns) <= int(shape.width) &&
                        y + COLUMN <= int(shape.out_height) && first + 32 <= int(shape.out_width);
    if (inside)
        convolve_column<T, PLUS, SIDE, false>(weights, signal, out, shape, y, first + threadIdx.x);
    else
        convolve_edge<T, PLUS, SIDE>(weights, signal, out, shape, y, first + threadIdx.x);
}
