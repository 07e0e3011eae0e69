// Runs a grid. Blocks go in turn, and so do warps, each as far as it can before the next starts.
// Where a kernel has barriers or warp instructions, its threads are fibers that switch at those.
#include <driver_types.h>
#include <stdlib.h>
#include <string.h>

enum { WARP = 32, MOST_THREADS = 1024, STACK_BYTES = 1 << 17, SAVED_REGISTERS = 6, GARBAGE = 0x7e };

typedef struct {
    void* stack_pointer;
    enum { READY, AT_BARRIER, IN_WARP, FINISHED } state;
    Dim3 tid;
    u32 mask, lanes;
    void* site;
    u64 offered;
} Fiber;

Place vgpu;
static Fiber fibers[MOST_THREADS], *running;
static char* stacks[MOST_THREADS];
static u64 exchanged[MOST_THREADS];
static void* scheduler_stack;
static void (*kernel)(char**);
static char** arguments;
static const char* failure;
static u32 votes, verdict;
void __asan_poison_memory_region(void*, size_t) __attribute__((weak));

// Saves the registers that a call must keep, and goes on where `to` left off.
void switch_stacks(void** from, void* to);
__asm__(
    ".text; switch_stacks: push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15;"
    "mov %rsp, (%rdi); mov %rsi, %rsp;"
    "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp; pop %rax; jmp *%rax");

static void leave(int state) {
    running->state = state;
    switch_stacks(&running->stack_pointer, scheduler_stack);
}

static void fiber_main(void) {
    kernel(arguments);
    leave(FINISHED);
}

u32 vgpu_barrier(u32 vote) {
    votes += vote;
    leave(AT_BARRIER);
    return verdict;
}

const u64* vgpu_exchange(u32 mask, u64 value, u32* lanes) {
    if (mask && !(mask >> vgpu.laneid & 1)) failure = "a lane is not in its own mask";
    running->mask = mask, running->offered = value;
    running->site = mask ? 0 : __builtin_return_address(0);
    leave(IN_WARP);
    *lanes = running->lanes;
    return exchanged + vgpu.warpid * WARP;
}

void vgpu_trap(const char* reason) { failure = reason; }

// Frees each group of lanes that has all arrived. Lanes that have ended are not waited for.
static int release_lanes(u32 first, u32 count) {
    Fiber* lanes = fibers + first;
    int released = 0;
    for (u32 lane = 0; lane < count; ++lane) {
        if (lanes[lane].state != IN_WARP) continue;
        u32 arrived = 0, living = 0;
        for (u32 other = 0; other < count; ++other) {
            const Fiber* own = lanes + other;
            if (own->state != FINISHED) living |= 1u << other;
            if (own->state == IN_WARP && own->mask == lanes[lane].mask && own->site == lanes[lane].site)
                arrived |= 1u << other;
        }
        if (lanes[lane].mask & living & ~arrived) continue;
        for (u32 other = 0; other < count; ++other) {
            if (!(arrived >> other & 1)) continue;
            exchanged[first + other] = lanes[other].offered;
            lanes[other].lanes = arrived, lanes[other].state = READY, released = 1;
        }
    }
    return released;
}

static void enter(u32 thread) {
    vgpu.tid = fibers[thread].tid, vgpu.laneid = thread % WARP, vgpu.warpid = thread / WARP;
    if (counts) vgpu.visits = visits + thread * site_count;
}

static void run_warp(u32 first, u32 count, int reversed) {
    do {
        for (u32 turn = 0; turn < count; ++turn) {
            const u32 thread = first + (reversed ? count - 1 - turn : turn);
            if (fibers[thread].state != READY) continue;
            enter(thread), running = fibers + thread, stack_top = stacks[thread] + STACK_BYTES;
            switch_stacks(&scheduler_stack, running->stack_pointer);
        }
    } while (!failure && release_lanes(first, count));
}

