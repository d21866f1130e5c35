/* The pipeline: glitch guard, demodulation, network, head and crosstalk. Written by kerr-readout; see README.md.
 *
 * Every stored word is clamped, and the tables are scaled so that no sum of products can overflow, whatever the input.
 */
#include "readout.h"

#define WORD ((int64_t)1 << 30)
#define ONE ((int64_t)1 << KR_SCORE_BITS)
#define THIRD 1431655765 /* 2^32 / 3 */
#define LOG2_E 94548     /* 2^16 / ln 2 */

/* The network needs only the high word of each product, which is one instruction on a 32-bit core. A quadrature is
 * widened by this factor first, so that a rate times it is a quadrature again. */
#define WIDENING ((int32_t)1 << (32 - KR_RATE_BITS))
#define MOST_X ((int32_t)(WORD / WIDENING))

typedef char shifts_keep_the_sign[((int64_t)-2 >> 1) == -1 ? 1 : -1];

static int64_t clamp(int64_t value, int64_t limit) { return value > limit ? limit : value < -limit ? -limit : value; }

/* value / 2^shift, rounded. A negative shift multiplies, and saturates. */
static int64_t scale(int64_t value, int32_t shift)
{
    if (shift > 0) return ((value >> (shift - 1)) + 1) >> 1;
    return shift ? clamp(value, (int64_t)1 << (61 + shift)) * ((int64_t)1 << -shift) : value;
}

#if KR_MOST_NODES
static int32_t held(int32_t value, int32_t limit) { return value > limit ? limit : value < -limit ? -limit : value; }

static int32_t high(int32_t one, int32_t other) { return (int32_t)(((int64_t)one * other) >> 32); }

static int32_t widened(int32_t x) { return held(x, MOST_X) * WIDENING; }

static void find_slope(const kr_model *model, const kr_qubit *q, int32_t *slope)
{
    int32_t x[KR_MOST_QUADRATURES];
    KR_UNROLLED for (int32_t i = 0; i < KR_MOST_QUADRATURES; i++) x[i] = q->trial[i];
    KR_UNROLLED for (int32_t k = 0; k < KR_MOST_NODES; k++) {
        const int32_t re = x[2 * k], im = x[2 * k + 1], decay = model->decay[k];
        const int32_t coarse_turn = high(high(re, re) + high(im, im), model->kerr[k]);
        const int32_t turn = held(coarse_turn, (int32_t)WORD >> model->kerr_shift) * ((int32_t)1 << model->kerr_shift);
        int32_t along = q->drive[2 * k] - high(decay, re) - high(turn, im);
        int32_t across = q->drive[2 * k + 1] - high(decay, im) + high(turn, re);
        KR_UNROLLED for (int32_t l = 0; l < KR_MOST_NODES; l++) {
            const int32_t rate = model->coupling[k * KR_MOST_NODES + l];
            along += high(rate, x[2 * l + 1]);
            across -= high(rate, x[2 * l]);
        }
        slope[2 * k] = held(along, 2 * MOST_X);
        slope[2 * k + 1] = held(across, 2 * MOST_X);
    }
}

/* The next of the four stages of a Runge-Kutta step, by the 3/8 rule. */
static void run_stage(const kr_model *model, kr_qubit *q)
{
    const int32_t stage = (model->stages - q->stages_left--) & 3;
    const int32_t *first = q->slope[0], *second = q->slope[1], *third = q->slope[2], *fourth = q->slope[3];
    find_slope(model, q, q->slope[stage]);
    if (stage == 0) {
        KR_UNROLLED for (int32_t i = 0; i < KR_MOST_QUADRATURES; i++)
            q->trial[i] = widened(q->x[i] + high(THIRD, first[i]));
    } else if (stage == 1) {
        KR_UNROLLED for (int32_t i = 0; i < KR_MOST_QUADRATURES; i++)
            q->trial[i] = widened(q->x[i] + second[i] - high(THIRD, first[i]));
    } else if (stage == 2) {
        KR_UNROLLED for (int32_t i = 0; i < KR_MOST_QUADRATURES; i++)
            q->trial[i] = widened(q->x[i] + first[i] - second[i] + third[i]);
    } else {
        KR_UNROLLED for (int32_t i = 0; i < KR_MOST_QUADRATURES; i++) {
            q->x[i] = held(q->x[i] + ((first[i] + 3 * (second[i] + third[i]) + fourth[i] + 4) >> 3), MOST_X);
            q->trial[i] = q->x[i] * WIDENING;
        }
    }
}

