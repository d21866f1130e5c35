/* An example: raw little-endian int16 shots on standard input, and a line of state indices for each. */
#include <stdio.h>

#include "readout.h"

#define BLOCK 16
#define VALUES (KR_SAMPLES * KR_CHANNELS)

int main(void)
{
    static unsigned char bytes[BLOCK * VALUES * 2];
    static int16_t shots[BLOCK * VALUES];
    int32_t labels[BLOCK * KR_QUBITS];
    size_t size;
    do {
        size = fread(bytes, 1, sizeof bytes, stdin);
        const size_t count = size / (2 * VALUES);
        for (size_t i = 0; i < BLOCK * VALUES; i++)
            shots[i] = (int16_t)(((bytes[2 * i] + (int32_t)256 * bytes[2 * i + 1]) ^ 32768) - 32768);
        kr_read_shots(shots, count, labels);
        for (size_t i = 0; i < count * KR_QUBITS; i++) printf("%d%c", (int)labels[i], (i + 1) % KR_QUBITS ? ' ' : '\n');
    } while (size == sizeof bytes);
    const int is_cut_short = size % (2 * VALUES) != 0;
    if (is_cut_short) fprintf(stderr, "error: the input ends within a shot of %lu bytes.\n", 2UL * VALUES);
    return is_cut_short || ferror(stdin) || fflush(stdout) ? 2 : 0;
}
