// The threshold listing. See ../tables/cells.py.

#include "common.cuh"
#include "warp.cuh"

#pragma constants _backends.tables.cells CODE_SHIFT BUCKETS BUCKETS_BELOW_TYPICAL FITTING_ROUNDS
#pragma constants _backends.tables.cells MISS_AIM MISS_TOLERANCE STEEPEST_POWER FEW_PAIRS
#pragma constants _backends.tables.cells FLATTEST_POWER DEPTH_MARGIN
#pragma constants _backends.cuda.listing SORTING_THREADS
// A count strides by a quarter of the way that it has come.
#pragma constants _backends.tables.cells STRIDE_SHIFT
#pragma constants _backends.tables.cells LEAST_GAP

template <typename T> struct Cells {
    double* scores;
    T* values;
    int* spots;
    int64 *keys, *filled;
    int64 size;  // Of one cell.
};

struct CellAxis {
    int64 length, side, cells, out_stride, key_stride;
};

// One operand's cells within its tables. `strides` are followed by the base.
struct CellGrid {
    const CellAxis* axes;
    const int64* strides;
    int64 rank, cells, table_length, first_key;
};

struct Member {
    double score;
    int64 at, spot, key;
};

__device__ inline Member find_member(const CellGrid& grid, const double* scores, unsigned cell, int number) {
    Member member = {-infinity(), grid.strides[grid.rank], 0, grid.first_key};
#pragma unroll 1
    for (int axis = grid.rank - 1; axis >= 0; --axis) {
        const CellAxis cell_axis = grid.axes[axis];
        const int64 within = number & (cell_axis.side - 1),
                    position = cell % unsigned(cell_axis.cells) * cell_axis.side + within;
        if (position >= cell_axis.length) return member;
        member.at += position * grid.strides[axis];
        member.spot += within * cell_axis.out_stride, member.key += position * cell_axis.key_stride;
        number >>= __ffsll(cell_axis.side) - 1, cell /= unsigned(cell_axis.cells);
    }
    member.score = scores[member.at];
    return member;
}

__device__ inline int64 code_of(double gap) { return __double_as_longlong(fabs(gap)) >> CODE_SHIFT; }

// A block per cell of an item. The order within a bucket is left to chance.
template <typename T>
__global__ void __launch_bounds__(SORTING_THREADS, 1)
    sort_cells(const T* top, const double* height, CellGrid grid, Cells<T> cells) {
    __shared__ int starts[BUCKETS];
    __shared__ double greatest;
    __shared__ int64 codes, gaps, lowest;
    const int64 item = blockIdx.x / grid.cells, cell = blockIdx.x % grid.cells;
    top += item * grid.table_length, height += item * grid.table_length;
    for (int bucket = threadIdx.x; bucket < BUCKETS; bucket += blockDim.x) starts[bucket] = 0;
    if (threadIdx.x == 0) greatest = -infinity(), codes = gaps = 0, lowest = code_of(infinity());
    __syncthreads();
    double thread_top = -infinity();
    for (int k = threadIdx.x; k < cells.size; k += blockDim.x)
        thread_top = larger(thread_top, find_member(grid, height, cell, k).score);
    thread_top = warp_greatest(thread_top);
    if (threadIdx.x % WARP == 0) raise_to(&greatest, thread_top);
    __syncthreads();

    // The mean of some gaps' codes is that of a typical gap, whatever outliers there are.
    const double sampled =
        find_member(grid, height, cell, threadIdx.x * (cells.size / blockDim.x | 1) % cells.size).score;
    if (sampled > -infinity() && sampled < greatest) {
        add_to(&codes, code_of(greatest - sampled)), add_to(&gaps, 1);
        atomicMin(&lowest, code_of(greatest - sampled));
    }
    __syncthreads();
    const int64 typical = codes / larger(gaps, 1LL);
    int coarsening = 0;
    while (DEPTH_MARGIN * (typical - lowest) > BUCKETS_BELOW_TYPICAL << coarsening) ++coarsening;
    const int64 first_code = larger((typical >> coarsening) - BUCKETS_BELOW_TYPICAL, 0LL);
    const auto bucket_of = [&](double score) {
        return smaller(larger((code_of(greatest - score) >> coarsening) - first_code, 0LL), BUCKETS - 1LL);
    };
    for (int k = threadIdx.x; k < cells.size; k += blockDim.x) {
        const double score = find_member(grid, height, cell, k).score;
        if (score > -infinity()) atomicAdd(starts + bucket_of(score), 1);
    }
    __syncthreads();
    if (threadIdx.x == 0) {
        int before = 0;
        for (int bucket = 0; bucket < BUCKETS; ++bucket) {
            const int count = starts[bucket];
            starts[bucket] = before, before += count;
        }
        cells.filled[blockIdx.x] = before;
    }
    __syncthreads();
    for (int k = threadIdx.x; k < cells.size; k += blockDim.x) {
        const Member member = find_member(grid, height, cell, k);
        if (member.score == -infinity()) continue;
        const int64 bucket = bucket_of(member.score),
                    place = blockIdx.x * cells.size + atomicAdd(starts + bucket, 1);
        const double least_gap =
            bucket ? __longlong_as_double((first_code + bucket) << (CODE_SHIFT + coarsening)) : 0;
        cells.scores[place] = greatest - least_gap;
        cells.values[place] = top[member.at], cells.spots[place] = member.spot;
        if (cells.keys) cells.keys[place] = member.key;
    }
}

