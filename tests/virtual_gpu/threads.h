// What a translated kernel asks of scheduler.c.
typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned u32;
typedef unsigned long long u64;
typedef unsigned __int128 u128;

typedef struct {
    u32 x, y, z;
} Dim3;

typedef struct {
    Dim3 tid, ntid, ctaid, nctaid;
    u32 laneid, warpid, dynamic_smem_size;
    char* shared;
    u32* visits;  // Under a profile: how often the running thread has been at each site.
} Place;
extern Place vgpu;

// Waits for the whole block, and returns how many of its threads voted true.
u32 vgpu_barrier(u32 vote);
// Waits for these lanes of the warp. Gives every lane's value, and in `lanes` those that took part.
// With a mask of 0, it takes the lanes that are at the same instruction.
const u64* vgpu_exchange(u32 mask, u64 value, u32* lanes);
void vgpu_trap(const char* reason);

// For counters.c. A site is a run of instructions with no branch, or one access to memory.
enum { READS, WRITES };
void vgpu_touch(u32 site, int direction, const void* address);
