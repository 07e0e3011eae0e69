// The Viterbi recursion. See ../tables/trellis.py.
//
// The line of states has no margins here: each state takes only the moves that start on it.

#include "common.cuh"
#include "warp.cuh"

#pragma constants _backends.cuda.trellis THREADS

struct Trellis {
    const int64* offsets;
    const double* weights;
    const int64* positions;  // Of each state on the line.
    const int64* reach;      // [state, 2]: its range of moves.
    const int64* spans;      // [item, 2]: its range of steps.
    int64 moves, states, steps, length, keep_messages;
};

// A block per batch item, with the time loop inside, and the line in shared memory.
__global__ void __launch_bounds__(THREADS, 1)
    advance(Trellis trellis, double* scores, double* carry, int64 first, int64 stop) {
    extern __shared__ double shared[];
    const int states = trellis.states;
    double* line = shared;
    for (int i = threadIdx.x; i < trellis.length; i += blockDim.x) line[i] = -infinity();
    __syncthreads();

    double* messages = carry + int64(blockIdx.x) * states;
    first = larger(first, trellis.spans[2 * blockIdx.x]),
    stop = smaller(stop, trellis.spans[2 * blockIdx.x + 1]);
    for (int64 step = first; step < stop; ++step) {
        double* step_scores = scores + (blockIdx.x * trellis.steps + step) * states;
        for (int state = threadIdx.x; state < states; state += blockDim.x) {
            const double message = messages[state], score = message + step_scores[state];
            line[trellis.positions[state]] = score;
            step_scores[state] = trellis.keep_messages ? message : score;
        }
        __syncthreads();
        for (int state = threadIdx.x; state < states; state += blockDim.x) {
            const double* sources = line + trellis.positions[state];
            const int last = trellis.reach[2 * state + 1];
            double best = -infinity();
            for (int move = trellis.reach[2 * state]; move < last; ++move)
                best = larger(best, trellis.weights[move] + sources[-trellis.offsets[move]]);
            messages[state] = best;
        }
        __syncthreads();
    }
}

// One step over many blocks. `lanes` threads, 1 or a warp, share a state's moves. An item's first step
// takes its messages from `carry`, and the step after its last leaves them there.
__global__ void __launch_bounds__(THREADS, 1)
    advance_step(Trellis trellis, double* scores, double* carry, const double* line, double* next_line,
                 int64 items, int64 step, int lanes) {
    const int64 thread = int64(blockIdx.x) * THREADS + threadIdx.x,
                number = lanes > 1 ? thread / WARP : thread;
    if (number >= items * trellis.states) return;
    const int64 item = number / trellis.states, state = number - item * trellis.states;
    const int64 position = item * trellis.length + trellis.positions[state];
    const int lane = threadIdx.x & (lanes - 1);
    const int64 first = trellis.spans[2 * item], stop = trellis.spans[2 * item + 1];
    if (step < first || step > stop) return;
    double message = step > first ? -infinity() : carry[number];
    for (int64 move = trellis.reach[2 * state] + lane; step > first && move < trellis.reach[2 * state + 1];
         move += lanes)
        message = larger(message, trellis.weights[move] + line[position - trellis.offsets[move]]);
    if (lanes > 1) message = warp_greatest(message);
    if (lane) return;
    if (step == stop) {
        carry[number] = message;
        return;
    }
    double& score = scores[(item * trellis.steps + step) * trellis.states + state];
    next_line[position] = message + score;
    score = trellis.keep_messages ? message : message + score;
}

__global__ void __launch_bounds__(THREADS, 1)
    backtrack(const int64* offsets, const double* weights, const int64* positions, int64 moves,
              const int64* state_at, const double* scores, const int64* spans, int64* path,
              const int64* following, int64 steps, int64 states, int64 first, int64 stop) {
    const int64 item = blockIdx.x, end = spans[2 * item + 1];
    if (stop <= spans[2 * item]) return;
    int64 state = stop < end ? path[item * steps + stop] : following[item];
    for (int64 step = smaller(stop, end) - 1; step >= larger(first, spans[2 * item]); --step) {
        const double* step_scores = scores + (item * steps + step) * states;
        Best<double, true> best = {-infinity(), 0};
        for (int64 i = threadIdx.x; i < (state < 0 ? states : moves); i += THREADS) {
            const int64 source = state < 0 ? i : state_at[positions[state] - offsets[i]];
            if (source >= 0)
                best.absorb(state < 0 ? step_scores[source] : step_scores[source] + weights[i], source);
        }
        state = best_of_group<THREADS>(best, THREADS).key;
        if (threadIdx.x == 0) path[item * steps + step] = state;
    }
}