// From a `Cut`.
struct Diagonals {
    const int64 *weights, *signal, *partners, *weight_origins, *signal_origins;
    int64 weight_cells, signal_cells, count;
};

struct Cell {
    const double* scores;
    int filled;

    // How many of the sorted scores exceed `least`.
    __device__ int above(double least) const {
        int low = 0, high = filled;
        while (low < high) {
            const int middle = (low + high) / 2;
            if (scores[middle] > least)
                low = middle + 1;
            else
                high = middle;
        }
        return low;
    }
    __device__ double at_depth(double depth) const {
        return scores[smaller(1 + int(depth * filled), filled - 1)];
    }
};

template <typename T> __device__ inline Cell cell_of(const Cells<T>& cells, int64 number) {
    return {cells.scores + number * cells.size, int(cells.filled[number])};
}

// Walk the staircase of pairs above the threshold in growing strides, since an estimate will do.
__device__ inline double count_above(Cell first, Cell second, double threshold) {
    double found = 0;
    for (int row = 0, partners = second.above(threshold - first.scores[0]); partners && row < first.filled;) {
        const int rows = smaller(1 + (row >> STRIDE_SHIFT), first.filled - row);
        if (second.scores[partners - 1] > threshold - first.scores[row])
            found += double(rows) * partners, row += rows;
        else
            partners -= 1 + (partners >> STRIDE_SHIFT);
    }
    return found;
}

