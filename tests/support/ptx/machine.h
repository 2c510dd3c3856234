// What a translated kernel needs: PTX's types, and the machine that runs its threads.
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

typedef uint8_t u8, b8, pred;
typedef uint16_t u16, b16;
typedef uint32_t u32, b32;
typedef uint64_t u64, b64;
typedef int8_t s8;
typedef int16_t s16;
typedef int32_t s32;
typedef int64_t s64;
typedef float f32;
typedef double f64;

// Every register is a u64. These turn its bits into a float, and back.
#define as_f64(bits) ((union { u64 u; f64 f; }){.u = (bits)}).f
#define as_f32(bits) ((union { u32 u; f32 f; }){.u = (u32)(bits)}).f
#define of_f64(value) ((union { u64 u; f64 f; }){.f = (value)}).u
#define of_f32(value) (u64)((union { u32 u; f32 f; }){.f = (value)}).u

typedef enum { READ, WRITE, ADD } Access;

extern u32 tid_x, tid_y, ntid_x, ntid_y, ctaid_x, nctaid_x;
extern u64 instructions, float64_instructions;  // of the running thread

void *checked(u64 address, int size, Access access, int line);
void barrier(void);
void add_constant(void *first, u64 size);
s64 to_signed(f64 value, int bits);
u64 to_unsigned(f64 value, int bits);
f32 rounded_down(f64 value);