static void drive_network(const kr_model *model, kr_qubit *q)
{
    int32_t input[KR_MOST_COMPONENTS];
    for (int32_t c = 0; c < KR_MOST_COMPONENTS; c++) {
        input[c] = (int32_t)clamp(scale(q->sum[c], model->input_shift), WORD);
        q->sum[c] = 0;
    }
    for (int32_t i = 0; i < KR_MOST_QUADRATURES; i++) {
        int32_t drive = 0;
        KR_UNROLLED for (int32_t c = 0; c < KR_MOST_COMPONENTS; c++)
            drive += high(input[c], model->feed[i * KR_MOST_COMPONENTS + c]);
        q->drive[i] = held(drive, 4 * MOST_X >> model->feed_shift) * ((int32_t)1 << model->feed_shift);
    }
    q->filled = 0;
    q->stages_left = model->stages;
}
#endif

static void close_bin(const kr_model *model, kr_qubit *q)
{
    const int64_t *offsets = model->offsets + q->bin++ * KR_MOST_COMPONENTS;
    for (int32_t c = 0; c < KR_MOST_COMPONENTS; c++) q->sum[c] += offsets[c];
#if KR_MOST_NODES
    if (model->nodes) drive_network(model, q);
#endif
}

void kr_reset(kr_state *state)
{
    /* Volatile, so that no compiler turns the loop into a call of memset. */
    volatile unsigned char *bytes = (volatile unsigned char *)state;
    for (uint32_t i = 0; i < sizeof *state; i++) bytes[i] = 0;
}

int kr_push(kr_state *state, const int16_t sample[KR_CHANNELS])
{
    const int32_t now = state->sample;
    int32_t excess[KR_CHANNELS];
    if (now >= KR_USED_SAMPLES) return 1;
    KR_UNROLLED for (int32_t channel = 0; channel < KR_CHANNELS; channel++) {
        const int32_t gap = (int32_t)sample[channel] - kr_centre[now * KR_CHANNELS + channel];
        excess[channel] = gap > kr_reach[now] || gap < -kr_reach[now] ? 0 : gap; /* a glitch counts for nothing */
    }
    for (int32_t index = 0; index < KR_QUBITS; index++) {
        const kr_model *model = &kr_models[index];
        kr_qubit *q = &state->qubit[index];
#if KR_MOST_NODES
        /* The network works through one bin while the next one fills, so every sample takes its share. */
        for (int32_t done = 0; done < model->stages_a_sample && q->stages_left; done++) run_stage(model, q);
#endif
        if (now < model->start || q->bin == model->bins) continue;
        const int32_t *weight = model->weights + (now - model->start) * KR_CHANNELS * KR_MOST_COMPONENTS;
        KR_UNROLLED for (int32_t c = 0; c < KR_MOST_COMPONENTS; c++)
            KR_UNROLLED for (int32_t channel = 0; channel < KR_CHANNELS; channel++)
                q->sum[c] += (int64_t)excess[channel] * weight[channel * KR_MOST_COMPONENTS + c];
        if (++q->filled == model->width) close_bin(model, q);
    }
    return ++state->sample == KR_USED_SAMPLES;
}

static int32_t highest(const int64_t *scores, int32_t count)
{
    int32_t best = 0;
    for (int32_t s = 1; s < count; s++) best = scores[s] > scores[best] ? s : best;
    return best;
}

#if KR_HAS_CROSSTALK
/* exp(-gap), as a cubic in the fraction of the power of two: good to 2e-4. */
static int64_t falling(int64_t gap)
{
    const int64_t power = (clamp(gap, 32 * ONE) * LOG2_E) >> 16, f = power & (ONE - 1);
    return (ONE - ((f * (45318 - ((f * (15140 - ((f * 2593) >> 16))) >> 16))) >> 16)) >> (power >> 16);
}

/* part / whole by long division, since a small core has no divider. */
static int64_t share(int64_t part, int64_t whole)
{
    int64_t quotient = 0;
    for (int32_t bit = 0; bit <= KR_SCORE_BITS; bit++) {
        const int64_t fits = part >= whole;
        part = 2 * (fits ? part - whole : part);
        quotient = 2 * quotient + fits;
    }
    return quotient;
}

