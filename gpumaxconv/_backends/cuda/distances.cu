// The passes of a distance transform, a thread to a line. See ../tables/distances.py.
// The arithmetic is that of ../plain/distances.py, step for step, so that ties fall alike.

#include "common.cuh"

struct Lines {
    double* squares;
    int* indices;  // [plane, entry], or null.
    int64 outer, length, inner, plane;
    double spacing, scale;
};

__device__ inline double finished(const Lines& lines, double square) {
    return lines.scale > 0 ? sqrt(square) * lines.scale : square;
}

__device__ inline int64 line_start(const Lines& lines, int64 line) {
    return line / lines.inner * lines.length * lines.inner + line % lines.inner;
}

// `image` may be the squares themselves.
template <typename T> __global__ void scan_lines(const T* image, Lines lines) {
    const int64 line = int64(blockIdx.x) * blockDim.x + threadIdx.x;
    if (line >= lines.outer * lines.inner) return;
    const int64 start = line_start(lines, line);
    double behind = infinity(), ahead = infinity();
    for (int64 x = 0; x < lines.length; ++x) {
        const int64 at = start + x * lines.inner;
        behind = image[at] != 0 ? behind + 1 : 0;
        lines.squares[at] = behind;
    }
    for (int64 x = lines.length - 1; x >= 0; --x) {
        const int64 at = start + x * lines.inner;
        behind = lines.squares[at];
        ahead = behind > 0 ? ahead + 1 : 0;
        const double gap = smaller(behind, ahead), distance = lines.spacing * gap;
        lines.squares[at] = finished(lines, distance * distance);
        if (lines.indices) lines.indices[at] = gap == infinity() ? -1 : behind <= ahead ? x - gap : x + gap;
    }
}

// Scratch is [position, thread], so that neighbouring threads touch neighbouring addresses.
template <typename T> struct Column {
    T* entries;
    int64 stride;
    __device__ T& operator[](int64 position) const { return entries[position * stride]; }
};

__global__ void envelope_lines(Lines lines, double* scratch_heights, int* scratch_positions, int64 first_line,
                               int64 count) {
    const int64 thread = int64(blockIdx.x) * blockDim.x + threadIdx.x, length = lines.length;
    if (thread >= count) return;
    const int64 start = line_start(lines, first_line + thread);
    const Column<double> squares = {lines.squares + start, lines.inner},
                         heights = {scratch_heights + thread, count};
    const Column<int> vertices = {scratch_positions + thread, count};
    const Column<int> starts = {scratch_positions + length * count + thread, count};
    int64 top = -1;
    for (int64 x = 0; x < length; ++x) {
        const double height = squares[x];
        if (height == infinity()) continue;
        double crossing = 0;
        for (; top >= 0; --top) {
            const double gap = x - vertices[top];
            crossing = ((height - heights[top]) / (lines.spacing * lines.spacing * gap) - gap) / 2;
            if (crossing >= starts[top] - x) break;
        }
        if (top >= 0 && crossing >= length - 1 - x) continue;
        ++top;
        vertices[top] = x;
        heights[top] = height;
        starts[top] = top == 0 ? 0 : x + int64(floor(crossing)) + 1;
    }
    const int64 entries = lines.outer * length * lines.inner;
    const Column<int> nearest = {lines.indices + lines.plane * entries + start, lines.inner};
    for (int64 x = length - 1; x >= 0; --x) {
        if (top > 0 && x < starts[top]) --top;
        if (top >= 0) {
            const double distance = lines.spacing * (x - vertices[top]);
            squares[x] = finished(lines, heights[top] + distance * distance);
        }
        if (lines.indices) nearest[x] = top < 0 ? -1 : vertices[top];
    }
    for (int64 plane = 0; lines.indices && plane < lines.plane; ++plane) {
        const Column<int> earlier = {lines.indices + plane * entries + start, lines.inner};
        for (int64 x = 0; x < length; ++x) starts[x] = earlier[x];
        for (int64 x = 0; x < length; ++x) earlier[x] = nearest[x] < 0 ? -1 : starts[nearest[x]];
    }
}
