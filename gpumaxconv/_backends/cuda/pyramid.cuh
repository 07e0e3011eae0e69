// The tables of the pruned search. See ../tables/pyramid.py.

#pragma constants _backends.tables.pyramid SLOTS
#pragma constants _backends.tables.pyramid WEIGHT_SIDE SIGNAL_SIDE
#pragma constants _backends.tables.pyramid ENTRY_STEPS LEAF_STEPS NODE_STEPS FLOOR_STEPS
constexpr int STALE_STEPS = 500;   // Work between two fits of a tile's floor.
constexpr int REPORT_STEPS = 256;  // Work between two looks at what a tile's group has taken.
#pragma constants _backends.tables.pyramid STEPS TESTS
#pragma constants _backends.tables.pyramid SLACK MAGNITUDE QUANTUM STAYS_LEVEL LIMITS
#pragma constants _backends.tables.pyramid SLOPE_GAIN LEAST_SCATTER

// One axis of one level. The arrays are indexed by side.
struct Level {
    int64 fan, width, first[2], extent[2], stride[2];
};

template <typename T> struct Tables {
    T* top;
    double *height, *slopes;
    int64 upper, length;

    __device__ Tables of_item(int64 item, int64 rank) const {
        return {top + item * length, height + item * length, slopes + item * rank * upper, upper, length};
    }
};