static void run_fibers(u32 threads, int reversed) {
    for (u32 thread = 0; thread < threads; ++thread) {
        if (!stacks[thread]) stacks[thread] = malloc(STACK_BYTES);
        // Tops are staggered, or all the stacks would share a few of the cache's sets.
        void** top = (void**)(stacks[thread] + STACK_BYTES - thread % 64 * 64) - 2;
        *top = fiber_main;
        fibers[thread].stack_pointer = top - SAVED_REGISTERS, fibers[thread].state = READY;
    }
    const u32 warps = (threads + WARP - 1) / WARP;
    for (u32 waiting = 1; waiting && !failure;) {
        verdict = votes, votes = waiting = 0;
        for (u32 turn = 0; turn < warps; ++turn) {
            const u32 first = WARP * (reversed ? warps - 1 - turn : turn);
            run_warp(first, threads - first < WARP ? threads - first : WARP, reversed);
        }
        for (Fiber* fiber = fibers; fiber < fibers + threads; ++fiber) {
            if (fiber->state == IN_WARP && !failure) failure = "lanes wait for others that are at a barrier";
            if (fiber->state == AT_BARRIER) fiber->state = READY, ++waiting;
        }
    }
}

static Dim3 position(u64 number, Dim3 size) {
    return (Dim3){number % size.x, number / size.x % size.y, number / size.x / size.y};
}

// `arrays` holds the offset and the size of each array in shared memory. The dynamic one is the last.
// Returns why the launch failed, or null.
const char* vgpu_launch(void (*entry)(char**), char** parameters, const Dim3* sizes, const u32* arrays,
                        u32 array_count, int synchronises, int threads_reversed, int blocks_reversed) {
    kernel = entry, arguments = parameters, failure = 0, stack_top = __builtin_frame_address(0);
    vgpu.nctaid = sizes[0], vgpu.ntid = sizes[1], vgpu.dynamic_smem_size = arrays[2 * array_count - 1];
    const size_t shared_bytes = arrays[2 * array_count - 2] + vgpu.dynamic_smem_size;
    posix_memalign((void**)&vgpu.shared, 128, shared_bytes);
    for (u32 k = 0, end = 0; k < array_count && __asan_poison_memory_region; ++k) {
        __asan_poison_memory_region(vgpu.shared + end, arrays[2 * k] - end);
        end = arrays[2 * k] + arrays[2 * k + 1];
    }
    const u32 threads = vgpu.ntid.x * vgpu.ntid.y * vgpu.ntid.z;
    const u64 blocks = (u64)vgpu.nctaid.x * vgpu.nctaid.y * vgpu.nctaid.z;
    for (u32 thread = 0; thread < threads; ++thread) fibers[thread].tid = position(thread, vgpu.ntid);
    for (u64 turn = 0; turn < blocks && !failure; ++turn) {
        vgpu.ctaid = position(blocks_reversed ? blocks - 1 - turn : turn, vgpu.nctaid);
        for (u32 k = 0; k < array_count; ++k) memset(vgpu.shared + arrays[2 * k], GARBAGE, arrays[2 * k + 1]);
        if (counts) start_block(threads, shared_bytes);
        if (synchronises) run_fibers(threads, threads_reversed);
        for (u32 thread = 0; thread < threads && !synchronises; ++thread) {
            enter(threads_reversed ? threads - 1 - thread : thread);
            kernel(arguments);
        }
        if (counts) finish_block(threads);
    }
    free(vgpu.shared), counts = 0;
    return failure;
}

void vgpu_describe(struct cudaDeviceProp* properties, int major, int processors, size_t memory) {
    *properties = (struct cudaDeviceProp){.name = "virtual GPU on the CPU",
                                          .major = major,
                                          .multiProcessorCount = processors,
                                          .totalGlobalMem = memory,
                                          .warpSize = WARP,
                                          .maxThreadsPerBlock = MOST_THREADS,
                                          .sharedMemPerBlock = 48 * 1024};
}