static void allow_for_neighbours(int64_t scores[KR_ALL_STATES])
{
    int64_t chances[KR_ALL_STATES];
    for (int32_t index = 0, first = 0; index < KR_QUBITS; first += kr_models[index++].states) {
        const int32_t last = first + kr_models[index].states;
        const int64_t top = scores[first + highest(scores + first, last - first)];
        int64_t total = 0;
        for (int32_t s = first; s < last; s++) total += chances[s] = falling(top - scores[s]);
        for (int32_t s = first; s < last; s++) chances[s] = share(chances[s], total);
    }
    for (int32_t from = 0; from < KR_ALL_STATES; from++)
        for (int32_t to = 0; to < KR_ALL_STATES; to++)
            scores[to] += scale(chances[from] * kr_crosstalk[from * KR_ALL_STATES + to], KR_SCORE_BITS);
}
#endif

static void choose(int64_t scores[KR_ALL_STATES], int32_t labels[KR_QUBITS])
{
#if KR_HAS_CROSSTALK
    allow_for_neighbours(scores);
#endif
    for (int32_t index = 0, first = 0; index < KR_QUBITS; first += kr_models[index++].states)
        labels[index] = highest(scores + first, kr_models[index].states);
}

void kr_decide(kr_state *state, int32_t labels[KR_QUBITS])
{
    int64_t scores[KR_ALL_STATES];
    for (int32_t index = 0, first = 0; index < KR_QUBITS; first += kr_models[index++].states) {
        const kr_model *model = &kr_models[index];
        kr_qubit *q = &state->qubit[index];
#if KR_MOST_NODES
        while (q->stages_left) run_stage(model, q);
#endif
        for (int32_t s = 0; s < model->states; s++) {
            /* A filter's first state scores zero: only differences matter. */
            int64_t score = model->nodes ? model->bias[s] : s ? q->sum[s - 1] : 0;
            for (int32_t i = 0; i < 2 * model->nodes; i++)
                score += (int64_t)model->head[s * KR_MOST_QUADRATURES + i] * q->x[i];
            scores[first + s] = scale(score, model->score_shift);
        }
    }
    choose(scores, labels);
}

static void read_shot(const int16_t *samples, int32_t labels[KR_QUBITS])
{
    kr_state state;
    kr_reset(&state);
    while (!kr_push(&state, samples)) samples += KR_CHANNELS;
    kr_decide(&state, labels);
}

#if KR_HAS_VECTORS
#include "lanes.h"

void kr_read_shots(const int16_t *shots, size_t count, int32_t *labels)
{
    for (size_t done = 0; done < count; done += LANES) {
        const int16_t *own[LANES];
        lanes found[KR_ALL_STATES];
        /* Lanes past the end repeat the first shot. */
        for (size_t lane = 0; lane < LANES; lane++)
            own[lane] = shots + (done + lane < count ? done + lane : 0) * KR_SAMPLES * KR_CHANNELS;
        for (int32_t index = 0, first = 0; index < KR_QUBITS; first += kr_models[index++].states)
            score_lanes(&kr_models[index], &kr_float_models[index], own, found + first);
        for (size_t lane = 0; lane < LANES && done + lane < count; lane++) {
            int64_t scores[KR_ALL_STATES];
            int is_sound = 1;
            for (int32_t s = 0; s < KR_ALL_STATES; s++) {
                is_sound &= found[s][lane] > -(float)WORD && found[s][lane] < (float)WORD;
                scores[s] = is_sound ? (int64_t)(found[s][lane] * (float)ONE) : 0;
            }
            /* Floats do not saturate, so a shot that drives them out of range goes through the integers. */
            if (is_sound) choose(scores, labels + (done + lane) * KR_QUBITS);
            else read_shot(own[lane], labels + (done + lane) * KR_QUBITS);
        }
    }
}
#else
void kr_read_shots(const int16_t *shots, size_t count, int32_t *labels)
{
    for (size_t shot = 0; shot < count; shot++)
        read_shot(shots + shot * KR_SAMPLES * KR_CHANNELS, labels + shot * KR_QUBITS);
}
#endif
