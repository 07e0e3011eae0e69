// A hidden Markov model's recursion. See ../tables/trellis.py.
//
// The line of states has no margins here: each state takes only the moves that start on it.

#include "common.cuh"
#include "warp.cuh"
#include "sums.cuh"

#pragma constants _backends.cuda.trellis THREADS

// A pointer is null where its table is empty.
struct Trellis {
    const int64* offsets;
    const double *weights, *floors;
    const int64 *positions, *state_at;  // Of each state on the line, and the reverse.
    const int64* reach;                 // [state, 2]: its range of moves.
    const int64 *ghosts, *ghost_starts;
    const int64 *spans, *kinds;  // [item, 2] and [item, step]
    double* log_sums;
    int64 moves, states, steps, length, keep_messages;
    double cutoff;

    __device__ int64 kind(int64 item, int64 step) const { return kinds ? kinds[item * steps + step] : 0; }
};

// Gives every thread the result. The block has whole warps.
template <typename Operation> __device__ inline double over_block(double value, Operation operation) {
    __shared__ double of_warps[THREADS / WARP];
    value = over_warp(value, operation);
    if (threadIdx.x % WARP == 0) of_warps[threadIdx.x / WARP] = value;
    __syncthreads();
    value = of_warps[0];
    for (int warp = 1; warp < blockDim.x / WARP; ++warp) value = operation(value, of_warps[warp]);
    __syncthreads();
    return value;
}

// The greatest of the states' scores, or the logarithm of their sum. A thread reads only its own states.
template <typename Score> __device__ inline double top_of(const Trellis& trellis, Score score) {
    double top = -infinity(), sum = 0;
    for (int64 state = threadIdx.x; state < trellis.states; state += blockDim.x)
        top = larger(top, score(state));
    top = over_block(top, [](double x, double y) { return larger(x, y); });
    if (!trellis.log_sums || top == -infinity()) return top;
    for (int64 state = threadIdx.x; state < trellis.states; state += blockDim.x)
        sum += exp(score(state) - top);
    return top + log(over_block(sum, [](double x, double y) { return x + y; }));
}

// What a step's scores lose.
__device__ inline double shift_of(const Trellis& trellis, double top) {
    return trellis.log_sums && top > -infinity() ? top : 0;
}

__device__ inline void write_state(const Trellis& trellis, double* line, int64 state, double score) {
    line[trellis.positions[state]] = score;
    if (!trellis.ghosts) return;
    for (int64 ghost = trellis.ghost_starts[state]; ghost < trellis.ghost_starts[state + 1]; ++ghost)
        line[trellis.ghosts[ghost]] = score;
}

// From a line whose `top` has not been taken out. `lanes` threads, 1 or a warp, share the moves.
__device__ inline double message_to(const Trellis& trellis, const double* line, double top, int64 state,
                                    int64 kind, int lanes) {
    const double *sources = line + trellis.positions[state],
                 *weights = trellis.weights + kind * trellis.moves;
    const int64 *offsets = trellis.offsets, *reach = trellis.reach + 2 * state;
    const double shift = shift_of(trellis, top);
    const double jump = trellis.floors ? (top - shift) + trellis.floors[kind] : -infinity();
    if (trellis.log_sums) {
        const double band = log_sum(reach[0], reach[1], lanes, trellis.cutoff, [=](int64 move) {
            return weights[move] + (sources[-offsets[move]] - shift);
        });
        const double high = larger(band, jump), low = smaller(band, jump);
        return low > -infinity() ? high + log(1 + exp(low - high)) : high;
    }
    double best = jump;
    const int last = reach[1];
    for (int move = reach[0] + (threadIdx.x & (lanes - 1)); move < last; move += lanes)
        best = larger(best, weights[move] + sources[-offsets[move]]);
    return lanes > 1 ? warp_greatest(best) : best;
}