// A warp per diagonal of an item, which is blockIdx.y. Its twin is in cpu/search/listing.py.
__global__ void __launch_bounds__(WARP, 1)
    fit_thresholds(Cells<char> weights, Cells<char> signal, Diagonals diagonals, const double* wanted_pairs,
                   double* thresholds) {
    const int64 item = blockIdx.y, diagonal = blockIdx.x;
    const auto for_own_pairs = [&](auto visit) {
        for (int64 weight_cell = threadIdx.x; weight_cell < diagonals.weight_cells; weight_cell += WARP) {
            const int64 rest = diagonal - diagonals.weights[weight_cell],
                        partner = rest < 0 ? -1 : diagonals.partners[rest];
            if (partner < 0) continue;
            const Cell first = cell_of(weights, item * diagonals.weight_cells + weight_cell);
            const Cell second = cell_of(signal, item * diagonals.signal_cells + partner);
            if (first.filled && second.filled) visit(first, second);
        }
    };
    double* threshold = thresholds + item * diagonals.count + diagonal;
    const double wanted = wanted_pairs[diagonal];
    double present = 0, pairs = 0, top = -infinity(), mean_top = 0, typical = 0;
    for_own_pairs([&](Cell first, Cell second) {
        const double best = first.scores[0] + second.scores[0];
        present += double(first.filled) * second.filled, pairs += 1, top = larger(top, best),
                                                                     mean_top += best;
    });
    present = warp_total(present), pairs = warp_total(pairs), top = warp_greatest(top);
    if (wanted == 0 || present <= FEW_PAIRS * wanted) {
        if (threadIdx.x == 0) *threshold = wanted == 0 ? infinity() : -infinity();
        return;
    }
    const double depth = sqrt(wanted / present / 2);
    for_own_pairs(
        [&](Cell first, Cell second) { typical += first.at_depth(depth) + second.at_depth(depth); });
    typical = warp_total(typical) / pairs;
    const double fall = larger(warp_total(mean_top) / pairs - typical, LEAST_GAP);
    double gap = fall / 2 < top - typical && top - typical < 3 * fall ? top - typical : fall;
    double low = 0, high = infinity(), last_gap = 0, last_miss = 0;
    for (int round = 0; round < FITTING_ROUNDS; ++round) {
        double found = 0;
        for_own_pairs([&](Cell first, Cell second) { found += count_above(first, second, top - gap); });
        const double miss = log((warp_total(found) + 1) / wanted) - MISS_AIM;
        if (miss >= MISS_TOLERANCE)
            high = gap;
        else
            low = gap;
        if (fabs(miss) < MISS_TOLERANCE) break;
        const double power = last_gap ? (miss - last_miss) / log(gap / last_gap) : 2 + 2 * fabs(miss);
        last_gap = gap, last_miss = miss;
        gap *= exp(-miss / (power > 0 ? smaller(larger(power, FLATTEST_POWER), STEEPEST_POWER) : 2));
        if (!(low < gap && gap < high)) gap = high < infinity() ? (low + high) / 2 : 2 * low;
    }
    if (threadIdx.x == 0) *threshold = top - low;
}

// A warp per pair of cells. blockIdx.y shares out its weights, and blockIdx.z is the item. A first launch
// raises the values. With KEYS, a second one lowers the key wherever a pair equals the final value.
template <typename T, bool PLUS, bool KEYS>
__global__ void __launch_bounds__(WARP, 1)
    scatter_pairs(Cells<T> weights, Cells<T> signal, Diagonals diagonals, const double* thresholds, T* out,
                  int64* keys, int64 outputs) {
    const int64 item = blockIdx.z, i = blockIdx.x % diagonals.weight_cells,
                j = blockIdx.x / diagonals.weight_cells;
    const double threshold = thresholds[item * diagonals.count + diagonals.weights[i] + diagonals.signal[j]];
    const int64 weight_cell = item * diagonals.weight_cells + i, partner = item * diagonals.signal_cells + j;
    const Cell first = cell_of(weights, weight_cell), second = cell_of(signal, partner);
    const int64 origin = item * outputs + diagonals.weight_origins[i] + diagonals.signal_origins[j];
    for (int row = blockIdx.y; row < first.filled && second.filled; row += gridDim.y) {
        const double least = threshold - first.scores[row];
        if (!(second.scores[0] > least)) return;
        const int64 weight = weight_cell * weights.size + row;
        for (int k = threadIdx.x; k < second.filled && second.scores[k] > least; k += WARP) {
            const int64 entry = partner * signal.size + k,
                        at = origin + weights.spots[weight] + signal.spots[entry];
            const T value = Semiring<T, PLUS>::pair(weights.values[weight], signal.values[entry]);
            if (KEYS && value == out[at]) atomicMin(keys + at, weights.keys[weight]);
            if (!KEYS && value > out[at]) raise_to(out + at, value);
        }
    }
}
