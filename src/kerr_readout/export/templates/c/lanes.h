/* Part of readout.c: one qubit's scores in floats, with a shot in each lane of a vector. Written by kerr-readout. */

#if defined(__AVX512F__)
#define LANES 16
#elif defined(__AVX__)
#define LANES 8
#else
#define LANES 4
#endif

typedef float lanes __attribute__((vector_size(4 * LANES)));
typedef int32_t lane_masks __attribute__((vector_size(4 * LANES)));

static const lanes zeros = {0};

/* One bin of the front end. A glitch counts for nothing. */
static void sum_bin(const kr_model *model, const kr_float_model *tables, const int16_t *const shots[LANES], int32_t bin,
                    lanes sums[KR_MOST_COMPONENTS])
{
    const int32_t first = model->start + bin * model->width;
    const float *weight = tables->weights + bin * model->width * KR_CHANNELS * KR_MOST_COMPONENTS;
    lanes own[KR_MOST_COMPONENTS];
    KR_UNROLLED for (int32_t c = 0; c < KR_MOST_COMPONENTS; c++)
        own[c] = zeros + tables->offsets[bin * KR_MOST_COMPONENTS + c];
    for (int32_t now = first; now < first + model->width; now++) {
        const float reach = (float)kr_reach[now];
        KR_UNROLLED for (int32_t channel = 0; channel < KR_CHANNELS; channel++) {
            const int32_t place = now * KR_CHANNELS + channel;
            lanes gap = zeros;
            KR_UNROLLED for (int32_t lane = 0; lane < LANES; lane++) gap[lane] = shots[lane][place];
            gap -= (float)kr_centre[place];
            gap = (lanes)((lane_masks)gap & (gap <= reach) & (gap >= -reach));
            KR_UNROLLED for (int32_t c = 0; c < KR_MOST_COMPONENTS; c++) own[c] += gap * *weight++;
        }
    }
    KR_UNROLLED for (int32_t c = 0; c < KR_MOST_COMPONENTS; c++) sums[c] = own[c];
}

#if KR_MOST_NODES
static void slope_lanes(const kr_float_model *tables, const lanes *restrict x, const lanes *restrict drive,
                        lanes *restrict slope)
{
    KR_UNROLLED for (int32_t k = 0; k < KR_MOST_NODES; k++) {
        const lanes re = x[2 * k], im = x[2 * k + 1], turn = tables->kerr[k] * (re * re + im * im);
        lanes along = drive[2 * k] - tables->decay[k] * re, across = drive[2 * k + 1] - tables->decay[k] * im;
        KR_UNROLLED for (int32_t l = 0; l < KR_MOST_NODES; l++) {
            const float rate = tables->coupling[k * KR_MOST_NODES + l];
            along += rate * x[2 * l + 1];
            across -= rate * x[2 * l];
        }
        slope[2 * k] = along - turn * im;
        slope[2 * k + 1] = across + turn * re;
    }
}

/* A whole Runge-Kutta step, by the 3/8 rule. */
static void step_lanes(const kr_float_model *tables, lanes *restrict x, const lanes *restrict drive)
{
    lanes first[KR_MOST_QUADRATURES], second[KR_MOST_QUADRATURES], third[KR_MOST_QUADRATURES];
    lanes fourth[KR_MOST_QUADRATURES], trial[KR_MOST_QUADRATURES];
    slope_lanes(tables, x, drive, first);
    KR_UNROLLED for (int32_t i = 0; i < KR_MOST_QUADRATURES; i++) trial[i] = x[i] + first[i] * (1.0f / 3);
    slope_lanes(tables, trial, drive, second);
    KR_UNROLLED for (int32_t i = 0; i < KR_MOST_QUADRATURES; i++) trial[i] = x[i] - first[i] * (1.0f / 3) + second[i];
    slope_lanes(tables, trial, drive, third);
    KR_UNROLLED for (int32_t i = 0; i < KR_MOST_QUADRATURES; i++) trial[i] = x[i] + first[i] - second[i] + third[i];
    slope_lanes(tables, trial, drive, fourth);
    KR_UNROLLED for (int32_t i = 0; i < KR_MOST_QUADRATURES; i++)
        x[i] += (first[i] + 3 * (second[i] + third[i]) + fourth[i]) * 0.125f;
}

static void run_network(const kr_model *model, const kr_float_model *tables, const int16_t *const shots[LANES],
                        lanes *scores)
{
    lanes x[KR_MOST_QUADRATURES], drive[KR_MOST_QUADRATURES], input[KR_MOST_COMPONENTS];
    for (int32_t i = 0; i < KR_MOST_QUADRATURES; i++) x[i] = zeros;
    for (int32_t bin = 0; bin < model->bins; bin++) {
        sum_bin(model, tables, shots, bin, input);
        KR_UNROLLED for (int32_t i = 0; i < KR_MOST_QUADRATURES; i++) {
            drive[i] = input[0] * tables->feed[i * KR_MOST_COMPONENTS];
            KR_UNROLLED for (int32_t c = 1; c < KR_MOST_COMPONENTS; c++)
                drive[i] += input[c] * tables->feed[i * KR_MOST_COMPONENTS + c];
        }
        for (int32_t stage = 0; stage < model->stages; stage += 4) step_lanes(tables, x, drive);
    }
    for (int32_t s = 0; s < model->states; s++) {
        scores[s] = zeros + tables->bias[s];
        for (int32_t i = 0; i < KR_MOST_QUADRATURES; i++) scores[s] += x[i] * tables->head[s * KR_MOST_QUADRATURES + i];
    }
}
#endif

static void score_lanes(const kr_model *model, const kr_float_model *tables, const int16_t *const shots[LANES],
                        lanes *scores)
{
    lanes sums[KR_MOST_COMPONENTS];
#if KR_MOST_NODES
    if (model->nodes) {
        run_network(model, tables, shots, scores);
        return;
    }
#endif
    sum_bin(model, tables, shots, 0, sums);
    for (int32_t s = 0; s < model->states; s++) scores[s] = s ? sums[s - 1] : zeros;
}
