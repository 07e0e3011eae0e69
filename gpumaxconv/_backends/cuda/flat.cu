// A flat filter, and the spread of a binary dilation. See ../tables/shifts.py.

#include "common.cuh"
#include "warp.cuh"

#include "tiles.cuh"

#pragma constants _backends.cuda.flat SHIFT_SLOTS LONG_RUN

constexpr int SHORT_RUN = 2;  // A thread takes a run of entries that lie a warp apart.

struct Steps {
    const int64 *offsets, *counts;
    int64 count, greatest;
};

// Short integers are compared in whole registers.
template <typename T> using Wide = decltype(+T());

template <bool GREATEST, typename T> __device__ inline T better(T best, T value) {
    return (GREATEST ? value > best : value < best) ? value : best;
}

// It reads up to a run beyond what is wanted, for which the tables have room.
template <bool GREATEST, int RUN, typename T, typename Index>
__device__ inline void best_of_shifts(Wide<T> (&best)[RUN], const T* table, const Index* shifts, int count) {
#pragma unroll
    for (int i = 0; i < RUN; ++i) best[i] = (table + shifts[0])[i * WARP];
#pragma unroll 1
    for (int k = 1; k < count; ++k) {
        const T* const shifted = table + shifts[k];
#pragma unroll
        for (int i = 0; i < RUN; ++i) best[i] = better<GREATEST, Wide<T>>(best[i], shifted[i * WARP]);
    }
}

// `left` counts the outputs from this thread's first to the segment's end.
template <bool GREATEST, int RUN, typename T, typename Index>
__device__ inline void gather_run(T* out, const T* table, const Index* shifts, int count, bool joins,
                                  int left) {
    Wide<T> best[RUN];
    best_of_shifts<GREATEST>(best, table, shifts, count);
    if (!joins && (RUN - 1) * WARP < left) {
#pragma unroll
        for (int i = 0; i < RUN; ++i) out[i * WARP] = best[i];
        return;
    }
#pragma unroll
    for (int i = 0; i < RUN; ++i)
        if (i * WARP < left)
            out[i * WARP] = joins ? better<GREATEST, Wide<T>>(out[i * WARP], best[i]) : best[i];
}

template <typename T, typename Index> struct Step {
    const T* table;
    T* target;  // The outputs if it gathers, or else the next table.
    const Index* shifts;
    int count;
    bool gathers, joins;
    Index live;  // The entries of the next table that matter.

    template <bool GREATEST> __device__ void take(const Tiling& tiling, unsigned tile, Team team) const {
        if (!gathers) {
            constexpr int SPAN = LONG_RUN * WARP;
            for (Index x = Index(team.warp) * SPAN + own_lane(); x < live; x += Index(team.warps) * SPAN)
                gather_run<GREATEST, LONG_RUN>(target + x, table + x, shifts, count, false, SPAN);
            return;
        }
        for_outputs<Index>(tiling, tile, team, [&](Index table_at, int64 out_at, int width) {
            const T* window = table + table_at + own_lane();
            T* out = target + out_at + own_lane();
            for (; width > LONG_RUN * WARP / 2; width -= LONG_RUN * WARP) {
                gather_run<GREATEST, LONG_RUN>(out, window, shifts, count, joins, width - own_lane());
                window += LONG_RUN * WARP, out += LONG_RUN * WARP;
            }
            for (; width > 0; width -= SHORT_RUN * WARP) {
                gather_run<GREATEST, SHORT_RUN>(out, window, shifts, count, joins, width - own_lane());
                window += SHORT_RUN * WARP, out += SHORT_RUN * WARP;
            }
        });
    }

    __device__ void take(const Tiling& tiling, unsigned tile, Team team, bool greatest) const {
        greatest ? take<true>(tiling, tile, team) : take<false>(tiling, tile, team);
    }
};

template <typename Index, typename T>
__device__ inline void load_pixels(T* table, const T* image, T fill, int* has_nan, const Tiling& tiling,
                                   unsigned tile, Team team) {
    bool met_nan = false;
    load_table<Index, false>(image, fill, tiling, tile, team,
                             [&](Index at, T value, int) { met_nan |= value != value, table[at] = value; });
    if (met_nan) *has_nan = 1;
}

// A block takes a tile through every step, with both its tables in shared memory.
template <typename T>
__global__ void filter_tiles(const T* image, T* out, Tiling tiling, Steps steps, T fill, int* has_nan,
                             int64 first_tile) {
    extern __shared__ int64 shared[];
    __shared__ int shifts[SHIFT_SLOTS];
    T* table = reinterpret_cast<T*>(share_axes(tiling, shared));
    T* spare = table + int(tiling.entries);
    const unsigned tile = first_tile + blockIdx.x;
    __syncthreads();
    load_pixels<int>(table, image, fill, has_nan, tiling, tile, own_block());

    const int64* offsets = steps.offsets;
    int live = tiling.entries - LONG_RUN * WARP;
    bool joins = false;
    for (int step = 0; step < int(steps.count); ++step) {
        const int signed_count = steps.counts[step], count = abs(signed_count);
        const bool gathers = signed_count > 0;
        __syncthreads();
        for (int k = threadIdx.x; k < count; k += blockDim.x) shifts[k] = offsets[k];
        __syncthreads();
        if (!gathers) live -= shifts[count - 1];
        Step<T, int>{table, gathers ? out : spare, shifts, count, gathers, joins, live}.take(
            tiling, tile, own_block(), steps.greatest);
        T* const old = table;
        if (!gathers) table = spare, spare = old;
        joins |= gathers, offsets += count;
    }
}

// Where the tables are too large for that, they lie in global memory, and the whole grid takes each step.
__device__ inline Team whole_grid() {
    return {blockIdx.x * (blockDim.x / WARP) + threadIdx.x / WARP, gridDim.x * (blockDim.x / WARP)};
}

template <typename T>
__global__ void load_tile(const T* image, T* table, Tiling tiling, T fill, int* has_nan, int64 tile) {
    load_pixels<int64>(table, image, fill, has_nan, tiling, tile, whole_grid());
}

// `live` is 0 for a step that gathers.
template <typename T>
__global__ void step_tile(const T* table, T* target, Tiling tiling, const int64* shifts, int count,
                          bool joins, bool greatest, int64 live, int64 tile) {
    Step<T, int64>{table, target, shifts, count, live == 0, joins, live}.take(tiling, tile, whole_grid(),
                                                                              greatest);
}

// One block takes a front through many steps. `cells` is whole words long, since a claim is made on a word.
__global__ void spread(unsigned char* cells, int64* queue, int64* front, const int64* offsets, int count,
                       int64 most_steps, int64 most_cells, int64 pause_steps) {
    __shared__ uint64 end;
    int64 first = front[0], stop = front[1], steps = front[2];
    const int64 pause = first + most_cells;
    most_steps = smaller(most_steps, steps + pause_steps);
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
