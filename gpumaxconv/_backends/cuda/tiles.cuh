// The rows of a filter's tile, and of the table under it, shared out among warps. See ../tables/shifts.py.

#pragma constants _backends.cuda.tiles SEGMENT

// A row of `Program.axes`, with the count of tiles, and the stride in which winners are numbered.
struct FilterAxis {
    int64 length, count, span, tile, stride, first, edges_at, tiles, place_stride;
};

struct Tiling {
    const FilterAxis* axes;
    const int64* edges;
    int64 rank;
    int64 entries;  // Of a table, with some to spare.
};

// The warps that work on one tile: those of a block, or of the whole grid.
struct Team {
    unsigned warp, warps;
};

__device__ inline int own_lane() { return threadIdx.x % WARP; }
__device__ inline Team own_block() { return {threadIdx.x / WARP, blockDim.x / WARP}; }
template <typename T> __device__ inline T of_lane(T value, int lane) {
    return __shfl_sync(ALL_LANES, value, lane);
}

// Moves the axes to the start of shared memory, and returns what follows them. It needs a barrier.
__device__ inline int64* share_axes(Tiling& tiling, int64* shared) {
    const int words = tiling.rank * sizeof(FilterAxis) / sizeof(int64);
    for (int k = threadIdx.x; k < words; k += blockDim.x)
        shared[k] = reinterpret_cast<const int64*>(tiling.axes)[k];
    tiling.axes = reinterpret_cast<const FilterAxis*>(shared);
    return shared + words;
}

// The image's position that stands in for this one, or -1 for the fill value.
__device__ inline int64 source_of(const FilterAxis& axis, int64 position, const int64* edges) {
    if (position < 0) return edges[axis.edges_at + position];
    return position < axis.length ? position : edges[axis.edges_at + position - axis.length];
}

// Part of a row.
template <typename Index> struct Segment {
    Index table_at;
    int64 array_at;  // As if the row went on beyond the image's ends.
    int64 column;
    int width;  // 0 beyond the last segment.
    int place;  // Of the row's start.
    bool is_present;
};

// With a halo, in the table and the image. Without, among the outputs.
template <bool HALO, typename Index>
__device__ inline Segment<Index> locate(const Tiling& tiling, unsigned tile, unsigned number) {
    Segment<Index> found = {0, 0, 0, 0, 0, true};
    int64 stride = 1;
    for (int k = tiling.rank - 1; k >= 0; --k) {
        const FilterAxis& axis = tiling.axes[k];
        const unsigned earlier_tiles = k ? tile / unsigned(axis.tiles) : 0;
        const int64 corner = (tile - earlier_tiles * unsigned(axis.tiles)) * axis.tile;
        const Index extent = smaller(axis.tile, axis.count - corner) + (HALO ? axis.span - 1 : 0);
        const bool is_last = k == tiling.rank - 1;
        const unsigned count = is_last ? (extent + SEGMENT - 1) / SEGMENT : extent;
        const unsigned earlier = count == 1 ? number : k ? number / count : number >= count;
        const Index within = Index(number - earlier * count) * (is_last ? SEGMENT : 1);
        tile = earlier_tiles, number = earlier;
        if (number && k == 0) return {};
        int64 position = corner + within + (HALO ? axis.first : 0);
        if (is_last) {
            found.width = smaller<Index>(SEGMENT, extent - within), found.column = position;
        } else if (HALO) {
            position = source_of(axis, position, tiling.edges);
            found.is_present = found.is_present && position >= 0;
            found.place += int(position) * int(axis.place_stride);
        }
        found.table_at += within * Index(axis.stride);
        found.array_at += position * stride;
        stride *= HALO ? axis.length : axis.count;
    }
    return found;
}

// Each lane locates one of the warp's segments, and then the whole warp visits each: `visit(own, count)`.
template <bool HALO, typename Index, typename Visit>
__device__ inline void for_segments(const Tiling& tiling, unsigned tile, Team team, Visit visit) {
    for (unsigned first = team.warp;; first += WARP * team.warps) {
        const Segment<Index> own = locate<HALO, Index>(tiling, tile, first + own_lane() * team.warps);
        const int count = __popc(__ballot_sync(ALL_LANES, own.width > 0));
        visit(own, count);
        if (count < WARP) return;
    }
}

// Calls `put(table's index, value, place)` for each entry of the table. The place of the fill value is -1.
template <typename Index, bool PLACES, typename T, typename Put>
__device__ inline void load_table(const T* image, T fill, const Tiling& tiling, unsigned tile, Team team,
                                  Put put) {
    const FilterAxis& last = tiling.axes[tiling.rank - 1];
    const int place_stride = last.place_stride;
    for_segments<true, Index>(tiling, tile, team, [&](const Segment<Index>& own, int count) {
        // The part that lies inside the image.
        const int own_high =
            own.is_present ? smaller<int64>(larger(last.length - own.column, 0LL), own.width) : 0;
        const int own_low = smaller<int64>(larger(-own.column, 0LL), own_high);
        const unsigned own_inside = own_low << 16 | own_high;
        const int own_place = own.place + int(own.column) * place_stride;
        for (int lane = 0; lane < count; ++lane) {
            const Index table_at = of_lane(own.table_at, lane);
            const T* const row = image + of_lane(own.array_at, lane);
            const unsigned inside = of_lane(own_inside, lane);
            const int low = inside >> 16, high = inside & 0xffff;
            const int place = PLACES ? of_lane(own_place, lane) : 0;
            // Each load of the warp starts at a sector, so that none is read twice.
            int x = low + own_lane() - int(uint64(row + low) % 32 / sizeof(T));
            if (low <= x && x < high) put(table_at + x, row[x], place + x * place_stride);
            constexpr int RUN = 4;
            for (x += WARP; x + (RUN - 1) * WARP < high; x += RUN * WARP) {
#pragma unroll
                for (int k = 0; k < RUN * WARP; k += WARP)
                    put(table_at + x + k, (row + x)[k], place + (x + k) * place_stride);
            }
#pragma unroll 1
            for (; x < high; x += WARP) put(table_at + x, row[x], place + x * place_stride);
        }
        // The rest is short, so each lane takes that of its own segment.
#pragma unroll 1
        for (int k = 0; k < own.width - (own_high - own_low); ++k) {
            const int x = k < own_low ? k : k + own_high - own_low;
            const int64 source = own.is_present ? source_of(last, own.column + x, tiling.edges) : -1;
            const int64 moved = source - own.column;
            if (source < 0)
                put(own.table_at + x, fill, -1);
            else
                put(own.table_at + x, image[own.array_at + moved], own_place + int(moved) * place_stride);
        }
    });
}

// Calls `visit(table's index, output's index, width)` with the whole warp, for each segment of outputs.
template <typename Index, typename Visit>
__device__ inline void for_outputs(const Tiling& tiling, unsigned tile, Team team, Visit visit) {
    for_segments<false, Index>(tiling, tile, team, [&](const Segment<Index>& own, int count) {
        for (int lane = 0; lane < count; ++lane)
            visit(of_lane(own.table_at, lane), of_lane(own.array_at, lane), of_lane(own.width, lane));
    });
}
