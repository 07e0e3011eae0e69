// A small kernel on a large image, with no copy: a thread walks down one column of outputs.
//
// The weights are taken in reverse, in patches of SIDE x SIDE that are padded with "no pair". A patch stays
// in registers, and the loads of a row differ only by constants, so that nearly all else is arithmetic. With
// KEYS, there is one patch, and the signal is `a`. Its positions come in order, so the first best wins.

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

template <typename T, bool PLUS, bool KEYS, int SIDE, bool AT_EDGE>
__device__ inline void convolve_column(const T* weights, const T* signal, T* out, int64* indices,
                                       const Stencil& shape, int y, int x) {
    const T nothing = Semiring<T, PLUS>::nothing();
    const int rows = shape.rows, columns = shape.columns, width = shape.width, out_width = shape.out_width;
    const int top = y + int(shape.top), left = x + int(shape.left);
    T best[COLUMN];
    int winners[COLUMN] = {};  // From the corner of the output's window.
#pragma unroll
    for (int i = 0; i < COLUMN; ++i) best[i] = nothing;

#pragma unroll 1
    for (int row = 0, column = 0; row < rows;) {
        T patch[SIDE][SIDE];
        const T* last = weights + ((rows - row) * columns - column - 1);
#pragma unroll
        for (int i = 0; i < SIDE; ++i)
#pragma unroll
            for (int j = 0; j < SIDE; ++j) patch[i][j] = (last - i * columns)[-j];
        const T* corner = signal + (int64(top + row) * width + left + column);
#pragma unroll
        for (int line = 0; line < COLUMN + SIDE - 1; ++line) {
#pragma unroll
            for (int j = 0; j < SIDE; ++j) {
                const bool is_present = !AT_EDGE || (unsigned(top + row + line) < unsigned(shape.height) &&
                                                     unsigned(left + column + j) < unsigned(width));
                const T value = is_present ? (corner + line * width)[j] : nothing;
#pragma unroll
                for (int i = 0; i < SIDE; ++i) {
                    if (line - i < 0 || line - i >= COLUMN) continue;
                    const T pair = Semiring<T, PLUS>::pair(patch[i][j], value);
                    if (KEYS && pair > best[line - i]) winners[line - i] = i * width + j;
                    best[line - i] = larger(best[line - i], pair);
                }
            }
        }
        if (KEYS) break;
        if ((column += SIDE) >= columns) column = 0, row += SIDE;
    }

    out += int64(y) * out_width + x, indices += int64(y) * out_width + x;
#pragma unroll
    for (int i = 0; i < COLUMN; ++i) {
        if (AT_EDGE && (y + i >= shape.out_height || x >= out_width)) continue;
        out[i * out_width] = best[i];
        if (KEYS) indices[i * out_width] = int64(top + i) * width + left + winners[i];
    }
}

template <typename T, bool PLUS, bool KEYS, int SIDE>
__device__ __noinline__ void convolve_edge(const T* weights, const T* signal, T* out, int64* indices,
                                           Stencil shape, int y, int x) {
    convolve_column<T, PLUS, KEYS, SIDE, true>(weights, signal, out, indices, shape, y, x);
}

template <typename T, bool PLUS, bool KEYS, int SIDE>
__global__ void __launch_bounds__(32 * STENCIL_WARPS, sizeof(T) == 4 ? 3 : 1)
    stencil(const T* weights, const T* signal, T* out, int64* indices, const Plane* planes, Stencil shape,
            int first_band) {
    const int y = ((first_band + blockIdx.y) * STENCIL_WARPS + threadIdx.y) * COLUMN, first = blockIdx.x * 32;
    if (y >= shape.out_height) return;
    const Plane plane = planes[blockIdx.z];
    weights += plane.weight_at, signal += plane.signal_at, out += plane.out_at, indices += plane.out_at;
    const int top = y + int(shape.top), left = first + int(shape.left);
    const int rows = shape.rows, columns = shape.columns;
    const bool inside = top >= 0 && top + COLUMN + rows - 1 <= int(shape.height) && left >= 0 &&
                        left + 31 + columns <= int(shape.width) && y + COLUMN <= int(shape.out_height) &&
                        first + 32 <= int(shape.out_width);
    if (inside)
        convolve_column<T, PLUS, KEYS, SIDE, false>(weights, signal, out, indices, shape, y,
                                                    first + threadIdx.x);
    else
        convolve_edge<T, PLUS, KEYS, SIDE>(weights, signal, out, indices, shape, y, first + threadIdx.x);
}
