// Runs a kernel's threads one after another, each as far as its next barrier, and checks every
// access to memory. Two accesses race if no barrier of one block lies between them, unless both
// read or both add.
#include "machine.h"

#include <string.h>
#include <ucontext.h>

enum { MOST_THREADS = 256, MOST_SPANS = 512, STACK_BYTES = 1 << 21, SEVERAL = UINT32_MAX };

typedef struct {
    u32 thread, epoch;  // the thread is numbered from 1, or is SEVERAL
} Touch;

typedef struct {
    u64 first, size;
    Touch (*touches)[3];  // by byte and access; none for a constant
} Span;

struct {
    u64 instructions, float64_instructions, busiest;
    u64 out_of_bounds, misaligned, races, missed_barriers, line;
} report;

u32 tid_x, tid_y, ntid_x, ntid_y, ctaid_x, nctaid_x;
u64 instructions, float64_instructions;

static Span spans[MOST_SPANS];
static int span_count, finished[MOST_THREADS];
static u32 running, epoch, first_epoch_of_block;
static char stacks[MOST_THREADS][STACK_BYTES];
static ucontext_t scheduler, threads[MOST_THREADS];
static void (*kernel)(void **);
static void **parameters;

void add_constant(void *first, u64 size) { spans[span_count++] = (Span){(u64)first, size, NULL}; }

void add_tensor(u64 first, u64 size) {
    spans[span_count++] = (Span){first, size, calloc(size + 1, sizeof(Touch[3]))};
}

static int is_unordered(Touch touch, u32 thread) {
    if (!touch.thread) return 0;
    return touch.epoch < first_epoch_of_block || (touch.epoch == epoch && touch.thread != thread);
}

static void note_touch(Touch *touches, Access access, int line) {
    for (Access earlier = READ; earlier <= ADD; earlier++)
        if ((earlier != access || access == WRITE) && is_unordered(touches[earlier], running + 1))
            report.races++, report.line = line;
    if (is_unordered(touches[access], running + 1))
        touches[access].thread = SEVERAL;
    else
        touches[access] = (Touch){running + 1, epoch};
}

void *checked(u64 address, int size, Access access, int line) {
    static u64 nowhere[4];
    if (address % size) report.misaligned++, report.line = line;
    if (address - (u64)stacks[running] < STACK_BYTES) return (void *)address;
    for (Span *span = spans; span < spans + span_count; span++)
        if (address >= span->first && address + size <= span->first + span->size) {
            if (span->touches) note_touch(span->touches[address - span->first], access, line);
            return (void *)address;
        }
    report.out_of_bounds++, report.line = line;
    return nowhere;
}

// A conversion saturates, as PTX's does.
s64 to_signed(f64 value, int bits) {
    f64 limit = ldexp(1, bits - 1);
    s64 most = (s64)((1ull << (bits - 1)) - 1);
    if (isnan(value)) return bits == 64 ? INT64_MIN : 0;
    return value >= limit ? most : value <= -limit ? -most - 1 : (s64)value;
}

u64 to_unsigned(f64 value, int bits) {
    if (isnan(value)) return bits == 64 ? 1ull << 63 : 0;
    return value >= ldexp(1, bits) ? UINT64_MAX : value <= 0 ? 0 : (u64)value;
}

f32 rounded_down(f64 value) {
    f32 nearest = value;
    return nearest > value ? nextafterf(nearest, -INFINITY) : nearest;
}

void barrier(void) { swapcontext(&threads[running], &scheduler); }

static void run_thread(void) {
    kernel(parameters);
    finished[running] = 1;
}

static void run_block(int backwards) {
    u32 count = ntid_x * ntid_y, waiting = count;
    u64 executed[MOST_THREADS] = {0};
    for (u32 thread = 0; thread < count; thread++) {
        getcontext(&threads[thread]);
        threads[thread].uc_stack = (stack_t){.ss_sp = stacks[thread], .ss_size = STACK_BYTES};
        threads[thread].uc_link = &scheduler;
        makecontext(&threads[thread], run_thread, 0);
        finished[thread] = 0;
    }
    for (first_epoch_of_block = epoch; waiting; epoch++) {
        waiting = 0;
        for (u32 turn = 0; turn < count; turn++) {
            running = backwards ? count - 1 - turn : turn;
            if (finished[running]) continue;
            tid_x = running % ntid_x, tid_y = running / ntid_x, instructions = 0;
            swapcontext(&scheduler, &threads[running]);
            executed[running] += instructions, waiting += !finished[running];
        }
        report.missed_barriers += waiting && waiting < count;
    }
    for (u32 thread = 0; thread < count; thread++) {
        report.instructions += executed[thread];
        if (executed[thread] > report.busiest) report.busiest = executed[thread];
    }
}

// sizes: three of the grid, and three of a block.
void launch(void (*entry)(void **), void **given, const u32 *sizes, int backwards) {
    kernel = entry, parameters = given, epoch = 1, float64_instructions = 0;
    nctaid_x = sizes[0], ntid_x = sizes[3], ntid_y = sizes[4];
    memset(&report, 0, sizeof report);
    for (u32 turn = 0; turn < nctaid_x; turn++) {
        ctaid_x = backwards ? nctaid_x - 1 - turn : turn;
        run_block(backwards);
    }
    report.float64_instructions = float64_instructions;
    while (span_count) free(spans[--span_count].touches);
}
