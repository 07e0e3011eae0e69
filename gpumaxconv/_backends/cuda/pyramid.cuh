// The tables of the pruned search. See ../tables/pyramid.py.

constexpr int SLOTS = 64;
constexpr int WEIGHT_SIDE = 0, SIGNAL_SIDE = 1;
constexpr int ENTRY_STEPS = 2, LEAF_STEPS = 32, NODE_STEPS = 60, FLOOR_STEPS = 90;
constexpr int STALE_STEPS = 500;   // Work between two fits of a tile's floor.
constexpr int REPORT_STEPS = 256;  // Work between two looks at what a tile's group has taken.
constexpr int STEPS = 0, TESTS = 1;
constexpr int SLACK = 0, MAGNITUDE = 1, QUANTUM = 2, LIMITS = 3;
constexpr double SLOPE_GAIN = 0.25, LEAST_SCATTER = 0.25;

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
