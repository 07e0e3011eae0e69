// A flat filter in one launch, and the spread of a binary dilation. See ../tables/shifts.py.

#include "common.cuh"

// A row of `Program.axes` in ../tables/shifts.py.
struct FilterAxis {
    int64 length, count, span, tile, stride, first, edges_at;
};

struct Program {
    const FilterAxis* axes;
    const int64 *edges, *offsets, *counts;
    int64 rank, steps, greatest;
    int64 entries;  // Of a table.
};

// The image's position that stands in for this one, or -1 for the fill value.
__device__ inline int64 source_of(const FilterAxis& axis, int64 position, const int64* edges) {
    if (position < 0) return edges[axis.edges_at + position];
    return position < axis.length ? position : edges[axis.edges_at + position - axis.length];
}

// A tile's outputs along an axis. Axes are taken off the tile's number from the last to the first.
__device__ inline Range take_axis(const FilterAxis& axis, int64& tile) {
    const int64 tiles = parts(axis.count, axis.tile), corner = tile % tiles * axis.tile;
    tile /= tiles;
    return {corner, smaller(corner + axis.tile, axis.count)};
}

struct Row {
    int64 table_at, array_at;
    bool exists, is_present;
};

// A row of a tile's table and its place in the image, or with no halo, a row of outputs and its place.
template <bool HALO> __device__ inline Row locate(const Program& program, int64 tile, unsigned number) {
    Row row = {0, 0, false, true};
    const FilterAxis& last = program.axes[program.rank - 1];
    int64 stride = HALO ? last.length : last.count;
    for (int k = program.rank - 2; k >= 0; --k) {
        const FilterAxis& axis = program.axes[k];
        const Range outputs = take_axis(axis, tile);
        const unsigned extent = outputs.length() + (HALO ? axis.span - 1 : 0), place = number % extent;
        number /= extent;
        int64 position = outputs.first + place;
        if (HALO) position = source_of(axis, axis.first + position, program.edges);
        row.is_present = row.is_present && position >= 0;
        row.table_at += place * axis.stride;
        row.array_at += position * stride;
        stride *= HALO ? axis.length : axis.count;
    }
    row.exists = number == 0;
    return row;
}

template <typename T>
__device__ inline T best_shift(T best, const T* table, const int64* offsets, int count, bool greatest) {
    for (int k = 0; k < count; ++k) {
        const T value = table[offsets[k]];
        if (greatest ? value > best : value < best) best = value;
    }
    return best;
}

// A block takes one tile at a time through every step. Its two tables are in shared memory unless there
// is `scratch`. The threads along x share a row, and those along y take different rows.
template <typename T>
__global__ void filter_tiles(const T* image, T* out, Program program, T fill, int* has_nan, T* scratch,
                             int64 first_tile, int64 stop_tile) {
    extern __shared__ double shared[];
    const FilterAxis last = program.axes[program.rank - 1];
    const int thread = threadIdx.y * blockDim.x + threadIdx.x, threads = blockDim.x * blockDim.y;
    for (int64 number = first_tile + blockIdx.x; number < stop_tile; number += gridDim.x) {
        T* table = scratch ? scratch + 2 * program.entries * blockIdx.x : reinterpret_cast<T*>(shared);
        T* spare = table + program.entries;
        int64 tile = number;
        const Range columns = take_axis(last, tile);
        for (unsigned y = threadIdx.y;; y += blockDim.y) {
            const Row row = locate<true>(program, tile, y);
            if (!row.exists) break;
            for (int64 x = threadIdx.x; x < columns.length() + last.span - 1; x += blockDim.x) {
                const int64 source = source_of(last, last.first + columns.first + x, program.edges);
                const T value = row.is_present && source >= 0 ? image[row.array_at + source] : fill;
                if (value != value) *has_nan = 1;
                table[row.table_at + x] = value;
            }
        }
        __syncthreads();

        const int64* offsets = program.offsets;
        int64 live = program.entries;
        bool joins = false;
        for (int step = 0; step < program.steps; ++step) {
            const bool gathers = program.counts[step] > 0;
            const int count = gathers ? program.counts[step] : -program.counts[step];
            if (gathers) {
                for (unsigned y = threadIdx.y;; y += blockDim.y) {
                    const Row row = locate<false>(program, tile, y);
                    if (!row.exists) break;
                    T* target = out + row.array_at + columns.first;
                    for (int64 x = threadIdx.x; x < columns.length(); x += blockDim.x) {
                        const T* window = table + row.table_at + x;
                        const T seed = joins ? target[x] : window[offsets[0]];
                        target[x] = best_shift(seed, window, offsets, count, program.greatest);
                    }
                }
                joins = true;
            } else {
                live -= offsets[count - 1];
                for (int64 x = thread; x < live; x += threads)
                    spare[x] = best_shift(table[x + offsets[0]], table + x, offsets + 1, count - 1,
                                          program.greatest);
                T* const finished = spare;
                spare = table;
                table = finished;
            }
            offsets += count;
            __syncthreads();
        }
    }
}

// One block takes a front through many steps. `cells` is whole words long, since a claim is made on a word.
__global__ void spread(unsigned char* cells, int64* queue, int64* front, const int64* offsets, int count,
                       int64 most_steps, int64 most_cells) {
    __shared__ uint64 end;
    int64 first = front[0], stop = front[1], steps = front[2];
    const int64 pause = first + most_cells;
    if (threadIdx.x == 0) end = stop;
    __syncthreads();
    while (first < stop && steps < most_steps && first < pause) {
        for (int64 pair = threadIdx.x; pair < (stop - first) * count; pair += blockDim.x) {
            const int64 cell = queue[first + pair / count] + offsets[pair % count];
            if (cells[cell] != 0) continue;
            const unsigned reached = 1u << 8 * (cell & 3);
            if (!(atomicOr(reinterpret_cast<unsigned*>(cells) + (cell >> 2), reached) & reached))
                queue[atomicAdd(&end, uint64(1))] = cell;
        }
        __syncthreads();
        first = stop;
        stop = end;
        ++steps;
        __syncthreads();
    }
    if (threadIdx.x == 0) {
        front[0] = first;
        front[1] = stop;
        front[2] = steps;
    }
}
