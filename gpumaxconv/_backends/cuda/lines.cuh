// A pass of a distance transform, and the lines that one launch takes of it. See ../tables/distances.py.

#pragma constants _backends.tables.distances MASK BOWL CONE GROUP MOST_TRIED

struct Lines {
    double* squares;
    int* indices;  // [plane, entry], or null.
    int64 outer, length, inner, plane;
    double spacing, scale;
    int64 form;
    double weight;
    int64 first, count;  // Of the lines in this launch.
    int64 bands, band;   // Each is cut into so many bands of this length.
};

__device__ inline double distance_of(const Lines& lines, int gap) {
    const double spaced = lines.spacing * gap;
    return lines.weight * (lines.form == CONE ? fabs(spaced) : spaced * spaced);
}

__device__ inline double finished(const Lines& lines, double square) {
    return lines.scale > 0 ? sqrt(square) * lines.scale : square;
}

template <typename T> struct Column {
    T* entries;
    int64 stride;
    __device__ T& operator[](int64 position) const { return entries[position * stride]; }
};

// One of the launch's lines, within an array that is laid out as the squares are.
template <typename T> __device__ inline Column<T> line_of(T* array, const Lines& lines, unsigned line) {
    const int64 number = lines.first + line;
    const int64 row = lines.inner == 1 ? number : lines.outer == 1 ? 0 : number / lines.inner;
    return {array + (row * (lines.length - 1) * lines.inner + number), lines.inner};
}

// A line's share of some scratch. Neighbours in the squares are neighbours here, so that warps coalesce.
template <typename T>
__device__ inline Column<T> scratch_of(T* scratch, const Lines& lines, unsigned line, int64 size) {
    if (lines.inner == 1) return {scratch + line * size, 1};
    return {scratch + line, lines.count};
}

// Which of `parts` parts of which line a thread takes, in the same order. `line` may be beyond the count.
struct Task {
    unsigned line, part;
};

__device__ inline Task own_task(const Lines& lines, unsigned parts) {
    const unsigned thread = blockIdx.x * blockDim.x + threadIdx.x, count = lines.count;
    if (lines.inner == 1) return {thread / parts, thread % parts};
    const unsigned part = thread / count;
    return {part < parts ? thread - part * count : count, part};
}

__device__ inline Range band_of(const Lines& lines, unsigned band) {
    return {band * lines.band, smaller((band + 1) * lines.band, lines.length)};
}