// A block per batch item, with the time loop inside, and the line in shared memory.
__global__ void __launch_bounds__(THREADS, 1)
    advance(Trellis trellis, double* scores, double* carry, int64 first, int64 stop) {
    extern __shared__ double shared[];
    const int states = trellis.states;
    const int64 item = blockIdx.x;
    double *line = shared, *messages = carry + item * states;
    for (int i = threadIdx.x; i < trellis.length; i += blockDim.x) line[i] = -infinity();
    __syncthreads();

    first = larger(first, trellis.spans[2 * item]);
    stop = smaller(stop, trellis.spans[2 * item + 1]);
    for (int64 step = first; step < stop; ++step) {
        double* step_scores = scores + (item * trellis.steps + step) * states;
        const auto score_of = [=](int64 state) { return messages[state] + step_scores[state]; };
        const double top = trellis.log_sums || trellis.floors ? top_of(trellis, score_of) : 0;
        if (trellis.log_sums && threadIdx.x == 0) trellis.log_sums[item * trellis.steps + step] = top;
        for (int state = threadIdx.x; state < states; state += blockDim.x) {
            const double score = score_of(state);
            write_state(trellis, line, state, score);
            step_scores[state] = trellis.keep_messages ? messages[state] : score - shift_of(trellis, top);
        }
        __syncthreads();
        for (int state = threadIdx.x; state < states; state += blockDim.x)
            messages[state] = message_to(trellis, line, top, state, trellis.kind(item, step), 1);
        __syncthreads();
    }
}

// One step over many blocks. An item's first step takes its messages from `carry`, and the step after its
// last leaves them there.
__global__ void __launch_bounds__(THREADS, 1)
    advance_step(Trellis trellis, double* scores, double* carry, const double* line, double* next_line,
                 const double* tops, int64 items, int64 step, int lanes) {
    const int64 thread = int64(blockIdx.x) * THREADS + threadIdx.x,
                number = lanes > 1 ? thread / WARP : thread;
    if (number >= items * trellis.states) return;
    const int64 item = number / trellis.states, state = number - item * trellis.states;
    const int64 first = trellis.spans[2 * item], stop = trellis.spans[2 * item + 1];
    if (step < first || step > stop) return;
    const double message = step == first
                               ? carry[number]
                               : message_to(trellis, line + item * trellis.length, tops ? tops[item] : 0,
                                            state, trellis.kind(item, step - 1), lanes);
    if (threadIdx.x & (lanes - 1)) return;
    if (step == stop) {
        carry[number] = message;
        return;
    }
    double& score = scores[(item * trellis.steps + step) * trellis.states + state];
    write_state(trellis, next_line + item * trellis.length, state, message + score);
    score = trellis.keep_messages ? message : message + score;
}

// After `advance_step`, a block per item.
__global__ void __launch_bounds__(THREADS, 1)
    step_tops(Trellis trellis, double* scores, const double* lines, double* tops, int64 step) {
    const int64 item = blockIdx.x, row = item * trellis.steps + step, *positions = trellis.positions;
    if (step < trellis.spans[2 * item] || step >= trellis.spans[2 * item + 1]) return;
    const double* line = lines + item * trellis.length;
    const double top = top_of(trellis, [=](int64 state) { return line[positions[state]]; });
    if (threadIdx.x == 0) tops[item] = top;
    if (!trellis.log_sums) return;
    if (threadIdx.x == 0) trellis.log_sums[row] = top;
    for (int64 state = threadIdx.x; !trellis.keep_messages && state < trellis.states; state += THREADS)
        scores[row * trellis.states + state] -= shift_of(trellis, top);
}

__global__ void __launch_bounds__(THREADS, 1) backtrack(Trellis trellis, const double* scores, int64* path,
                                                        const int64* following, int64 first, int64 stop) {
    const int64 item = blockIdx.x, *span = trellis.spans + 2 * item;
    if (stop <= span[0]) return;
    path += item * trellis.steps;
    int64 state = stop < span[1] ? path[stop] : following[item];
    for (int64 step = smaller(stop, span[1]) - 1; step >= larger(first, span[0]); --step) {
        const double* step_scores = scores + (item * trellis.steps + step) * trellis.states;
        const int64 kind = trellis.kind(item, step);
        Best<double, true> best = {-infinity(), 0};
        if (state < 0 || trellis.floors) {
            const double weight = state < 0 ? 0 : trellis.floors[kind];
            for (int64 source = threadIdx.x; source < trellis.states; source += THREADS)
                best.absorb(step_scores[source] + weight, source);
        }
        if (state >= 0) {
            const int64* reach = trellis.reach + 2 * state;
            for (int64 move = reach[0] + threadIdx.x; move < reach[1]; move += THREADS) {
                const int64 source = trellis.state_at[trellis.positions[state] - trellis.offsets[move]];
                if (source >= 0)
                    best.absorb(step_scores[source] + trellis.weights[kind * trellis.moves + move], source);
            }
        }
        state = best_of_group<THREADS>(best, THREADS).key;
        if (threadIdx.x == 0) path[step] = state;
    }
}
