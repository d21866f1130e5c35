/* Takes the place of main.c while an export is timed. Prints the samples that a shot uses, and then its seconds:
   sample by sample, and in blocks. */
#include <stdio.h>
#include <time.h>

#include "readout.h"

#define SHOTS 32
#define VALUES (KR_SAMPLES * KR_CHANNELS)
#define TRIALS 3
#define TRIAL_TICKS (CLOCKS_PER_SEC / 100)

static int16_t shots[SHOTS * VALUES];
static int32_t labels[SHOTS * KR_QUBITS];

static void by_samples(void)
{
    static kr_state state;
    for (int shot = 0; shot < SHOTS; shot++) {
        const int16_t *next = shots + shot * VALUES;
        kr_reset(&state);
        while (!kr_push(&state, next)) next += KR_CHANNELS;
        kr_decide(&state, labels);
    }
}

static void in_blocks(void) { kr_read_shots(shots, SHOTS, labels); }

static double fastest(void (*work)(void))
{
    double best = 0;
    for (int trial = 0; trial < TRIALS; trial++) {
        const clock_t start = clock();
        long runs = 0;
        do work(), runs++;
        while (clock() - start < TRIAL_TICKS);
        const double each = (double)(clock() - start) / CLOCKS_PER_SEC / runs / SHOTS;
        best = trial && best < each ? best : each;
    }
    return best;
}

int main(void)
{
    if (fread(shots, sizeof shots, 1, stdin) != 1) return 2;
    printf("%d %g %g\n", KR_USED_SAMPLES, fastest(by_samples), fastest(in_blocks));
    return 0;
}
