/* A fitted qubit readout. Written by kerr-readout; see README.md. */
#ifndef KR_READOUT_H
#define KR_READOUT_H

#include <stddef.h>
#include <stdint.h>

#include "sizes.h"

/* Whether kr_read_shots works on several shots at once, in floats. Elsewhere nothing here uses a float. */
#if defined(__GNUC__) && (defined(__SSE2__) || (defined(__aarch64__) && defined(__ARM_NEON))) && !defined(KR_INTEGERS_ONLY)
#define KR_HAS_VECTORS 1
#else
#define KR_HAS_VECTORS 0
#endif

/* The loops over nodes and components have fixed lengths. Written out, their values stay in registers. */
#if defined(__clang__) || (defined(__GNUC__) && __GNUC__ >= 8)
#define KR_UNROLLED _Pragma("GCC unroll 16")
#else
#define KR_UNROLLED
#endif

#ifdef __cplusplus
extern "C" {
#endif

/* One qubit's constants. A linear filter has no nodes and one bin, whose components are its scores.
 * The tables are padded with zeros to KR_MOST_NODES and KR_MOST_COMPONENTS. */
typedef struct {
    int32_t states, nodes, components;
    int32_t start, width, bins;
    int32_t stages, stages_a_sample; /* Runge-Kutta stages: in a bin, and done with each sample */
    int32_t input_shift, feed_shift, kerr_shift, score_shift;
    const int32_t *weights;  /* [sample - start][channel][component] */
    const int64_t *offsets;  /* [bin][component] */
    const int32_t *feed;     /* [2 nodes][component] */
    const int32_t *decay;    /* [node] */
    const int32_t *kerr;     /* [node] */
    const int32_t *coupling; /* [node][node] */
    const int32_t *head;     /* [state][2 nodes] */
    const int64_t *bias;     /* [state] */
} kr_model;

/* The same tables, unscaled. */
typedef struct {
    const float *weights, *offsets, *feed, *decay, *kerr, *coupling, *head, *bias;
} kr_float_model;

typedef struct {
    int64_t sum[KR_MOST_COMPONENTS];
    int32_t x[KR_MOST_QUADRATURES], trial[KR_MOST_QUADRATURES], drive[KR_MOST_QUADRATURES];
    int32_t slope[4][KR_MOST_QUADRATURES];
    int32_t bin, filled, stages_left;
} kr_qubit;

typedef struct {
    kr_qubit qubit[KR_QUBITS];
    int32_t sample;
} kr_state;

extern const kr_model kr_models[KR_QUBITS];
extern const kr_float_model kr_float_models[KR_QUBITS];
extern const int16_t kr_centre[KR_USED_SAMPLES * KR_CHANNELS];
extern const int32_t kr_reach[KR_USED_SAMPLES];
extern const int32_t kr_crosstalk[KR_ALL_STATES * KR_ALL_STATES];
extern const char *const kr_state_names[KR_QUBITS][KR_MOST_STATES]; /* UTF-8 */

/* Whole shots, and the fastest way: [count][KR_SAMPLES][KR_CHANNELS] to labels [count][KR_QUBITS]. */
void kr_read_shots(const int16_t *shots, size_t count, int32_t *labels);

/* Or one sample at a time, in integers. Call this before each shot. */
void kr_reset(kr_state *state);
/* Take the next sample. Returns 1 once the decision needs no more; later samples are ignored. */
int kr_push(kr_state *state, const int16_t sample[KR_CHANNELS]);
/* Each qubit's state, as an index into kr_state_names. Call once kr_push has returned 1. */
void kr_decide(kr_state *state, int32_t labels[KR_QUBITS]);

#ifdef __cplusplus
}
#endif

#endif
